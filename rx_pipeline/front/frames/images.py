"""Whether a waveguide's I and Q are unbalanced: its noise then correlates with the conjugate of its samples."""

import numpy as np

from rx_pipeline.front.frames.demodulator import Demod, symbol_start
from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Array, conj, in_lane, splat
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.numerics.linalg import power

EVERY, MEMORY = 8, 32  # frames from one waveguide's turn to the next one's; turns
LEAST_IMAGE = 0.2  # of the noise


class Images(Struct):
    """For each waveguide, sums over the streams that should hold noise alone, in noise variances."""

    gathers: bool = variable(start=False)  # for a calibration: it takes every frame, and forgets nothing
    frames: int = variable(0)

    def __init__(self, found: Array) -> None:
        self.found = found  # the output: the estimate, where that is notable
        self.correlation = np.zeros(len(found), complex)  # with what they would hold of the conjugate samples
        self.energy = np.zeros(len(found))  # of the latter
        self.noise = np.zeros(len(found))

    def estimate(self) -> Array:
        """β of y = x + β x*."""
        return np.asarray(self.correlation / (self.energy + 1e-30))


@inline
def watch_images(images: Images, demod: Demod) -> None:
    images.frames += 1
    for guide in range(len(images.found) * images.gathers):
        _add_image(images, demod, guide, 1.0)
    if images.frames % EVERY == 1 and not images.gathers:
        guide = images.frames // EVERY % len(images.found)
        _add_image(images, demod, guide, 1 - 1 / MEMORY)
        image = images.correlation[guide] * (1 / (images.energy[guide] + 1e-30))
        limit = LEAST_IMAGE * images.noise[guide] + 4 * len(demod.dc_filter)
        notable = power(image) * images.energy[guide] > limit * (0.5 if images.found[guide] != 0 else 1.0)
        images.found[guide] = image if notable else 0j


@kernel
def _add_image(images: Images, demod: Demod, guide: int, kept: float) -> None:
    """Adds the last frame to the share of the sums that is `kept`."""
    images.correlation[guide] *= kept
    images.energy[guide] *= kept
    images.noise[guide] *= kept
    for block in range(demod.users // WIDTH, demod.combiner.shape[1]):
        correlation = energy = noise = splat(0j)
        for time in range(len(demod.dc_filter)):
            straight = mirrored = splat(0j)
            for symbol in range(len(demod.combiner)):
                sample = complex(demod.samples[guide, symbol_start(demod, symbol) + time])
                straight += demod.combiner[symbol, block] * sample
                mirrored += demod.combiner[symbol, block] * sample.conjugate()
            correlation += conj(mirrored) * straight
            energy += conj(mirrored) * mirrored
            noise += conj(straight) * straight
        precision = 1 / demod.levels.measured[guide]
        for lane in range(max(demod.users - block * WIDTH, 0), WIDTH):
            images.correlation[guide] += in_lane(correlation, lane) * precision
            images.energy[guide] += in_lane(energy, lane).real * precision
            images.noise[guide] += in_lane(noise, lane).real * precision
