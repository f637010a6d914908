"""A walk in which trouble begins after a second."""

import numpy as np
import pytest

from rx_pipeline import Receiver
from tests.helpers import (
    IN_A_ROOM,
    scenario_with,
    simulate,
    squared_errors,
)

NARROW = {"radio.carrier_hz": 5.8e9, "radio.sample_rate_hz": 5e7, "radio.subcarriers": 64, "radio.frame_rate_hz": 1000}
FROM_S, FRAMES, BEFORE = 1.0, 500, 250  # at 250 Hz
PLACES = pytest.mark.parametrize("place", [{}, IN_A_ROOM], ids=["open", "room"])


def run(*changes, frames=FRAMES):
    """The findings at the end; and the statuses and the fixes' and tracks' squared deviations, (frames, users)."""
    scenario = scenario_with({"radio.frame_rate_hz": 250, "simulation.faults_from_s": FROM_S}, *changes, base="demo")
    receiver, batch = Receiver(scenario), simulate(scenario, frames)
    estimates, deviations = receiver.process_many(batch.samples), []
    for part in lambda fix: fix, lambda fix: fix.track:
        rows = [[part(fix) if fix.status != "absent" else None for fix in each.users] for each in estimates]
        table = np.array([[[at.x_m, at.y_m, *at.cov_m2] if at else [np.nan] * 5 for at in row] for row in rows])
        deviations.append(squared_errors(table[..., :2] - batch.position_m, table[..., 2:]))
    return receiver.findings(), np.array(estimates.status), *deviations


def kinds(receiver):
    return [finding.kind for finding in receiver.findings()]
