"""The channel with its echoes: a Wiener filter under the echo model, and its error variance."""

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Rows, at, put, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.linalg import combine, dot, invert
from rx_pipeline.stages.echoes.likelihood import BLUR, DIRECT, EchoModel, fill_lags, place_paths
from rx_pipeline.stages.ep import message_var
from rx_pipeline.stages.frame import Frame
from rx_pipeline.stages.setup import Site, steer, trace


class Wiener(Struct):
    precision: Rows  # the transposed inverse covariance of the noisy channel
    solved: Rows  # that inverse times the channel
    atom: Rows


def make_wiener(site: Site) -> Wiener:
    length = site.subcarriers
    return Wiener(zero_rows(length, length), zero_rows(length), zero_rows(length))


@kernel
def filter_channel(wiener: Wiener, model: EchoModel, frame: Frame, user: int) -> None:
    """Sets the user's channel, its variance and the direct paths' gains, for the hypothesis in lane 0."""
    site, fixes, length, unexplained = frame.site, frame.fixes, frame.site.subcarriers, 0.0
    place_paths(model, site)
    for guide in range(site.guides):
        fill_lags(model, site, guide)
        for row in range(length):
            for column in range(length):
                both = at(site.occupied, row) * at(site.occupied, column)
                put(wiener.precision[row], column, _covariance(model, column, row) * both + (row == column))
        invert(wiener.precision, length)
        combine(wiener.solved, frame.extrinsic.channel[user, guide], wiener.precision, length)
        for row in range(length):
            value = 0j
            for column in range(length):
                value += _covariance(model, row, column) * at(wiener.solved, column)
            put(fixes.channel[user, guide], row, value)
            unexplained += 1 - at(wiener.precision[row], row).real
        direct = at(model.level, DIRECT * WIDTH) + at(model.level, BLUR * WIDTH)
        for antenna in range(site.first_antenna[guide], site.first_antenna[guide + 1]):
            steer(site, wiener.atom, trace(site, model.pose[0], antenna)[0], site.occupied)
            fixes.gain[user, antenna] = dot(wiener.atom, wiener.solved) * direct * at(model.weight, antenna * WIDTH)
    fixes.channel_var[user] = message_var(frame, user) * unexplained / (site.guides * site.used)


@inline
def _covariance(model: EchoModel, row: int, column: int) -> complex:
    lag = complex(at(model.lags, abs(row - column) * WIDTH))
    return lag if row >= column else lag.conjugate()
