"""The manual's table of tracks: `python -m benchmarks.tracks`."""

import numpy as np

from benchmarks.accuracy import row
from rx_pipeline import Receiver
from tests.helpers import BOBBING, HEIGHTS, IN_A_ROOM, NO_PHASE, TrackOutcomes, scenario_with, simulate, solve_tracks
from tests.tags import with_new_routes

SEEDS, FRAMES, SETTLING_FRAMES = 16, 9000, 3000
UNTOLD = {"simulation.survey_sd_m": 0.003}
SHARED = {"receiver.clock": "shared", "user.time_offset_s": 0, "user.frequency_offset_hz": 0}
CASES = {
    "`demo`, in the open, exact antennas, no bobbing": ("demo", {}),
    "`demo`": ("demo", UNTOLD | BOBBING),
    "`demo`, `carrier_phase = false`": ("demo", UNTOLD | BOBBING | NO_PHASE),
    "`demo`, free clocks": ("demo", UNTOLD | BOBBING | {"receiver.clock": "free"}),
    "`demo`, heights ±0.5 m, stated": ("demo", UNTOLD | BOBBING | HEIGHTS),
    "`demo`, antennas ±1 mm, not stated": ("demo", BOBBING | {"simulation.survey_sd_m": 0.001}),
    "`demo`, antennas ±1 mm, stated": ("demo", BOBBING | {"waveguide.survey_sd_m": 0.001}),
    "`room`": ("room", UNTOLD),
    "`room`, `carrier_phase = false`": ("room", UNTOLD | NO_PHASE),
    "`room`, a shared clock": ("room", UNTOLD | SHARED),
    "`room`, reflection 0.5": ("room", UNTOLD | {"simulation.room.reflection": 0.5}),
    "`room` at 5.8 GHz": ("room", UNTOLD | {"radio.carrier_hz": 5.8e9}),
    "`room`, heights ±0.2 m and antennas ±1 cm, both stated": (
        "room",
        {"area.user_height_sd_m": 0.2, "waveguide.survey_sd_m": 0.01},
    ),
    "`room`, antennas ±0.5 mm, stated": ("room", {"waveguide.survey_sd_m": 0.0005}),
    "`room`, antennas ±1 cm, not stated": ("room", {"simulation.survey_sd_m": 0.01}),
    "`room`, exact antennas, not stated": ("room", {}),
    "standing in that hall, a shared clock": ("scheme2", UNTOLD | IN_A_ROOM),
}


def main():
    for name, (base, changes) in CASES.items():
        walks = (with_new_routes(scenario_with(changes, base=base), seed) for seed in range(SEEDS))
        solved = [solve_tracks(Receiver(walk), simulate(walk, FRAMES), skip=SETTLING_FRAMES) for walk in walks]
        tracks = TrackOutcomes(*map(np.concatenate, zip(*solved, strict=True)))
        lengths_m = np.median(tracks.fix_error_m), *np.quantile(tracks.error_m, [0.5, 0.9])
        shares = (
            f"{tracks.coverage:.1%}",
            f"{np.median(tracks.spread_m) / lengths_m[1]:.1f}",
            f"{tracks.locked.mean():.0%}",
        )
        speed_cm_s = f"{100 * np.median(tracks.velocity_error_m_s):.1f}"
        row(name, *(f"{100 * length_m:.2f}" for length_m in lengths_m), *shares, speed_cm_s)


if __name__ == "__main__":
    main()
