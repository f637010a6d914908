"""What the users send, for those who write an estimator of their own."""

from pathlib import Path

from rx_pipeline.model.geometry import Array
from rx_pipeline.model.loading import load_scenario
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.model.waveform import cover, pilot_matrix


def pilots(scenario: Scenario | str | Path) -> Array:
    """(users, symbols, subcarriers), with the cover. The transmit amplitude is left to the channel.

    Subcarriers ascend, as after `fftshift`. Each value has the magnitude one, or zero on a null subcarrier.
    """
    scenario = load_scenario(scenario)
    scenario.need_frames()
    return pilot_matrix(scenario)[..., None] * cover(scenario)
