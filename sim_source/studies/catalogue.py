"""The paper's studies, as lists of scenarios to score."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from rx_pipeline.front.frames.solver import MOST_PASSES
from rx_pipeline.model.loading import load_scenario
from rx_pipeline.model.scenario import Scenario

POWER, POWERS_DBM = "simulation.tx_power_dbm", range(-12, 25, 4)
METHODS = {"paper": False, "refined": True}


class Point(NamedTuple):
    method: str  # a column of the plot
    layout: str  # curves of one layout share a bound
    delays: str
    value: Any
    scenario: Scenario
    most_passes: int = MOST_PASSES


class Study(NamedTuple):
    title: str
    axis: str
    points: list[Point]


def vary(title: str, axis: str, scenarios: dict[str, Scenario], key: str, values: Sequence[Any]) -> Study:
    """Each layout under each method and delay stage."""
    points = [
        Point(
            method, layout, delays, value, load_scenario(scenario, _settings(scenario, refine, delays) | {key: value})
        )
        for method, refine in METHODS.items()
        for layout, scenario in scenarios.items()
        for delays in ("bpvi", "omp")
        for value in values
    ]
    return Study(title, axis, points)


def _settings(scenario: Scenario, refine: bool, delays: str) -> dict[str, Any]:
    echoes = refine and scenario.receiver.echoes
    return {"receiver.refine": refine, "receiver.delays": delays, "receiver.echoes": echoes}


def _with_multi_bs(name: str) -> dict[str, Scenario]:
    """The paper's baseline has a receiver of its own at each antenna."""
    scenario = load_scenario(name)
    spots = [antenna for guide in scenario.waveguides for antenna in guide.antennas_m]
    stations = [{"sink_m": spot, "antennas_m": [spot]} for spot in spots]
    return {"pinching": scenario, "multi-BS": load_scenario(scenario, {"waveguide": stations})}


def _convergence() -> Study:
    """With few symbols the users' pilots correlate strongly, and only then has EP work to do."""
    scenarios = {f"{count} symbols": load_scenario("scheme2", {"pilots.symbols": count}) for count in (4, 5, 8)}
    study = vary("Scheme 2 at 8 dBm: EP's convergence for four users", "most EP iterations", scenarios, "version", [1])
    passes = 1, 2, 3, 4, 5, 6, 8, 10, 20
    return study._replace(points=[p._replace(value=n, most_passes=n) for p in study.points for n in passes])


def paper_studies() -> dict[str, Study]:
    one, two, three = map(_with_multi_bs, ("scheme1", "scheme2", "scheme3"))
    lossy = {"pinching": one["pinching"]}
    return {
        "power-scheme1": vary("Scheme 1", "transmit power (dBm)", one, POWER, POWERS_DBM),
        "power-scheme2": vary("Scheme 2", "transmit power (dBm)", two, POWER, POWERS_DBM),
        "subcarriers": vary("Scheme 3 at 8 dBm", "subcarriers", three, "radio.subcarriers", [16, 32, 64, 128]),
        "symbols": vary("Scheme 3 at 8 dBm", "pilot symbols", three, "pilots.symbols", [4, 6, 8, 12, 16]),
        "loss": vary("Scheme 1 at 8 dBm", "in-guide loss (1/m)", lossy, "waveguide.loss_per_m", [0, 0.01, 0.05, 0.1]),
        "convergence": _convergence(),
    }
