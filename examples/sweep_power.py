"""Sweeps one scenario key, the users' power, and prints the position error beside the bound."""

import numpy as np

from rx_pipeline import Receiver, load_scenario
from sim_source import simulate

print("power (dBm)  error (cm)  bound (cm)")
for power_dbm in range(-10, 21, 10):
    scenario = load_scenario("scheme2", {"simulation.tx_power_dbm": power_dbm})
    truth = simulate(scenario, frames=300)
    error_m = np.linalg.norm(Receiver(scenario).process_many(truth.samples).position_m - truth.position_m, axis=-1)
    error_cm, bound_cm = (100 * np.sqrt(np.mean(each**2)) for each in (error_m, truth.bound_m))
    print(f"{power_dbm:11} {error_cm:11.2f} {bound_cm:11.2f}")
