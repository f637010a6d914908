"""Walls, furniture and reverberation, against figures worked out by hand."""

import numpy as np
import pytest

from rx_pipeline import BadInput
from rx_pipeline.model.geometry import Geometry
from sim_source.propagation import trace_paths
from tests.sounder import bench

LIGHT_M_S, CARRIER_HZ = 299_792_458.0, 2.44e9
ROOM = {"x_m": [-1, 12], "y_m": [-1, 9], "z_m": [0, 3], "reflection": 0.5, "bounces": 1}
ACROSS = {"from_m": [2, -1], "to_m": [2, 1], "loss_db": 6, "delay_m": 0.2}


def to_first_antenna(position_m, **simulation):
    """The paths' lengths in the air and their gains, to the antenna at (0, 0, 2.6) from a height of 1 m."""
    geometry = Geometry(bench({f"simulation.{key}": value for key, value in simulation.items()}))
    delay_s, gain = trace_paths(geometry, np.array(position_m, float))
    return delay_s[..., 0] * LIGHT_M_S - 1.2 * 3, gain[..., 0]


def thicknesses(position_m, walls, **simulation):
    """How many of `ACROSS` each path has crossed. Its loss, its delay and its phase must all say the same."""
    (clear_m, clear), (length_m, gain) = (to_first_antenna(position_m, wall=each, **simulation) for each in ([], walls))
    count = (length_m - clear_m) / 0.2
    turn = np.exp(-2j * np.pi * CARRIER_HZ * 0.2 * count / LIGHT_M_S)
    np.testing.assert_allclose(gain / clear, 10 ** (-6 * count / 20) * turn, rtol=1e-6)
    return count


@pytest.mark.parametrize(
    ("position_m", "walls", "expected"),
    [
        ([4, 0], [ACROSS], 1),
        ([4, 0], [ACROSS | {"from_m": [2, 1], "to_m": [2, -1]}], 1),
        ([4, 0], [ACROSS, ACROSS | {"from_m": [3, -1], "to_m": [3, 1]}], 2),
        ([4, 3], [ACROSS | {"to_m": [2, 5]}], 5 / 4),
        ([2.1, 7], [ACROSS | {"to_m": [2, 9]}], 3),
        ([4, 3], [ACROSS], 0),
        ([1.9, 0], [ACROSS], 0),
        ([-4, 0], [ACROSS], 0),
        ([0, 4], [ACROSS], 0),
        ([0, 0], [ACROSS], 0),
        ([4, 0], [ACROSS | {"top_m": 1.81}], 1),  # half way, the path is at 1.8 m
        ([4, 0], [ACROSS | {"top_m": 1.79}], 0),
    ],
    ids=[
        *["square on", "drawn the other way", "two", "slanted", "grazing", "past its end", "before it"],
        *["behind the antenna", "parallel", "overhead", "tall furniture", "low furniture"],
    ],
)
def test_a_wall_weakens_and_delays_what_crosses_it(position_m, walls, expected):
    assert thicknesses(position_m, walls) == pytest.approx([expected], abs=1e-6)


@pytest.mark.parametrize(
    ("top_m", "crossing"),
    [(3, {"direct", "floor", "ceiling", "west", "east"}), (2.1, {"direct", "floor", "west"}), (1, {"floor"})],
)
def test_an_echo_meets_the_walls_on_its_own_way(top_m, crossing):
    """At x = 2, the floor's echo is at 0.8 m, the ceiling's at 2.2 m, and the east wall's at 2.44 m."""
    images_m = {
        "direct": [4, 0, 1],
        "floor": [4, 0, -1],
        "ceiling": [4, 0, 5],
        "west": [-6, 0, 1],
        "east": [20, 0, 1],
        "south": [4, -2, 1],
        "north": [4, 18, 1],
    }
    expected_m = {name: np.linalg.norm(np.subtract(image_m, [0, 0, 2.6])) for name, image_m in images_m.items()}
    length_m, _ = to_first_antenna([4, 0], room=ROOM)
    count = thicknesses([4, 0], [ACROSS | {"from_m": [2, -0.5], "top_m": top_m}], room=ROOM)
    found = {name: count[np.isclose(length_m, own_m)].item() for name, own_m in expected_m.items()}
    assert found == pytest.approx({name: int(name in crossing) for name in images_m}, abs=1e-6)


def test_an_echo_from_behind_a_wall_crosses_it_twice():
    length_m, _ = to_first_antenna([1, 0], room=ROOM)
    count = thicknesses([1, 0], [ACROSS], room=ROOM)
    np.testing.assert_allclose(count, 2 * np.isclose(length_m, np.hypot(23, 1.6)), atol=1e-6)


def tail(position_m, **room):
    length_m, gain = to_first_antenna(position_m, room=ROOM | {"reverberation_s": 4e-8} | room)
    return length_m[..., 7:], gain[..., 7:]


@pytest.mark.parametrize("critical_m", [2, 5])
def test_the_tail_is_everywhere_as_strong_as_a_direct_path_at_the_critical_distance(critical_m):
    places_m = np.array([[1, 1], [5, 4], [10, 7]])
    length_m, gain = tail(places_m, critical_distance_m=critical_m)
    friis = (LIGHT_M_S / CARRIER_HZ / (4 * np.pi * critical_m)) ** 2
    np.testing.assert_allclose(np.sum(np.abs(gain) ** 2, axis=1), friis)
    assert (length_m.min(axis=1) > np.hypot(np.hypot(*places_m.T), 1.6)).all()


@pytest.mark.parametrize("decay_s", [4e-8, 1e-7])
def test_the_tail_decays_at_the_stated_rate(decay_s):
    length_m, gain = tail([5, 4], reverberation_s=decay_s)
    late_s = (length_m - 25) / LIGHT_M_S  # every scatterer can be reached within 25 m
    power, _ = np.histogram(late_s / decay_s, 4, (0, 4), weights=np.abs(gain) ** 2)
    assert np.polyfit(range(4), np.log(power), 1)[0] == pytest.approx(-1, abs=0.15)


def test_the_tail_fades_as_a_diffuse_field_does():
    """Its correlation is near one over a small step, and gone after half a wavelength."""
    places_m = np.random.default_rng(0).uniform([2, 2], [9, 6], (400, 2))
    here, near, far = (tail(np.add(places_m, [step_m, 0]))[1].sum(axis=1) for step_m in (0, 0.003, 0.5))
    power = np.vdot(here, here).real
    assert abs(np.vdot(here, near)) / power > 0.98
    assert abs(np.vdot(here, far)) / power < 0.25
    assert np.mean(np.abs(here) ** 2 < power / len(here)) == pytest.approx(1 - 1 / np.e, abs=0.07)  # Rayleigh


def test_a_wall_needs_two_ends():
    with pytest.raises(BadInput, match=r"simulation\.wall\[2\]\.to_m"):
        bench({"simulation.wall": [ACROSS, ACROSS | {"to_m": [2, -1]}]})
