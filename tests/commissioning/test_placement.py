import json

import numpy as np
import pytest

from rx_pipeline import BadInput, load_scenario
from rx_pipeline.cli.plan import plan
from rx_pipeline.commissioning import placement
from rx_pipeline.commissioning.planning import plan_site
from rx_pipeline.model.loading import BUILT_IN
from tests.running import finish
from tests.sites import FREE, measured_median_m, small_room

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
    assert [any("ambiguity" in text for text in each.warnings) for each in (before, after)] == [True, False]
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


@pytest.fixture
def short_search(monkeypatch):
    for name, value in {"SPANS": [1.0], "TRIES": 5}.items():
        monkeypatch.setattr(placement, name, value)


def optimised(scenario):
    calls = []
    better = load_scenario(scenario, placement.optimise(scenario, calls.append))  # refuses a cable that is too short
    assert sum(calls) == placement.steps(scenario)
    return better


def test_short_cables_are_lengthened_and_the_fixes_get_better(short_search):
    short = small_room(FREE, {"waveguide.along_m": [4, 7, 11]})
    better = optimised(short)
    assert ["overlap" in str(plan_site(site).warnings) for site in (short, better)] == [True, False]
    assert measured_median_m(better, 0.4, frames=50) < 0.75 * measured_median_m(short, 0.4, frames=50)


def test_loss_and_a_short_prefix_keep_the_cables_short(short_search):
    tight = {"waveguide.along_m": [4, 7, 11], "radio.cyclic_prefix": 7}
    sites = [
        optimised(small_room({"waveguide.loss_per_m": loss}, more)) for loss, more in ((0, {}), (0.3, {}), (0, tight))
    ]
    lossless_m, lossy_m, tight_m = (max(max(guide.along_m) for guide in site.waveguides) for site in sites)
    assert max(lossy_m, tight_m) < 0.7 * lossless_m
    assert plan_site(sites[2]).prefix_margin >= 2


def test_only_a_waveguide_with_cables_gets_lengths_and_json_has_both_plans(tmp_path, short_search, capsys):
    text = BUILT_IN["tags"].read_text().replace("along_m = [3, 20, 40]", "along_m = [4, 7, 11]  # on order")
    (path := tmp_path / "mixed.toml").write_text(text.replace("along_m = [5, 25, 45]", ""))
    plan(str(path), optimise=True, out=tmp_path / "out.toml", as_json=True)
    figures, (cabled, rod) = json.loads(capsys.readouterr().out), load_scenario(tmp_path / "out.toml").waveguides
    assert figures["room_median_m"] < 0.9 * figures["before"]["room_median_m"]
    assert (max(cabled.along_m) > 20, rod.along_m) == (True, None)
    assert "# on order" in (tmp_path / "out.toml").read_text()
