"""Scores studies on all cores, and writes each one's table and plot."""

import csv
import multiprocessing
import signal
from collections.abc import Callable
from functools import partial
from pathlib import Path

from rx_pipeline.jit.threads import usable_cores
from rx_pipeline.model.loading import load_scenario
from rx_pipeline.output.files import csv_text, replacing
from sim_source.studies.catalogue import Point, Study
from sim_source.studies.plots import draw
from sim_source.studies.trials import Score, run_trials, score


def sweep(
    studies: dict[str, Study], folder: Path, frames: int, seed: int | None, advance: Callable[[int], None]
) -> None:
    """All points share a seed, so differences between them are not the noise's."""
    folder.mkdir(parents=True, exist_ok=True)
    kinds = {point.scenario.receiver: point for study in studies.values() for point in study.points}
    for point in kinds.values():  # compiles here, not once in each worker
        run_trials(point.scenario, 1)
    context = multiprocessing.get_context("spawn")
    with context.Pool(usable_cores(), signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        for name, study in studies.items():
            scores = []
            for result in pool.imap(partial(_score_point, frames, seed), study.points):
                scores.append(result)
                advance(1)
            _write_table(folder / f"{name}.csv", study, scores)
            draw(folder / f"{name}.png", study, scores)


def _score_point(frames: int, seed: int | None, point: Point) -> Score:
    scenario = point.scenario if seed is None else load_scenario(point.scenario, {"simulation.seed": seed})
    return score(run_trials(scenario, frames, point.most_passes))


def _write_table(path: Path, study: Study, scores: list[Score]) -> None:
    with replacing(path, "w") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["method", "site", "delays", study.axis, *Score._fields])
        for point, result in zip(study.points, scores, strict=True):
            value = csv_text(point.value) if isinstance(point.value, str) else point.value
            table.writerow([point.method, csv_text(point.layout), point.delays, value, *(f"{x:.5g}" for x in result)])
