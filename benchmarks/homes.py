"""Fixes through walls and furniture, in simulated homes that are drawn at random: `python -m benchmarks.homes`."""

import numpy as np

from benchmarks.accuracy import row
from rx_pipeline import Receiver
from tests.helpers import honesty
from tests.homes import home
from tests.sounder import score

HOMES, SOUNDINGS = 24, 150


def main():
    for name, settings in {"an antenna on each channel": {}, "on two cables": {"cabled": True}}.items():
        for how, walking in ("standing", False), ("walking", True):
            scores = []
            for seed in range(HOMES):
                scenario, sounded = home(seed, SOUNDINGS, walking=walking, **settings)
                scores.append(score(sounded, sounded.solve(Receiver(scenario)), skip=SOUNDINGS // 3)[:3])
            error_m, cov_m2, ok = map(np.concatenate, zip(*scores, strict=True))
            median_m, most_m = np.quantile(np.hypot(*error_m.T), [0.5, 0.9])
            coverage, spread = honesty(error_m, cov_m2)
            row(
                f"{name}, {how}",
                f"{median_m:.2f}",
                f"{most_m:.2f}",
                f"{coverage:.0%}",
                f"{spread:.1f}",
                f"{ok.mean():.0%}",
            )


if __name__ == "__main__":
    main()
