"""How soon faults are noticed, and false alarms.

python -m benchmarks.faults [faults] [steps] [healthy] [drawn] [by_delays] [struck] [troubled] [bursts]
"""

import itertools
import sys
from collections import defaultdict

import numpy as np

from benchmarks.accuracy import row
from benchmarks.tags import pieces
from rx_pipeline import Receiver
from rx_pipeline.front.counts import Counts
from tests.helpers import IN_A_ROOM, NO_PHASE, ROOM, SHADOWS, scenario_with, simulate, squared_errors
from tests.random_sites import random_site, struck_site
from tests.sites import FREE, RODS
from tests.tags import crowd

FROM_S, SECONDS, RATE_HZ, LOOK_EVERY = 2.0, 6, 200, 4
SLIPS = 0.1, 0.25, 0.5, 2, 8  # samples
IN_STEP = {"receiver": {"echoes": True}, "pilots.sequence": "dft", "simulation.full_scale_dbm": None}
FAULTS = {
    "a channel slips by a sample": {"waveguide.2.fault.delay_s": -1e-8},
    "the same by a tenth": {"waveguide.2.fault.delay_s": 1e-9},
    "a delay drifts by 0.3 ns a second": {"waveguide.1.fault.drift_s_per_s": 3e-10},
    "the same by 2 ns a second": {"waveguide.1.fault.drift_s_per_s": 2e-9},
    "one user is 5 ns late": {"user.3.fault.late_s": 5e-9},
    "the index is 3 % off": {"waveguide.fault.index_error": 0.03},
    "a droop of 3 dB": {"waveguide.1.fault.response_db": [-3, 0, -3]},
    "crosstalk of -20 dB": {"waveguide.fault.leak_db": -20},
    "an image of -26 dB": {"waveguide.1.fault.iq_image": [0.04, -0.03]},
    "the cables are swapped": {"simulation.cable_order": [2, 1]},
    "a waveguide dies": {"waveguide.2.fault.dead": True},
    "another covers a fifth of the band": {
        "simulation.interferer": {"power_dbm": -55, "band_hz": [1e7, 3e7], "share": 0.2}
    },
}


def watched(scenario):
    """Each look's first finding; and from `FROM_S` on, the share of wild fixes, and the tracks' errors and spreads."""
    rate_hz = round(scenario.radio.frame_rate_hz)
    receiver, batch, kinds, rows = Receiver(scenario), simulate(scenario, SECONDS * rate_hz), [], []
    for seq, samples in enumerate(batch.samples):
        estimate = receiver.process(samples)
        if seq % LOOK_EVERY == 0:
            kinds.append(next((finding.kind for finding in receiver.findings()), None))
        for fix, true_m in zip(estimate.users, batch.position_m[seq], strict=True):
            if fix.status != "absent" and seq >= FROM_S * rate_hz:
                places = [
                    *(np.subtract(each, true_m) for each in (fix[2:4], fix.track[:2])),
                    fix.cov_m2,
                    fix.track.cov_m2,
                ]
                rows.append(np.hstack([fix.status == "ok", *places]))
    ok, fix_m, track_m, fix_cov, track_cov = np.split(np.array(rows), [1, 3, 5, 8], axis=1)
    wild = np.mean(ok[:, 0] * (squared_errors(fix_m, fix_cov) > 25))
    return (
        kinds,
        wild,
        squared_errors(track_m, track_cov),
        np.hypot(*track_m.T),
        np.sqrt(track_cov[:, 0] + track_cov[:, 2]),
    )


def faults():
    late = {"radio.frame_rate_hz": RATE_HZ, "simulation.faults_from_s": FROM_S}
    for name, fault in FAULTS.items():
        cells = []
        for place in {}, IN_A_ROOM:
            kinds, wild, tracks, *_ = watched(scenario_with(late, place, fault, base="demo"))
            first = next((look for look, kind in enumerate(kinds) if kind), None)
            noticed = (
                "not noticed" if first is None else f"`{kinds[-1]}`, {first * LOOK_EVERY / RATE_HZ - FROM_S:.2f} s"
            )
            cells += noticed, f"{wild:.1%}, {np.mean(tracks > 25):.1%}"
        row(name, *cells)


def steps(trials=12):
    """The share of slips that are named within 0.1 s or ten frames. They alternate in sign and in waveguide."""
    sites = {
        "the hall, in the open": ("demo", {}),
        "with walls": ("demo", IN_A_ROOM | SHADOWS),
        "the room of `tags`": ("tags", IN_STEP),
        "that room on rods": ("tags", IN_STEP | RODS),
    }
    for name, site in sites.items():
        for rate_hz in 1000, 200, 50:
            shares = [np.mean([is_named(*site, rate_hz, size, seed) for seed in range(trials)]) for size in SLIPS]
            row(name, str(rate_hz), *(f"{share:.0%}" for share in shares))


def is_named(base, changes, rate_hz, samples, seed):
    healthy = scenario_with(changes, {"radio.frame_rate_hz": rate_hz, "simulation.seed": seed}, base=base)
    slip = {f"waveguide.{1 + seed // 2 % 2}.fault.delay_s": (-1) ** seed * samples / healthy.radio.sample_rate_hz}
    scenario = scenario_with(slip, {"simulation.faults_from_s": (from_s := 1 + seed / 5)}, base=healthy)
    receiver = Receiver(scenario)
    receiver.process_many(simulate(scenario, round(from_s * rate_hz) + max(rate_hz // 10, 10)).samples)
    return [finding.kind for finding in receiver.findings()] == ["delay-offset"]


def healthy():
    sites = {
        "a hall, in the open": ("demo", {}, 8),
        "that hall with walls": (
            "demo",
            IN_A_ROOM | {"simulation.room": ROOM["simulation.room"] | {"reflection": 0.45}},
            8,
        ),
        "that hall at 5.8 GHz, with shadows": ("demo", IN_A_ROOM | SHADOWS | {"radio.carrier_hz": 5.8e9}, 8),
        "the room of `tags`, in step": ("tags", IN_STEP, None),
        "that room on rods": ("tags", IN_STEP | RODS, None),
    }
    for name, (base, changes, half_m) in sites.items():
        runs = {True: [], False: []}  # by whether they walk
        for seed, (_, count, walking, clock) in enumerate(itertools.product(range(2), [1, 2, 4], runs, [{}, FREE])):
            people = crowd(count, seed)["user"]
            for person in people:
                route_m = np.array(person["waypoints_m"])
                person["waypoints_m"] = ((route_m - [5, 4]) * [half_m / 4, half_m / 3] if half_m else route_m).tolist()
            still = [{"id": person["id"], "position_m": person["waypoints_m"][0]} for person in people]
            own = {"user": people if walking else still, "simulation.seed": seed, "radio.frame_rate_hz": RATE_HZ}
            runs[walking].append(watched(scenario_with(changes, clock, own, base=base)))
        for walking, some in runs.items():
            sum_up(name, walking, some)


def drawn(seeds=range(3000, 3300)):
    runs = defaultdict(list)
    for scenario in map(random_site, seeds):
        runs[scenario.receiver.echoes, bool(scenario.users[0].waypoints_m)].append(watched(scenario))
    for (echoes, walking), some in sorted(runs.items(), key=lambda each: (each[0][0], not each[0][1])):
        sum_up("drawn at random, " + ("with walls" if echoes else "in the open"), walking, some)


def by_delays(seeds=range(8000, 8300)):
    """Walkers' tracks without the carrier."""
    runs = defaultdict(list)
    for site in map(random_site, seeds):
        if site.users[0].waypoints_m:
            *_, squared, error_m, spread_m = watched(scenario_with(NO_PHASE, base=site))
            figures = np.mean(squared < 5.991), np.median(spread_m) / np.median(error_m), np.mean(squared > 25)
            runs["with walls" if site.receiver.echoes else "in the open"].append(figures)
    for name, some in sorted(runs.items()):
        coverage, oversize, wild = np.transpose(some)
        sizes = f"{np.median(oversize):.1f}", f"{sum(oversize > 3)}"
        row(name, str(len(some)), f"{coverage.mean():.1%}", f"{wild.mean():.2%}", *sizes)


def struck(seeds=range(6000, 6300)):
    runs = defaultdict(list)
    for site, kind, _ in (struck_site(seed, FROM_S) for seed in seeds):
        kinds, wild, *_ = watched(site)
        runs["with walls" if site.receiver.echoes else "in the open"].append((kinds[-1] == kind, wild))
    for name, some in sorted(runs.items()):
        named, wild = np.transpose(some)
        row(name, f"{named.sum():.0f} of {len(some)}", f"{wild.mean():.1%}", f"{sum(wild > 0.05)}", f"{wild.max():.0%}")


def troubled(seeds=range(9300, 9460)):
    """Faults that are no step, on sites that are drawn at random."""
    runs = defaultdict(list)
    for seed in seeds:
        site, random = random_site(seed), np.random.default_rng(seed)
        drift = random.choice([-1, 1]) * np.exp(random.uniform(*np.log([0.02, 0.3]))) / site.radio.sample_rate_hz
        name, fault = [
            ("one waveguide drifts", {"waveguide.1.fault.drift_s_per_s": drift}),
            ("all waveguides drift", {"waveguide.fault.drift_s_per_s": drift}),
            ("two cables are swapped", {"simulation.cable_order": [2, 1, 3, 4][: len(site.waveguides)]}),
            ("crosstalk", {"waveguide.fault.leak_db": random.uniform(-25, -12)}),
        ][seed % 4]
        kinds, wild, *_ = watched(scenario_with(fault, {"simulation.faults_from_s": FROM_S}, base=site))
        runs[name, "with walls" if site.receiver.echoes else "in the open"].append((any(kinds), wild))
    for names, some in sorted(runs.items()):
        noticed, wild = np.transpose(some)
        row(*names, f"{noticed.sum():.0f} of {len(some)}", f"{wild.mean():.1%}", f"{wild.max():.0%}")


def sum_up(name, walking, runs):
    """Each run counts alike."""
    kinds, wild, squared, error_m, spread_m = zip(*runs, strict=True)
    alarms = f"{sum(map(any, kinds))} of {len(runs)}", str(sorted(set().union(*kinds) - {None}))
    coverage = np.mean([np.mean(each < 5.991) for each in squared])
    oversize = np.median(
        [np.median(spread) / np.median(error) for spread, error in zip(spread_m, error_m, strict=True)]
    )
    row(name, "walk" if walking else "stand", *alarms, f"{np.mean(wild):.2%}", f"{coverage:.1%}", f"{oversize:.1f}")


def bursts(seeds=12, seconds=3):
    for base in "tags", "phones":
        runs = [found_in_stream(scenario_with({"simulation.seed": seed}, base=base), seconds) for seed in range(seeds)]
        row(f"`{base}`", f"{sum(map(bool, runs))} of {seeds}", str(sorted(set().union(*runs))))


def found_in_stream(scenario, seconds):
    receiver, kinds = Receiver(scenario), set()
    stream = receiver.open_stream(Counts(), 0.0)
    for position, samples in pieces(scenario, seconds, []):
        stream.queue.push(position, samples, 0)
        for _ in iter(stream.next, None):
            kinds.update(finding.kind for finding in receiver.findings())
    return kinds


if __name__ == "__main__":
    for part in faults, steps, healthy, drawn, by_delays, struck, troubled, bursts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
