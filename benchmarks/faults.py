"""What faults do to the fixes, and the false alarms of healthy sites: `python -m benchmarks.faults`."""

import numpy as np

from benchmarks.accuracy import row
from rx_pipeline import Receiver, load_scenario
from sim_source.simulator import Simulator
from tests.helpers import simulate, solve_all
from tests.watch.test_watcher import FAULTS, kinds, walking

HEALTHY_FRAMES = 120_000


def main():
    for name, (changes, _) in FAULTS.items():
        receiver = Receiver(scenario := walking(changes))
        outcomes = solve_all(receiver, simulate(scenario, 500), skip=50)
        shares = outcomes.ok.mean(), outcomes.wild, outcomes.coverage
        row(name, kinds(receiver)[0], f"{np.median(outcomes.error_m):.2f}", *(f"{share:.1%}" for share in shares))
    for name in "demo", "room":
        receiver, alarms = Receiver(scenario := load_scenario(name)), 0
        for batch in Simulator(scenario).batches(HEALTHY_FRAMES):
            for samples in batch.samples:
                receiver.process(samples)
                alarms += bool(receiver.findings())
        row(name, f"{alarms} of {HEALTHY_FRAMES} frames have a finding")


if __name__ == "__main__":
    main()
