"""Compiles every kernel that any site can need."""

import numpy as np

from rx_pipeline.front.counts import Counts
from rx_pipeline.front.responses.solver import ResponseSolver
from rx_pipeline.front.responses.sweep import make_sweep
from rx_pipeline.jit.compile import compiled_together
from rx_pipeline.model.band import published_hz
from rx_pipeline.model.loading import BUILT_IN, load_scenario
from rx_pipeline.receiver import Receiver
from rx_pipeline.wire.packing import PosPacker

# A kernel does not depend on a site's sizes, so these cover all.
SITES: dict[str, list[dict[str, object]]] = {
    "demo": [
        {},
        {"receiver.delays": "omp", "receiver.refine": False, "waveguide.iq_image": (0.01, 0)},
        {"receiver.framing": "search", "pilots.sequence": "dft"},
    ],
    "real-radio": [{}],
    "tags": [{}],
    "phones": [{}],
}


@compiled_together()
def compile_all() -> None:
    PosPacker()
    for name, variants in SITES.items():
        for changes in variants:
            Receiver(load_scenario(BUILT_IN[name], changes)).open_stream(Counts(), 1.0)
    scenario = load_scenario(BUILT_IN["real-radio"])
    frequency_hz = scenario.radio.carrier_hz + published_hz(scenario)
    ResponseSolver(scenario, make_sweep(scenario, frequency_hz, np.ones(len(frequency_hz), bool)))
