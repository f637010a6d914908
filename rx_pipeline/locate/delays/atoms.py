"""A few paths of one channel, and their least-squares gains. BP-VI and OMP both build on this."""

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, Rows, put, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.linalg import add_scaled, clear, dot, energy, invert
from rx_pipeline.numerics.small import assign_values
from rx_pipeline.paths import Setup

RIDGE = 1e-6  # keeps two paths with one delay from making the system singular


class Atoms(Struct):
    def __init__(self, setup: Setup) -> None:
        paths, length = setup.most_antennas, setup.subcarriers
        self.steering = zero_rows(paths, length)
        self.residual = zero_rows(length)  # the channel less the paths
        self.gram = zero_rows(paths, paths)  # inverted
        self.correlation = zero_rows(paths)


@kernel
def fit_gains(setup: Setup, atoms: Atoms, channel: Rows, gain: Array) -> float:
    """Fits the first `len(gain)` steering vectors to the channel, and returns the residual's energy."""
    count = len(gain)
    for row in range(count):
        clear(atoms.gram[row])
        put(atoms.gram[row], row, complex(setup.used * (1 + RIDGE)))
        for column in range(row):
            overlap = dot(atoms.steering[row], atoms.steering[column])
            put(atoms.gram[row], column, overlap)
            put(atoms.gram[column], row, overlap.conjugate())
    invert(atoms.gram, count)
    return project(atoms, channel, gain)


@inline
def project(atoms: Atoms, channel: Rows, gain: Array) -> float:
    """The same for another channel, with the steering vectors of the last `fit_gains`."""
    count = len(gain)
    clear(atoms.correlation)
    for row in range(count):
        put(atoms.correlation, row, dot(channel, atoms.steering[row]))
    assign_values(atoms.residual, channel)
    for row in range(count):
        gain[row] = dot(atoms.correlation, atoms.gram[row])
        add_scaled(atoms.residual, atoms.steering[row], -gain[row])
    return energy(atoms.residual)
