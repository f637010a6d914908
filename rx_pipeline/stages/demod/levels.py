"""Each waveguide's noise level, relative to the others'.

One frame measures a level to about a tenth, which would cost accuracy if it were believed. So the levels are
averaged over frames, and a frame's own stand only where they contradict the average: a gain has been changed.
"""

import numpy as np
from scipy.special import fdtri

from rx_pipeline.jit.compile import inline
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.numerics.small import total_of
from rx_pipeline.stages.frame import Frame
from rx_pipeline.stages.setup import FALSE_ALARM

FIRST_FRAMES, MOST_FRAMES = 16, 256  # the weight of the guess that all are equal, and the most that an average has
LEAST_LEVEL = 1e-30  # a waveguide that gives only zeros still needs one


class Levels(Struct):
    measured: Array  # (guides,): this frame's noise variances
    usual: Array  # with a mean of one
    chance_ratio: float  # a measured level is no further than this from the usual one by chance
    frames: int = variable(FIRST_FRAMES)
    jumped: bool = variable(start=False)


def make_levels(guides: int, dimensions: int) -> Levels:
    """`dimensions` is how many complex values each waveguide's noise is measured on."""
    return Levels(np.ones(guides), np.ones(guides), 1 / fdtri(2 * dimensions, 2 * dimensions * guides, FALSE_ALARM))


@inline
def settle_levels(levels: Levels, frame: Frame) -> bool:
    """Sets the frame's noise from what was measured. Returns whether a level has halved or doubled."""
    measured, usual, guides = levels.measured, levels.usual, len(levels.usual)
    least, pooled = max(LEAST_LEVEL * total_of(measured) / guides, 1e-200), 0.0
    for guide in range(guides):
        measured[guide] = max(measured[guide], least)
        pooled += measured[guide] / usual[guide] / guides
    levels.jumped = False
    for guide in range(guides):
        levels.jumped |= not 1 / levels.chance_ratio < measured[guide] / usual[guide] / pooled < levels.chance_ratio
    frame.noise_var = total_of(measured) / guides if levels.jumped else pooled
    changed = False
    for guide in range(guides):
        level = measured[guide] / frame.noise_var if levels.jumped else usual[guide]
        changed |= not 0.5 < level / frame.noise_level[guide] < 2
        frame.noise_level[guide] = level
    return changed


@inline
def learn_levels(levels: Levels, frame: Frame) -> None:
    """Only for a frame that is kept: a frame search also tries samples that are none."""
    levels.frames = 1 if levels.jumped else min(levels.frames + 1, MOST_FRAMES)
    for guide in range(len(levels.usual)):
        levels.usual[guide] += (levels.measured[guide] / frame.noise_var - levels.usual[guide]) / levels.frames
    mean = total_of(levels.usual) / len(levels.usual)
    for guide in range(len(levels.usual)):
        levels.usual[guide] /= mean
