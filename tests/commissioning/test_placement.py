import numpy as np
import pytest

from rx_pipeline import BadInput, load_scenario
from rx_pipeline.commissioning import placement
from rx_pipeline.commissioning.planning import plan_site
from rx_pipeline.model.loading import BUILT_IN
from tests.running import finish

WEST = "[\n  [-10, -1.25, 3],  # by the door\n  [-10, 0, 3],\n  [-10, 1.25, 3],\n]"
NORTH = "[[-1.25, 10, 3], [0, 10, 3], [1.25, 10, 3]]  # under the beam"


def test_bunched_antennas_come_to_beat_the_papers_layout(tmp_path):
    text = BUILT_IN["scheme2"].read_text().replace("[[-10, -5, 3], [-10, 0, 3], [-10, 5, 3]]", WEST)
    (path := tmp_path / "hall.toml").write_text(text.replace("[[-5, 10, 3], [0, 10, 3], [5, 10, 3]]", NORTH))
    out, plot = tmp_path / "better.toml", tmp_path / "map.svg"
    assert finish("rx-pipeline", "plan", "--scenario", path, "--optimise").returncode == 2
    done = finish("rx-pipeline", "plan", "--scenario", path, "--optimise", "--out", out, "--plot", plot)
    before, after, paper = (plan_site(load_scenario(each)) for each in (path, out, "scheme2"))
    assert np.quantile(after.bound_m, 0.9) < np.quantile(paper.bound_m, 0.9)
    assert [any("ambiguity" in text for text in plan.warnings) for plan in (before, after)] == [True, False]
    west, north = (np.array(guide.antennas_m) for guide in after.scenario.waveguides)
    assert (west[:, [0, 2]] == [-10, 3]).all()
    assert (north[:, 1:] == [10, 3]).all()
    assert (np.diff([[-8, *west[:, 1], 8], [-8, *north[:, 0], 8]]) >= 0).all()
    assert out.read_text().count("#") == path.read_text().count("#") == 3
    assert all(
        title in output for title in ("hall, before", "hall, after") for output in (done.stdout, plot.read_text())
    )


def test_antennas_stay_on_a_slanted_line_and_within_a_tight_prefix(monkeypatch):
    monkeypatch.setattr(placement, "SEARCH_CELLS", 6)
    guides = [
        {"sink_m": [-9, -6, 3], "antennas_m": [[-6, -2, 3], [-3, 2, 3], [-4.5, 0, 3]]},
        {"sink_m": [5, -5, 3], "antennas_m": [[5, -5, 3]]},
        {"sink_m": [6, 9, 4], "antennas_m": [[6, 7, 4]]},
    ]
    scenario, calls = load_scenario("scheme2", {"waveguide": guides, "radio.cyclic_prefix": 11}), []
    better = load_scenario(scenario, placement.optimise(scenario, calls.append))
    slanted, station, single = (np.array(guide.antennas_m) for guide in better.waveguides)
    np.testing.assert_allclose(slanted[:, 1] + 6, (slanted[:, 0] + 9) * 4 / 3, atol=1e-3)
    assert slanted[:, 0].argsort().tolist() == [0, 2, 1]
    assert (station.tolist(), single[0, [0, 2]].tolist()) == ([[5, -5, 3]], [6, 4])
    assert np.quantile(plan_site(better).bound_m, 0.9) < np.quantile(plan_site(scenario).bound_m, 0.9)
    assert sum(calls) == placement.steps(scenario)


def test_a_site_without_lines_is_refused():
    with pytest.raises(BadInput, match="no antenna can slide"):
        placement.optimise(load_scenario("multi-bs"), print)
