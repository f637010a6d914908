"""The manual's tables of accuracy: `python -m benchmarks.accuracy`."""

import numpy as np

from sim_source.studies.trials import run_trials
from tests.helpers import ANYWHERE, ROOM, coverage, gap_db, scenario_with
from tests.test_accuracy import CASES

HARD = {f"short pilots, {dbm} dBm": {"pilots.symbols": 4, "simulation.tx_power_dbm": dbm} for dbm in (0, -3)}
ROOMS = {
    "27 × 27 × 8 m, reflection 0.3": ROOM,
    "the same, `echoes = false`": ROOM | {"receiver.echoes": False},
    "the same, free clocks": ROOM | {"receiver.clock": "free"},
    "the same, reflection 0.55": ROOM | {"simulation.room.reflection": 0.55},
    "21 × 21 × 4 m, reflection 0.25": {
        "simulation.room": {"x_m": [-10.5, 10.5], "y_m": [-10.5, 10.5], "z_m": [0, 4], "reflection": 0.25}
    },
    "no room": {},
}


def row(*cells):
    print("|", " | ".join(cells), "|")


def verdicts(trials):
    ok = (trials.status == "ok")[trials.sending]
    return f"{ok.mean():.1%}", f"{np.mean(ok & (trials.deviations[trials.sending] > 25)):.2%}"


def main():
    for name, changes in (CASES | HARD).items():
        ours, paper = (
            run_trials(scenario_with(ANYWHERE, changes, {"receiver.refine": on}), 1000) for on in (True, False)
        )
        far = [f"{np.mean((t.error_m / t.bound_m)[t.sending] > 5):.1%}" for t in (ours, paper)]
        median_cm = f"{100 * np.nanmedian(ours.error_m[ours.sending]):.2g}"
        row(name, median_cm, f"{gap_db(ours):.2f}", f"{coverage(ours):.1%}", *verdicts(ours), *far)
    for name, changes in ROOMS.items():
        trials = run_trials(scenario_with(ANYWHERE, {"area.user_height_m": 1, "receiver.echoes": True}, changes), 250)
        median_m, most_m = np.nanquantile(trials.error_m, [0.5, 0.9])
        row(
            name, f"{median_m:.2f}", f"{most_m:.2f}", f"{coverage(trials):.0%}", f"{np.mean(trials.status == 'ok'):.0%}"
        )


if __name__ == "__main__":
    main()
