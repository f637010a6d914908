"""The least-squares problem behind a maximum-likelihood pose, with the path gains projected out.

One `Fit` serves a fixed number of consecutive users, its *slots*: one, or all where pilots correlate.
With A the steering vectors, D the channel's derivatives by the poses, and inner products weighted
across users, each waveguide gives

    gains = (AᴴA)⁻¹ Aᴴ h        follow = (AᴴA)⁻¹ AᴴD        information = 2 Re(DᴴD − DᴴA · follow)

so the matrix that gives the step also gives the covariance. A slot's *parameters* are its pose's axes, and then
its slacks if there are any. The height and the slacks have Gaussian priors around zero.

`gains.py` solves for the gains, `curvature.py` forms the information, and `refine.py` takes the steps.
"""

import numpy as np

from rx_pipeline.jit.compile import inline
from rx_pipeline.jit.lanes import Array, Rows, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.paths import POSE_SIZE, Setup


class Fit(Struct):
    def __init__(self, setup: Setup, channel: Rows, weight: Array) -> None:
        """`channel` is all users'. `weight` is the inverse of its errors' covariance across the slots."""
        slots = len(weight)
        paths, parameters = slots * setup.most_antennas, slots * (setup.axes + setup.slacks)
        self.channel, self.weight = channel, weight
        self.pose = np.zeros((slots, POSE_SIZE))  # the start, and the result
        self.slack = np.zeros((slots, setup.antennas))  # each path's delay beyond the pose's
        self.late = np.zeros(setup.guides)  # a supposed step in each waveguide's delay
        self.present = np.ones(slots, np.bool_)  # a slot that is not has no paths
        self.step = zero_rows(parameters)
        self.gradient = zero_rows(parameters)
        # DᴴA · follow, the part of a pose's effect that the gains can imitate.
        self.absorbed = zero_rows(parameters, parameters)
        self.cov = zero_rows(parameters, parameters)  # the information's inverse
        self.shape_gram = zero_rows(parameters, parameters)  # DᴴD
        self.leftover = np.zeros(slots)  # the energy of `weighted`, in noise variances
        self.weighted = zero_rows(slots, setup.guides, setup.subcarriers)  # the residual in each user's matched filter
        self.gain = np.zeros((setup.guides, paths), complex)  # from here on for each waveguide: (guides, paths)
        self.gram = zero_rows(setup.guides, paths, paths)  # AᴴA
        self.gain_cov = zero_rows(setup.guides, paths, paths)  # its inverse
        self.cross = zero_rows(setup.guides, paths, parameters)  # AᴴD
        self.follow = zero_rows(setup.guides, paths, parameters)
        self.atoms = zero_rows(paths, setup.subcarriers)  # from here on for the waveguide at hand: A
        self.delay_gradient = np.zeros((paths, POSE_SIZE))
        self.shapes = zero_rows(parameters, setup.subcarriers)  # D
        self.error = zero_rows(slots, setup.subcarriers)  # the channel less the paths found so far
        self.correlation = zero_rows(paths)  # Aᴴ h, conjugated


@inline
def parameter_count(setup: Setup) -> int:
    """Of one slot."""
    return setup.axes + setup.slacks


@inline
def value_of(setup: Setup, fit: Fit, slot: int, parameter: int) -> float:
    return float(fit.pose[slot, parameter] if parameter < setup.axes else fit.slack[slot, parameter - setup.axes])
