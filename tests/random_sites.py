"""Sites that are drawn at random: their size, radio, people and room."""

import numpy as np

from tests.helpers import scenario_with


def random_site(seed):
    random = np.random.default_rng([7, seed])

    def any_of(*values):
        return values[random.integers(len(values))]

    half_x_m = random.uniform(4, 11)
    half_m, height_m = half_x_m * np.array([1, random.uniform(0.6, 1)]), random.uniform(2.6, 4.5)
    rate_hz, carrier_hz = any_of(50e6, 100e6, 100e6, 200e6), any_of(2.44e9, 5.8e9, 28e9, 28e9)
    subcarriers = 64 if rate_hz > 100e6 else any_of(32, 64)
    changes = {
        "waveguide": _waveguides(random, half_m, height_m, any_of(2, 2, 3, 4), any_of(3, 3, 4)),
        "user": _people(random, half_m - 1.3, any_of(1, 2, 3, 4, 6), any_of(0, 0, 1.5, None)),
        "area": {"x_m": [1 - half_m[0], half_m[0] - 1], "y_m": [1 - half_m[1], half_m[1] - 1], "user_height_m": 1},
        "area.user_height_sd_m": any_of(0, 0, 0.2),
        "radio": {"carrier_hz": carrier_hz, "sample_rate_hz": rate_hz, "frame_rate_hz": any_of(25, 100, 200, 400)},
        "radio.subcarriers": subcarriers,
        "radio.cyclic_prefix": subcarriers * 7 // 8,
        "receiver.clock": any_of("shared", "shared", "free"),
        "simulation": {"seed": seed, "antenna_gain_sd_db": 1, "antenna_phase_sd_deg": 180},
        "simulation.tx_power_dbm": any_of(-10, 0, 10, 20) + 20 * np.log10(carrier_hz / 28e9),
    }
    if random.random() < 1 / 3:
        changes["waveguide.survey_sd_m"] = any_of(0.003, 0.01, 0.03)
    else:
        changes["simulation.survey_sd_m"] = any_of(0, 0.002, 0.003, 0.004)
    if random.random() < 0.6:
        changes |= _room(random, half_m, height_m, shadow_db=any_of(0, 0, 10, 20))
    return scenario_with(changes, base="demo")


def struck_site(seed, from_s=2.0):
    """One waveguide slips by 0.3 to 2 samples, or with a shared clock every other time the first user does.

    With the kind of finding that names it, and the size in samples.
    """
    site, random = random_site(seed), np.random.default_rng(seed)
    samples = random.choice([-1, 1]) * np.exp(random.uniform(*np.log([0.3, 2])))
    of_user, guide = seed % 2 and site.receiver.clock == "shared", 1 + random.integers(len(site.waveguides))
    key, kind = ("user.1.fault.late_s", "clock") if of_user else (f"waveguide.{guide}.fault.delay_s", "delay-offset")
    step = {key: samples / site.radio.sample_rate_hz, "simulation.faults_from_s": from_s}
    return scenario_with(step, base=site), kind, abs(samples)


def _waveguides(random, half_m, height_m, count, antennas):
    """Each along one side."""
    corners_m, guides = half_m * [[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]], []
    for side in random.permutation(4)[:count]:
        shares = np.r_[0, (np.arange(antennas) + random.uniform(0.25, 0.75, antennas)) / antennas]
        plan_m = corners_m[side] + np.outer(shares, corners_m[side + 1] - corners_m[side])
        sink_m, *antennas_m = ([*spot_m, height_m] for spot_m in plan_m.tolist())
        guides.append({"sink_m": sink_m, "antennas_m": antennas_m})
    return guides


def _people(random, half_m, count, stop_s):
    """They stand if `stop_s` is None."""
    people, gait = [], {"turn_s": 1, "sway_m": 0.02, "bob_m": 0.02, "stop_s": stop_s}
    for number, route_m in enumerate(random.uniform(-half_m, half_m, (count, 3, 2)).tolist()):
        walk = {"waypoints_m": route_m, "speed_m_s": random.uniform(0.6, 1.6), **gait}
        people.append({"id": f"u{number}", **({"position_m": route_m[0]} if stop_s is None else walk)})
    return people


def _room(random, half_m, height_m, shadow_db):
    (west_m, south_m), (east_m, north_m) = half_m + random.uniform(0.5, 1.5, (2, 2))
    walls = {"x_m": [-west_m, east_m], "y_m": [-south_m, north_m], "z_m": [0, height_m + random.uniform(0.4, 3)]}
    return {
        "receiver.echoes": True,
        "simulation.room": walls | {"reflection": random.uniform(0.2, 0.5)},
        "simulation.shadowed_antennas": int(shadow_db > 0),
        "simulation.shadow_db": shadow_db,
        "simulation.shadow_s": 0.6,
    }
