"""The error that `plan` predicts among echoes, beside that in simulated rooms: `python -m benchmarks.plans`."""

from benchmarks.accuracy import row
from rx_pipeline.commissioning.placement import optimise
from rx_pipeline.commissioning.planning import plan_site
from tests.helpers import scenario_with
from tests.sites import ANYWHERE_IN_STEP, FREE, RODS, measured_median_m, small_room

REFLECTIONS, FRAMES = (0.3, 0.4, 0.55), 200
SHORT = {"waveguide.along_m": [4, 7, 11]}


def hall(*changes):
    return scenario_with(ANYWHERE_IN_STEP, {"area.user_height_m": 1}, *changes)


def main():
    better = optimise(small_room(SHORT, FREE), lambda steps: None)
    print(better)
    sites = {
        "`tags`, 30.72 MS/s": small_room(),
        "the same on short cables": small_room(SHORT),
        "those, optimised for free clocks": small_room(SHORT, better),
        "`tags` on rods": small_room(RODS),
        "those rods at 100 MS/s": small_room(RODS, {"radio.sample_rate_hz": 1e8}),
        "`scheme2`, 100 MS/s": hall(),
        "the same at 50 MS/s": hall({"radio.sample_rate_hz": 5e7}),
        "the same at 400 MS/s": hall(
            {"radio.sample_rate_hz": 4e8, "radio.subcarriers": 128, "radio.cyclic_prefix": 80}
        ),
    }
    for name, site in sites.items():
        for clock, scenario in ("shared", site), ("free", scenario_with(FREE, base=site)):
            measured_m = [measured_median_m(scenario, reflection, FRAMES) for reflection in REFLECTIONS]
            row(name, clock, *(f"{median_m:.2f}" for median_m in (plan_site(scenario).room_median_m, *measured_m)))


if __name__ == "__main__":
    main()
