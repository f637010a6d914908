"""The channel with its echoes: a Wiener filter under the echo model, and its error variance."""

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, Rows, at, in_lane, put, splat, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.echoes import likelihood
from rx_pipeline.locate.echoes.likelihood import BLUR, DIRECT, EARLY, EchoModel, fill_lags, guide_snr, place_paths
from rx_pipeline.numerics.linalg import combine, dot, power
from rx_pipeline.numerics.toeplitz import invert_toeplitz
from rx_pipeline.paths import Setup, steer
from rx_pipeline.sounding import Soundings, fitted_delay

LANE = 0  # any would do
LEVEL_M = 10.0  # most of an antenna's power comes with a shorter detour


class Wiener(Struct):
    def __init__(self, setup: Setup) -> None:
        length = setup.subcarriers
        self.precision = zero_rows(length, length)  # the transposed inverse covariance of the noisy channel
        self.solved = zero_rows(length)  # that inverse times the channel
        self.atom = zero_rows(length)


@kernel
def invert_covariance(model: EchoModel, setup: Setup, guide: int, snr: float, precision: Rows) -> None:
    """Of a waveguide's noisy channel, in noise variances, for the hypothesis whose paths have been placed."""
    fill_lags(model, setup, guide, snr)
    for lag in range(setup.subcarriers):
        model.band.column[lag] = in_lane(model.lags[lag], LANE)
    model.band.column[0] += 1
    invert_toeplitz(model.band, precision)


@kernel
def invert_echoes(model: EchoModel, shares: Array, latest: Soundings, user: int, pose: Array, precisions: Rows) -> None:
    """The same for all that is not a direct path, on each waveguide."""
    likelihood.suppose_room(model, shares)
    model.share[DIRECT] = splat(0j)
    likelihood.mix_spectra(model)
    likelihood.suppose_pose(model, pose)
    place_paths(model, latest, user)
    for guide in range(latest.setup.guides):
        invert_covariance(model, latest.setup, guide, guide_snr(latest, user, guide), precisions[guide])


@kernel
def filter_guide(wiener: Wiener, model: EchoModel, latest: Soundings, user: int, guide: int) -> None:
    """Fills the filter for one waveguide."""
    invert_covariance(model, latest.setup, guide, guide_snr(latest, user, guide), wiener.precision)
    combine(wiener.solved, latest.message[user, guide], wiener.precision, latest.setup.subcarriers)


@kernel
def filter_channel(wiener: Wiener, model: EchoModel, latest: Soundings, user: int) -> float:
    """Sets the channel, its variance and the direct paths' gains at the user's fix. Returns the whitened energy."""
    setup, fixes, unexplained, whitened = latest.setup, latest.fixes, 0.0, 0.0
    likelihood.suppose_pose(model, fixes.pose[user])
    place_paths(model, latest, user)
    for guide in range(setup.guides):
        filter_guide(wiener, model, latest, user, guide)
        heard, channel = latest.message[user, guide], fixes.channel[user, guide]
        whitened += dot(heard, wiener.solved).real
        for b in range(len(channel)):
            channel[b] = heard[b] - wiener.solved[b]
        for row in range(setup.subcarriers):
            if at(setup.occupied, row).real > 0:
                unexplained += 1 - at(wiener.precision[row], row).real
            else:
                put(channel, row, _interpolate(wiener, model, row))
        direct = in_lane(model.share[DIRECT] + model.share[BLUR], LANE) * guide_snr(latest, user, guide)
        for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
            steer(setup, wiener.atom, fitted_delay(latest, user, antenna), setup.occupied)
            fixes.gain[user, antenna] = (
                dot(wiener.atom, wiener.solved) * direct * in_lane(model.weight[EARLY, antenna], LANE)
            )
            if setup.blend < 1:
                fixes.level[user, antenna] = _heard_level(wiener, latest, user, guide, antenna)
    fixes.channel_var[user] = latest.message_var[user] * unexplained / (setup.guides * setup.used)
    return float(whitened / latest.message_var[user])


@inline
def _heard_level(wiener: Wiener, latest: Soundings, user: int, guide: int, antenna: int) -> float:
    """Behind a wall, an antenna hears far less than its distance says."""
    setup, level = latest.setup, latest.message_var[user]
    for later in range(-1, int(LEVEL_M * setup.samples_per_m)):
        steer(setup, wiener.atom, fitted_delay(latest, user, antenna) + later, setup.occupied)
        level += power(dot(wiener.atom, latest.message[user, guide]))
    return float(level)


@inline
def _interpolate(wiener: Wiener, model: EchoModel, row: int) -> complex:
    """The channel on a null subcarrier."""
    value = 0j
    for column in range(len(model.band.column)):
        lag = model.band.column[abs(row - column)]
        if column != row:
            value += (lag if row > column else lag.conjugate()) * at(wiener.solved, column)
    return value
