"""The posterior's gradient and information by a `Fit`'s parameters, once the gains are known."""

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import at, conj, put
from rx_pipeline.locate.open.fit import Fit, parameter_count, value_of
from rx_pipeline.numerics.linalg import add_scaled, clear, combine, dot, invert
from rx_pipeline.paths import Setup, antenna_count


@inline
def _felt_count(setup: Setup, guide: int) -> int:
    """How many of a slot's parameters a waveguide feels: the pose's axes, and its own antennas' slacks."""
    return setup.axes + (antenna_count(setup, guide) if setup.slacks > 0 else 0)


@inline
def _felt(setup: Setup, guide: int, slot: int, index: int) -> int:
    """Where one of those stands among all parameters."""
    return slot * parameter_count(setup) + index + (0 if index < setup.axes else int(setup.first_antenna[guide]))


@inline
def differentiate(setup: Setup, fit: Fit, guide: int) -> None:
    count = antenna_count(setup, guide)
    for slot in range(len(fit.pose)):
        for index in range(_felt_count(setup, guide)):
            parameter = _felt(setup, guide, slot, index)
            shape = fit.shapes[parameter]
            clear(shape)
            if index < setup.axes:
                for path in range(slot * count, (slot + 1) * count):
                    add_scaled(shape, fit.atoms[path], fit.gain[guide, path] * fit.delay_gradient[path, index])
            else:
                path = slot * count + index - setup.axes
                add_scaled(shape, fit.atoms[path], fit.gain[guide, path])
            for b in range(len(shape)):
                shape[b] *= setup.slope[b]
            put(fit.gradient, parameter, at(fit.gradient, parameter) + 2 * dot(shape, fit.weighted[slot, guide]).real)


@kernel
def add_information(setup: Setup, fit: Fit, guide: int) -> None:
    slots, count, felt = len(fit.pose), antenna_count(setup, guide), _felt_count(setup, guide)
    cross, follow = fit.cross[guide], fit.follow[guide]
    for slot in range(slots):
        for other in range(slots):
            weight = fit.weight[slot, other]
            for index in range(felt):
                column = _felt(setup, guide, other, index)
                for path in range(slot * count, (slot + 1) * count):
                    put(cross[path], column, dot(fit.atoms[path], fit.shapes[column]) * weight)
                for row_index in range(index if slot == other else 0, felt if slot >= other else 0):
                    row = _felt(setup, guide, slot, row_index)
                    overlap = at(fit.shape_gram[row], column) + dot(fit.shapes[row], fit.shapes[column]) * weight
                    put(fit.shape_gram[row], column, overlap)
                    put(fit.shape_gram[column], row, overlap.conjugate())
    for path in range(slots * count):
        combine(follow[path], fit.gain_cov[guide, path], cross, slots * count)
    for slot in range(slots):
        for index in range(felt):
            row = _felt(setup, guide, slot, index)
            for path in range(slots * count):
                add_scaled(fit.absorbed[row], follow[path], at(cross[path], row).conjugate())


@inline
def add_priors(setup: Setup, fit: Fit) -> float:
    """Pulls heights and slacks towards zero. Returns their part of the misfit."""
    each, misfit = parameter_count(setup), 0.0
    for slot in range(len(fit.pose)):
        for parameter in range(setup.unknowns, each):
            value, row = value_of(setup, fit, slot, parameter), slot * each + parameter
            put(fit.gradient, row, at(fit.gradient, row) - setup.prior[parameter] * value)
            misfit += setup.prior[parameter] * value**2 / 2
    return misfit


@inline
def invert_information(setup: Setup, fit: Fit) -> None:
    for row in range(len(fit.cov)):
        for b in range(fit.cov.shape[1]):
            schur = fit.shape_gram[row, b] - fit.absorbed[row, b]
            fit.cov[row, b] = schur + conj(schur)
        ridge = setup.prior[row % parameter_count(setup)] + 1e-12 * at(fit.shape_gram[row], row).real
        put(fit.cov[row], row, at(fit.cov[row], row) + ridge)
    invert(fit.cov, len(fit.cov))
