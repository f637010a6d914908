"""Writes a simulator's frames as SigMF, beside their scenario and their truth."""

import csv
import hashlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from rx_pipeline.model.scenario import Scenario
from rx_pipeline.output.files import csv_text, replacing
from rx_pipeline.recordings.writer import meta_text
from sim_source.simulator import Batch, Simulator


def record(scenario: Scenario, text: str, folder: Path, frames: int, advance: Callable[[int], None]) -> None:
    """`text` is the scenario's file. Nothing in the folder is replaced until all is written."""
    simulator, digest = Simulator(scenario), hashlib.sha512()
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as files:
        data = files.enter_context(replacing(folder / "iq.sigmf-data", "wb"))
        meta, copy, table = (
            files.enter_context(replacing(folder / name, "w"))
            for name in ("iq.sigmf-meta", "scenario.toml", "truth.csv")
        )
        truth = csv.writer(table, lineterminator="\n")
        truth.writerow(["seq", "user", "x_m", "y_m", "bound_m"])
        for batch in simulator.batches(frames):
            interleaved = np.concatenate(batch.samples, axis=1).swapaxes(0, 1).tobytes()
            data.write(interleaved)
            digest.update(interleaved)
            truth.writerows(_truth_rows(simulator, batch))
            advance(len(batch.seq))
        datatype = "cf32_le" if scenario.simulation.full_scale_dbm is None else "ci16_le"
        details = {"core:sha512": digest.hexdigest(), "core:recorder": "sim-source"}
        meta.write(meta_text(scenario.radio, datatype, len(scenario.waveguides), details))
        copy.write(text)


def _truth_rows(simulator: Simulator, batch: Batch) -> Iterator[list[object]]:
    values = np.dstack([batch.position_m, np.sqrt(simulator.bounds(batch).position_m2)])
    for frame, user in np.ndindex(batch.sending.shape):
        if batch.seq[frame] >= 0:
            cells = [f"{value:.9g}" if batch.sending[frame, user] else "" for value in values[frame, user]]
            yield [batch.seq[frame], csv_text(simulator.scenario.users[user].id), *cells]
