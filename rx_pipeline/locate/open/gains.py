"""The path gains that fit best at a `Fit`'s poses, and what they leave."""

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import at, put
from rx_pipeline.locate.open.fit import Fit
from rx_pipeline.numerics.linalg import add_scaled, clear, dot, invert, power
from rx_pipeline.numerics.small import assign_values
from rx_pipeline.paths import Setup, antenna_count, steer, trace
from rx_pipeline.sounding import Soundings

GAIN_PRIOR = 10.0  # a gain's prior variance over the channel's power; it matters only where paths coincide


@inline
def project_gains(fit: Fit, latest: Soundings, first_user: int, guide: int) -> float:
    """Returns one waveguide's misfit, in noise variances."""
    _place_atoms(latest.setup, fit, guide)
    _invert_gram(fit, latest, first_user, guide)
    return _subtract_paths(fit, latest, first_user, guide)


@inline
def _place_atoms(setup: Setup, fit: Fit, guide: int) -> None:
    count = antenna_count(setup, guide)
    for slot in range(len(fit.pose)):
        for antenna in range(count):
            path, number = slot * count + antenna, setup.first_antenna[guide] + antenna
            delay = trace(setup, fit.pose[slot], number, fit.delay_gradient[path]) + fit.slack[slot, number]
            if fit.present[slot]:
                steer(setup, fit.atoms[path], delay + fit.late[guide], setup.occupied)
            else:
                clear(fit.atoms[path])


@inline
def _ridge(fit: Fit, latest: Soundings, first_user: int, slot: int) -> float:
    """A gain's prior precision."""
    rounding = 1e-13 * latest.setup.used * fit.weight[slot, slot].real
    return float(rounding + 1 / (GAIN_PRIOR * latest.power[first_user + slot] + latest.noise_var))


@kernel
def _invert_gram(fit: Fit, latest: Soundings, first_user: int, guide: int) -> None:
    count, gram, inverse = antenna_count(latest.setup, guide), fit.gram[guide], fit.gain_cov[guide]
    for slot in range(len(fit.pose)):
        for other in range(slot + 1):
            weight = fit.weight[slot, other]
            for row in range(slot * count, (slot + 1) * count):
                for column in range(other * count, min((other + 1) * count, row + 1)):
                    overlap = dot(fit.atoms[row], fit.atoms[column]) * weight
                    put(gram[row], column, overlap)
                    put(gram[column], row, overlap.conjugate())
    for slot in range(len(fit.pose)):
        ridge = _ridge(fit, latest, first_user, slot)
        for row in range(slot * count, (slot + 1) * count):
            assign_values(inverse[row], gram[row])
            put(inverse[row], row, at(gram[row], row) + ridge)
    invert(inverse, len(fit.pose) * count)


@kernel
def _weigh_errors(fit: Fit, guide: int) -> None:
    for slot in range(len(fit.pose)):
        clear(fit.weighted[slot, guide])
        for other in range(len(fit.pose)):
            add_scaled(fit.weighted[slot, guide], fit.error[other], fit.weight[slot, other])


@kernel
def _subtract_paths(fit: Fit, latest: Soundings, first_user: int, guide: int) -> float:
    """Solves for the gains, leaves the residual in `error` and `weighted`, and returns the misfit."""
    slots, count, misfit = len(fit.pose), antenna_count(latest.setup, guide), 0.0
    for slot in range(slots):
        assign_values(fit.error[slot], fit.channel[first_user + slot, guide])
    _weigh_errors(fit, guide)
    clear(fit.correlation)
    for slot in range(slots):
        for path in range(slot * count, (slot + 1) * count):
            put(fit.correlation, path, dot(fit.weighted[slot, guide], fit.atoms[path]))
    for slot in range(slots):
        ridge = _ridge(fit, latest, first_user, slot)
        for path in range(slot * count, (slot + 1) * count):
            fit.gain[guide, path] = gain = dot(fit.correlation, fit.gain_cov[guide, path])
            add_scaled(fit.error[slot], fit.atoms[path], -gain)
            misfit += ridge * power(gain)
    _weigh_errors(fit, guide)
    for slot in range(slots):
        weighted = fit.weighted[slot, guide]
        misfit += dot(fit.error[slot], weighted).real
        fit.leftover[slot] += dot(weighted, weighted).real / fit.weight[slot, slot].real
    return misfit
