"""Compares an estimator of your own, here a matched filter on a grid, with the receiver and with the bound."""

import numpy as np

from rx_pipeline import Receiver, load_scenario, pilots
from sim_source import simulate

LIGHT_M_S = 299_792_458
scenario = load_scenario("scheme2", {"user.position_m": None})  # every user is somewhere new in each frame
radio, area, truth = scenario.radio, scenario.area, simulate(scenario, frames=100, seed=1)

# Least-squares channels: drop each symbol's prefix, transform, and undo the pilots on each subcarrier.
symbols = truth.samples.reshape(*truth.samples.shape[:2], scenario.pilots.symbols, -1)[..., radio.cyclic_prefix :]
spectra = np.fft.fftshift(np.fft.fft(symbols, norm="ortho"), axes=-1)
channel = np.einsum("lkp,fmpl->fkml", np.linalg.pinv(pilots(scenario).T), spectra)

# Each place on a grid of 10 cm gets the power that arrives with its delays.
axes = np.arange(*area.x_m, 0.1), np.arange(*area.y_m, 0.1), [area.user_height_m]
grid_m, power = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3), 0
frequency_hz = np.fft.fftshift(np.fft.fftfreq(radio.subcarriers, 1 / radio.sample_rate_hz))
for number, guide in enumerate(scenario.waveguides):
    for antenna_m in np.array(guide.antennas_m):
        in_guide_m = guide.refractive_index * np.linalg.norm(antenna_m - guide.sink_m)
        delay_s = (np.linalg.norm(grid_m - antenna_m, axis=1) + in_guide_m) / LIGHT_M_S
        power += np.abs(channel[:, :, number] @ np.exp(2j * np.pi * np.outer(frequency_hz, delay_s))) ** 2

ours = Receiver(scenario).process_many(truth.samples)
for name, position_m, estimate in (
    ("matched filter", grid_m[power.argmax(axis=-1), :2], channel),
    ("rx-pipeline", ours.position_m, ours.channel),
):
    error_m = np.linalg.norm(position_m - truth.position_m, axis=-1)
    gap_db = 10 * np.log10(np.mean((error_m / truth.bound_m) ** 2))
    channel_db = 20 * np.log10(np.linalg.norm(estimate - truth.channel) / np.linalg.norm(truth.channel))
    print(f"{name}: median error {100 * np.median(error_m):.1f} cm, {gap_db:.1f} dB over the bound;", end=" ")
    print(f"channel error {channel_db:.1f} dB")
