"""The channel with its echoes: a Wiener filter under the echo model, and its error variance."""

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Rows, at, put, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.linalg import combine, dot, invert
from rx_pipeline.stages.echoes.likelihood import BLUR, DIRECT, EchoModel, fill_lags, place_paths
from rx_pipeline.stages.frame import Frame, message_var
from rx_pipeline.stages.setup import Setup, path_delay, steer

LANE = 0


class Wiener(Struct):
    precision: Rows  # the transposed inverse covariance of the noisy channel
    solved: Rows  # that inverse times the channel
    atom: Rows


def make_wiener(setup: Setup) -> Wiener:
    length = setup.subcarriers
    return Wiener(zero_rows(length, length), zero_rows(length), zero_rows(length))


@kernel
def filter_channel(wiener: Wiener, model: EchoModel, frame: Frame, user: int) -> None:
    """Sets the user's channel, its variance and the direct paths' gains, for the hypothesis in `LANE`."""
    setup, fixes, length, unexplained = frame.setup, frame.fixes, frame.setup.subcarriers, 0.0
    place_paths(model, setup)
    for guide in range(setup.guides):
        fill_lags(model, setup, guide)
        for row in range(length):
            for column in range(length):
                both = at(setup.occupied, row) * at(setup.occupied, column)
                put(wiener.precision[row], column, _covariance(model, column, row) * both + (1 if row == column else 0))
        invert(wiener.precision, length)
        combine(wiener.solved, frame.extrinsic.channel[user, guide], wiener.precision, length)
        for row in range(length):
            value = 0j
            for column in range(length):
                value += _covariance(model, row, column) * at(wiener.solved, column)
            put(fixes.channel[user, guide], row, value)
            unexplained += 1 - at(wiener.precision[row], row).real
        direct = at(model.level, DIRECT * WIDTH + LANE) + at(model.level, BLUR * WIDTH + LANE)
        for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
            steer(setup, wiener.atom, path_delay(setup, model.pose[LANE], antenna), setup.occupied)
            fixes.gain[user, antenna] = (
                dot(wiener.atom, wiener.solved) * direct * at(model.weight, antenna * WIDTH + LANE)
            )
    fixes.channel_var[user] = message_var(frame, user) * unexplained / (setup.guides * setup.used)


@inline
def _covariance(model: EchoModel, row: int, column: int) -> complex:
    lag = complex(at(model.lags, abs(row - column) * WIDTH + LANE))
    return lag if row >= column else lag.conjugate()
