"""The likelihood's gradient and Fisher information by a `Fit`'s poses, once the gains are known."""

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import at, conj, put
from rx_pipeline.numerics.linalg import add_scaled, clear, combine, dot, invert
from rx_pipeline.stages.locate.fit import Fit
from rx_pipeline.stages.setup import Setup, antenna_count, prior_information


@inline
def differentiate(setup: Setup, fit: Fit, guide: int) -> None:
    count = antenna_count(setup, guide)
    for slot in range(len(fit.pose)):
        for axis in range(setup.unknowns):
            parameter = slot * setup.unknowns + axis
            shape = fit.shapes[parameter]
            clear(shape)
            for path in range(slot * count, (slot + 1) * count):
                add_scaled(shape, fit.atoms[path], fit.gain[guide, path] * fit.delay_gradient[path, axis])
            for b in range(len(shape)):
                shape[b] *= setup.slope[b]
            put(fit.gradient, parameter, at(fit.gradient, parameter) + 2 * dot(shape, fit.weighted[slot, guide]).real)


@kernel
def add_information(setup: Setup, fit: Fit, first_user: int, guide: int) -> None:
    slots, count, each = len(fit.pose), antenna_count(setup, guide), setup.unknowns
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
            add_scaled(fit.absorbed[row], follow[path], at(cross[path], row).conjugate())


@inline
def invert_information(setup: Setup, fit: Fit) -> None:
    for row in range(len(fit.cov)):
        for b in range(fit.cov.shape[1]):
            schur = fit.shape_gram[row, b] - fit.absorbed[row, b]
            fit.cov[row, b] = schur + conj(schur)
        ridge = prior_information(setup, row % setup.unknowns) + 1e-12 * at(fit.shape_gram[row], row).real
        put(fit.cov[row], row, at(fit.cov[row], row) + ridge)
    invert(fit.cov, len(fit.cov))
