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
from rx_pipeline.stages.frame import Observation
from rx_pipeline.stages.setup import POSE_SIZE, Setup


class Fit(Struct):
    seen: Observation
    pose: Array  # (slots, POSE_SIZE): the start, and the result
    slack: Array  # (slots, antennas): each path's delay beyond the pose's
    present: Array  # (slots,): a slot that is not has no paths
    step: Rows  # (parameters,)
    gradient: Rows
    absorbed: Rows  # (parameters, parameters): DᴴA · follow, the part of a pose's effect that the gains can imitate
    cov: Rows  # the information's inverse
    shape_gram: Rows  # DᴴD
    leftover: Array  # (slots,): the energy of `weighted`, in noise variances
    weighted: Rows  # (slots, guides, subcarriers): the residual in each user's matched filter
    gain: Array  # from here on for each waveguide: (guides, paths)
    gram: Rows  # AᴴA
    gain_cov: Rows  # its inverse
    cross: Rows  # AᴴD
    follow: Rows
    atoms: Rows  # from here on for the waveguide at hand: A
    delay_gradient: Array  # (paths, POSE_SIZE)
    shapes: Rows  # D
    error: Rows  # (slots, subcarriers): the channel less the paths found so far
    correlation: Rows  # Aᴴ h, conjugated


def make_fit(setup: Setup, seen: Observation, slots: int) -> Fit:
    paths, parameters = slots * setup.most_antennas, slots * (setup.axes + setup.slacks)
    return Fit(
        seen=seen,
        pose=np.zeros((slots, POSE_SIZE)),
        slack=np.zeros((slots, setup.antennas)),
        present=np.ones(slots, np.bool_),
        step=zero_rows(parameters),
        gradient=zero_rows(parameters),
        absorbed=zero_rows(parameters, parameters),
        cov=zero_rows(parameters, parameters),
        shape_gram=zero_rows(parameters, parameters),
        leftover=np.zeros(slots),
        gain=np.zeros((setup.guides, paths), complex),
        gram=zero_rows(setup.guides, paths, paths),
        gain_cov=zero_rows(setup.guides, paths, paths),
        cross=zero_rows(setup.guides, paths, parameters),
        follow=zero_rows(setup.guides, paths, parameters),
        atoms=zero_rows(paths, setup.subcarriers),
        delay_gradient=np.zeros((paths, POSE_SIZE)),
        shapes=zero_rows(parameters, setup.subcarriers),
        error=zero_rows(slots, setup.subcarriers),
        weighted=zero_rows(slots, setup.guides, setup.subcarriers),
        correlation=zero_rows(paths),
    )


@inline
def parameter_count(setup: Setup) -> int:
    """Of one slot."""
    return setup.axes + setup.slacks


@inline
def value_of(setup: Setup, fit: Fit, slot: int, parameter: int) -> float:
    return float(fit.pose[slot, parameter] if parameter < setup.axes else fit.slack[slot, parameter - setup.axes])
