"""Maximum-likelihood poses: Gauss-Newton steps against the channel, with the path gains projected out.

One `Fit` serves a fixed number of consecutive users, its *slots*: one, or all where pilots correlate.
With A the steering vectors, D the channel's derivatives by the poses, and inner products weighted
across users, each waveguide gives

    gains = (AᴴA)⁻¹ Aᴴ h        follow = (AᴴA)⁻¹ AᴴD        information = 2 Re(DᴴD − DᴴA · follow)

so the matrix that gives the step also gives the covariance.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, Rows, at, conj, put, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.linalg import add_scaled, clear, combine, copy, dot, invert, power
from rx_pipeline.stages.frame import Frame, Observation
from rx_pipeline.stages.locate.trilateration import prior_information
from rx_pipeline.stages.setup import Site, antenna_count, steer, trace

MOST_STEPS = 15
LONGEST_STEP = 0.35  # samples
GAIN_PRIOR = 10.0  # a gain's prior variance over the channel's power; it matters only where paths coincide


class Fit(Struct):
    seen: Observation
    pose: Array  # (slots, 3): the start, and the result
    present: Array  # (slots,): a slot that is not has no paths
    step: Rows  # (parameters,)
    gradient: Rows
    cov: Rows  # (parameters, parameters): the information while it is summed, then its inverse
    shape_gram: Rows  # DᴴD
    leftover: Array  # (slots,): the energy of `weighted`, in noise variances
    weighted: Rows  # (slots, guides, subcarriers): the residual in each user's matched filter
    gain: Array  # from here on for each waveguide: (guides, paths)
    gram: Rows  # AᴴA
    gain_cov: Rows  # its inverse
    cross: Rows  # AᴴD
    follow: Rows
    atoms: Rows  # from here on scratch: A
    delay_gradient: Array
    shapes: Rows  # D
    error: Rows
    correlation: Rows


def make_fit(site: Site, seen: Observation, slots: int) -> Fit:
    paths, parameters = slots * site.most_antennas, slots * site.unknowns
    return Fit(
        seen=seen,
        pose=np.zeros((slots, 3)),
        present=np.ones(slots, np.bool_),
        step=zero_rows(parameters),
        gradient=zero_rows(parameters),
        cov=zero_rows(parameters, parameters),
        shape_gram=zero_rows(parameters, parameters),
        leftover=np.zeros(slots),
        gain=np.zeros((site.guides, paths), complex),
        gram=zero_rows(site.guides, paths, paths),
        gain_cov=zero_rows(site.guides, paths, paths),
        cross=zero_rows(site.guides, paths, parameters),
        follow=zero_rows(site.guides, paths, parameters),
        atoms=zero_rows(paths, site.subcarriers),
        delay_gradient=np.ones((paths, 3)),
        shapes=zero_rows(parameters, site.subcarriers),
        error=zero_rows(slots, site.subcarriers),
        weighted=zero_rows(slots, site.guides, site.subcarriers),
        correlation=zero_rows(paths),
    )


@kernel
def refine(fit: Fit, frame: Frame, first_user: int) -> float:
    """Moves `fit.pose` to the nearest maximum of the likelihood. Returns the misfit in noise variances."""
    site, best, length = frame.site, np.inf, 0.0
    for steps_left in range(MOST_STEPS, -1, -1):
        misfit = _evaluate(fit, frame, first_user)
        if misfit > best and steps_left and length > 1e-3:  # overshot: go half of the way back
            _scale_step(fit, 0.5)
            _move(site, fit, -1.0)
            length /= 2
            continue
        best = misfit
        gain, length = _plan_step(site, fit)
        # A step's own error is about its length in samples times itself. When that is far below
        # the noise, the step needs no second look.
        if length < 0.05 and 2 * gain * length**2 < 1e-2:
            _move(site, fit, 1.0)
            return max(misfit - gain, 0.0)
        if not steps_left or not gain > 1e-3 * misfit:
            break
        _scale_step(fit, min(1.0, LONGEST_STEP / length))
        _move(site, fit, 1.0)
    clear(fit.step)
    return best


@inline
def _scale_step(fit: Fit, factor: float) -> None:
    for b in range(len(fit.step)):
        fit.step[b] *= factor


@inline
def _move(site: Site, fit: Fit, direction: float) -> None:
    for slot in range(len(fit.pose)):
        for axis in range(site.unknowns):
            fit.pose[slot, axis] += direction * at(fit.step, slot * site.unknowns + axis).real


@inline
def _plan_step(site: Site, fit: Fit) -> tuple[float, float]:
    """Solves the normal equations. Returns the misfit that the step should remove, and its length."""
    combine(fit.step, fit.gradient, fit.cov, len(fit.cov))
    longest = 0.0
    for slot in range(len(fit.pose)):
        squared = 0.0
        for axis in range(site.unknowns):
            squared += power(at(fit.step, slot * site.unknowns + axis)) * (site.samples_per_m**2 if axis < 2 else 1)
        longest = max(longest, squared)
    return dot(fit.step, fit.gradient).real / 2, math.sqrt(longest)


@kernel
def _evaluate(fit: Fit, frame: Frame, first_user: int) -> float:
    """The misfit at `fit.pose`, with the best gains, the gradient and the covariance there."""
    site, misfit = frame.site, 0.0
    clear(fit.gradient)
    for row in range(len(fit.cov)):
        clear(fit.cov[row])
        clear(fit.shape_gram[row])
    for slot in range(len(fit.pose)):
        fit.leftover[slot] = 0
    for guide in range(site.guides):
        _place_atoms(site, fit, guide)
        _invert_gram(fit, frame, first_user, guide)
        misfit += _subtract_paths(fit, frame, first_user, guide)
        _differentiate(site, fit, guide)
        _add_information(site, fit, first_user, guide)
    for row in range(len(fit.cov)):
        for b in range(fit.cov.shape[1]):
            schur = fit.cov[row, b] + fit.shape_gram[row, b]
            fit.cov[row, b] = schur + conj(schur)
        ridge = prior_information(site, row % site.unknowns) + 1e-12 * at(fit.shape_gram[row], row).real
        put(fit.cov[row], row, at(fit.cov[row], row) + ridge)
    invert(fit.cov, len(fit.cov))
    return misfit


@inline
def _place_atoms(site: Site, fit: Fit, guide: int) -> None:
    count = antenna_count(site, guide)
    for slot in range(len(fit.pose)):
        for antenna in range(count):
            path = slot * count + antenna
            delay, by_x, by_y = trace(site, fit.pose[slot], site.first_antenna[guide] + antenna)
            fit.delay_gradient[path, 0], fit.delay_gradient[path, 1] = by_x, by_y
            if fit.present[slot]:
                steer(site, fit.atoms[path], delay, site.occupied)
            else:
                clear(fit.atoms[path])


@inline
def _ridge(fit: Fit, frame: Frame, user: int) -> float:
    """A gain's prior precision."""
    rounding = 1e-13 * frame.site.used * fit.seen.weight[user, user].real
    return float(rounding + 1 / (GAIN_PRIOR * frame.power[user] + frame.noise_var[0]))


@kernel
def _invert_gram(fit: Fit, frame: Frame, first_user: int, guide: int) -> None:
    count, gram, inverse = antenna_count(frame.site, guide), fit.gram[guide], fit.gain_cov[guide]
    for slot in range(len(fit.pose)):
        for other in range(slot + 1):
            weight = fit.seen.weight[first_user + slot, first_user + other]
            for row in range(slot * count, (slot + 1) * count):
                for column in range(other * count, min((other + 1) * count, row + 1)):
                    overlap = dot(fit.atoms[row], fit.atoms[column]) * weight
                    put(gram[row], column, overlap)
                    put(gram[column], row, overlap.conjugate())
    for slot in range(len(fit.pose)):
        ridge = _ridge(fit, frame, first_user + slot)
        for row in range(slot * count, (slot + 1) * count):
            copy(inverse[row], gram[row])
            put(inverse[row], row, at(gram[row], row) + ridge)
    invert(inverse, len(fit.pose) * count)


@kernel
def _weigh_errors(fit: Fit, first_user: int, guide: int) -> None:
    for slot in range(len(fit.pose)):
        clear(fit.weighted[slot, guide])
        for other in range(len(fit.pose)):
            weight = fit.seen.weight[first_user + slot, first_user + other]
            add_scaled(fit.weighted[slot, guide], fit.error[other], weight)


@kernel
def _subtract_paths(fit: Fit, frame: Frame, first_user: int, guide: int) -> float:
    """Solves for the gains, leaves the residual in `error` and `weighted`, and returns the misfit."""
    slots, count, misfit = len(fit.pose), antenna_count(frame.site, guide), 0.0
    for slot in range(slots):
        copy(fit.error[slot], fit.seen.channel[first_user + slot, guide])
    _weigh_errors(fit, first_user, guide)
    clear(fit.correlation)
    for slot in range(slots):
        for path in range(slot * count, (slot + 1) * count):
            put(fit.correlation, path, dot(fit.weighted[slot, guide], fit.atoms[path]))
    for slot in range(slots):
        ridge = _ridge(fit, frame, first_user + slot)
        for path in range(slot * count, (slot + 1) * count):
            fit.gain[guide, path] = gain = dot(fit.correlation, fit.gain_cov[guide, path])
            add_scaled(fit.error[slot], fit.atoms[path], -gain)
            misfit += ridge * power(gain)
    _weigh_errors(fit, first_user, guide)
    for slot in range(slots):
        weighted, user = fit.weighted[slot, guide], first_user + slot
        misfit += dot(fit.error[slot], weighted).real
        fit.leftover[slot] += dot(weighted, weighted).real / fit.seen.weight[user, user].real
    return misfit


@inline
def _differentiate(site: Site, fit: Fit, guide: int) -> None:
    count = antenna_count(site, guide)
    for slot in range(len(fit.pose)):
        for axis in range(site.unknowns):
            parameter = slot * site.unknowns + axis
            shape = fit.shapes[parameter]
            clear(shape)
            for path in range(slot * count, (slot + 1) * count):
                add_scaled(shape, fit.atoms[path], fit.gain[guide, path] * fit.delay_gradient[path, axis])
            for b in range(len(shape)):
                shape[b] *= site.slope[b]
            put(fit.gradient, parameter, at(fit.gradient, parameter) + 2 * dot(shape, fit.weighted[slot, guide]).real)


@kernel
def _add_information(site: Site, fit: Fit, first_user: int, guide: int) -> None:
    slots, count, each = len(fit.pose), antenna_count(site, guide), site.unknowns
    cross, follow = fit.cross[guide], fit.follow[guide]
    for slot in range(slots):
        for other in range(slots):
            weight = fit.seen.weight[first_user + slot, first_user + other]
            for column in range(other * each, (other + 1) * each):
                for path in range(slot * count, (slot + 1) * count):
                    put(cross[path], column, dot(fit.atoms[path], fit.shapes[column]) * weight)
                for row in range(max(slot * each, column), (slot + 1) * each):
                    overlap = at(fit.shape_gram[row], column) + dot(fit.shapes[row], fit.shapes[column]) * weight
                    put(fit.shape_gram[row], column, overlap)
                    put(fit.shape_gram[column], row, overlap.conjugate())
    for path in range(slots * count):
        combine(follow[path], fit.gain_cov[guide, path], cross, slots * count)
    for row in range(slots * each):
        for path in range(slots * count):
            add_scaled(fit.cov[row], follow[path], -at(cross[path], row).conjugate())
