"""Each waveguide's noise level, relative to the others'.

One sounding measures a level to about a tenth, which would cost accuracy if it were believed. So the levels are
averaged, and a sounding's own stand only where they contradict the average: a gain has been changed.
"""

import numpy as np
from scipy.special import fdtri

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.numerics.small import total_of
from rx_pipeline.paths import FALSE_ALARM
from rx_pipeline.sounding import Soundings

FIRST_WEIGHT, MOST_WEIGHT = 16, 256  # the weight of the guess that all are equal, and the most that an average has
NOISE_FLOOR = 1e-10  # of the signal power: below this, rounding errors would pass for a misfit
LEAST_LEVEL = 1e-30  # a waveguide that gives only zeros still needs one


class Levels(Struct):
    weight: int = variable(FIRST_WEIGHT)
    jumped: bool = variable(start=False)

    def __init__(self, guides: int, dimensions: int) -> None:
        """`dimensions` is how many complex values each waveguide's noise is measured on."""
        self.measured = np.ones(guides)  # the latest noise variances
        self.usual = np.ones(guides)  # with a mean of one
        # A measured level is no further than this from the usual one by chance.
        self.chance_ratio = 1 / fdtri(2 * dimensions, 2 * dimensions * guides, FALSE_ALARM)


@kernel
def settle_levels(levels: Levels, latest: Soundings) -> bool:
    """Sets the noise from what was measured. Returns whether a level has halved or doubled."""
    measured, usual, guides = levels.measured, levels.usual, len(levels.usual)
    least, pooled = max(LEAST_LEVEL * total_of(measured) / guides, 1e-200), 0.0
    for guide in range(guides):
        measured[guide] = max(measured[guide], least)
        pooled += measured[guide] / usual[guide] / guides
    levels.jumped = False
    for guide in range(guides):
        levels.jumped |= not 1 / levels.chance_ratio < measured[guide] / usual[guide] / pooled < levels.chance_ratio
    latest.noise_var = total_of(measured) / guides if levels.jumped else pooled
    changed = False
    for guide in range(guides):
        level = measured[guide] / latest.noise_var if levels.jumped else usual[guide]
        changed |= not 0.5 < level / latest.noise_level[guide] < 2
        latest.noise_level[guide] = level
    return changed


@kernel
def learn_levels(levels: Levels, latest: Soundings) -> None:
    """Only for soundings that are kept: a frame search also tries samples that are none."""
    levels.weight = 1 if levels.jumped else min(levels.weight + 1, MOST_WEIGHT)
    for guide in range(len(levels.usual)):
        levels.usual[guide] += (levels.measured[guide] / latest.noise_var - levels.usual[guide]) / levels.weight
    mean = total_of(levels.usual) / len(levels.usual)
    for guide in range(len(levels.usual)):
        levels.usual[guide] /= mean
