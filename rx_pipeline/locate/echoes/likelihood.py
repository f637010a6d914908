"""A channel with echoes as a Gaussian process, and its likelihood for eight hypotheses at once.

A waveguide's measured power is shared among its antennas: by their distances, or in a band that is wide enough to
tell, by what each has been heard with. Each antenna's is spread over delay by the *room's shares*: the direct path, a
*blur* around it (nearby scatterers, an imperfect radio), the bounce off the floor at z = 0, and three tails of later
echoes. *Reverberation* longer than a symbol wraps round and is flat. The covariance over subcarriers is then Toeplitz,
so Levinson's recursion gives the likelihood in L² steps.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import (
    WIDTH,
    Array,
    Block,
    Rows,
    at,
    conj,
    in_lane,
    logarithm,
    phasor,
    put,
    raised,
    reciprocal,
    root,
    scaled,
    splat,
    zero_rows,
)
from rx_pipeline.jit.struct import Struct
from rx_pipeline.model.geometry import LIGHT_M_S, Geometry
from rx_pipeline.numerics.linalg import clear, eliminate, energy
from rx_pipeline.numerics.toeplitz import Toeplitz, keep_only
from rx_pipeline.paths import (
    BY_FLOOR,
    HEIGHT,
    MOST_COVERED,
    POSE_SIZE,
    STRAIGHT,
    TIME,
    Setup,
    X,
    Y,
    Z,
    copy_pose,
)
from rx_pipeline.sounding import Soundings

DIRECT, BLUR, NEAR, MIDDLE, FAR, FLOOR, REVERBERATION, SHARES = range(8)
BLUR_M = 0.7
LATE_M = 10.0  # the later tails' paths are this much longer, so they fade less with distance
EARLY, LATE = range(2)  # what follows the direct path closely, and the tails from `MIDDLE` on
LEAST_SNR = 0.1  # a waveguide with less is taken to have this much, which tells nothing
LOG_EVERY = 16  # steps; the product of more variances could overflow


class EchoModel(Struct):
    def __init__(self, geometry: Geometry) -> None:
        antennas, length = len(geometry.antenna_m), len(geometry.band.occupied)
        self.band = band = Toeplitz(geometry.band.occupied, min(length // 2, MOST_COVERED))
        per_m = math.tau * np.arange(length) / length * geometry.samples_per_m
        tails = [(1 + 1j * per_m * mean_m / order) ** -order for order, mean_m in tail_shapes(geometry.blend)]
        spectra = np.array([np.ones(length), 1 / (1 + (per_m * BLUR_M) ** 2 / 2), *tails])
        self.pose = np.zeros((WIDTH, POSE_SIZE))  # the input
        self.late = np.zeros(len(geometry.first_antenna) - 1)  # a supposed step in each waveguide's delay
        # From here on one block an entry, with hypotheses across the lanes: the input.
        self.share = zero_rows(SHARES * WIDTH)
        self.axes = zero_rows(POSE_SIZE * WIDTH)  # the poses again
        # The output. With the energy it is the *cost*, the negative log likelihood.
        self.log_determinant = np.zeros(WIDTH)
        self.energy = np.zeros(WIDTH)  # of the whitened channel
        # (FLOOR, subcarriers): the Fourier transform of each spread that follows the direct path.
        self.spectra = spectra * np.exp(-(per_m**2) * _path_var_m2(geometry) / 2)
        # Makes the two weights equal at a typical distance.
        self.late_gain = (1 + LATE_M / geometry.typical_range_m()) ** 2
        self.guide_power = np.maximum(geometry.guide_gain**2, 1e-100)  # (antennas,)
        self.spectrum = zero_rows(2, length * WIDTH)  # the spectra, weighted by the shares
        self.weight = zero_rows(2, antennas * WIDTH)  # each one's part of its waveguide's power
        self.turn = zero_rows(2, antennas * WIDTH)  # the phase from subcarrier to subcarrier
        # The covariance's first column without the noise, and a zero that the last step reads.
        self.lags = zero_rows((length + 1) * WIDTH)
        self.heard = np.zeros(length, complex)  # one waveguide's channel
        self.predictor = zero_rows(length * WIDTH)
        self.whitened = zero_rows((len(band.holes) + 1) * WIDTH)  # the holes' unit vectors, then the channel
        self.gram = zero_rows(len(band.holes) + 1, (len(band.holes) + 1) * WIDTH)


def tail_shapes(blend: float) -> list[tuple[float, float]]:
    """The order and the mean, in metres, of each tail's gamma-distributed detours. Together they fit a room's decay.

    The first is kept clear of the direct path only where the band could not tell the two apart.
    """
    return [(1 + blend**2, 4.0), (4, 10.0), (3, 22.0)]


def _path_var_m2(geometry: Geometry) -> float:
    """How uncertain a typical path's length is for want of the user's height and the antenna's place."""
    by_height = geometry.delay_gradient_s_m(geometry.grid_m((8, 8)))[..., Z] * LIGHT_M_S
    return float(np.mean((by_height * geometry.scenario.area.user_height_sd_m) ** 2 + geometry.survey_sd_m**2))


@inline
def suppose_room(model: EchoModel, shares: Array) -> None:
    """Puts these shares in every lane."""
    for kind in range(SHARES):
        model.share[kind] = splat(complex(shares[kind]))
    mix_spectra(model)


@kernel
def mix_spectra(model: EchoModel) -> None:
    """Must follow any change of `model.share`."""
    clear(model.spectrum[EARLY])
    clear(model.spectrum[LATE])
    for kind in range(len(model.spectra)):
        spectrum = model.spectrum[EARLY if kind < MIDDLE else LATE]
        for lag in range(len(spectrum)):
            spectrum[lag] += model.share[kind] * model.spectra[kind, lag]


@inline
def suppose_pose(model: EchoModel, pose: Array) -> None:
    for lane in range(WIDTH):
        copy_pose(model.pose[lane], pose)


@inline
def guide_snr(latest: Soundings, user: int, guide: int) -> float:
    """Measuring this for each waveguide makes the model blind to the radio's gains."""
    heard = energy(latest.message[user, guide]) / (latest.setup.used * latest.message_var[user])
    return max(heard - 1, LEAST_SNR)


@kernel
def weigh_poses(model: EchoModel, latest: Soundings, user: int, poses: Array, costs: Array) -> None:
    """The costs of whole blocks of poses."""
    for first in range(0, len(poses), WIDTH):
        for lane in range(WIDTH):
            copy_pose(model.pose[lane], poses[first + lane])
        weigh_hypotheses(model, latest, user)
        for lane in range(WIDTH):
            costs[first + lane] = model.log_determinant[lane] + model.energy[lane]


@kernel
def weigh_hypotheses(model: EchoModel, latest: Soundings, user: int) -> None:
    place_paths(model, latest, user)
    holes = model.band.hole_count
    log_determinant = whitened = splat(0j)
    for guide in range(latest.setup.guides):
        fill_lags(model, latest.setup, guide, guide_snr(latest, user, guide))
        log_determinant += _whiten(model, latest.message[user, guide])
        eliminate(model.gram, holes + 1)  # a null subcarrier's value is unknown: integrate it out
        whitened += model.gram[holes, holes]
        for hole in range(holes):
            log_determinant += logarithm(model.gram[hole, hole])
    for lane in range(WIDTH):
        model.log_determinant[lane] = in_lane(log_determinant, lane).real
        model.energy[lane] = in_lane(whitened, lane).real / latest.message_var[user]


@kernel
def place_paths(model: EchoModel, latest: Soundings, user: int) -> None:
    setup = latest.setup
    keep_only(model.band, setup.occupied)
    for lane in range(WIDTH):
        for axis in range(POSE_SIZE):
            put(model.axes, axis * WIDTH + lane, complex(model.pose[lane, axis]))
    for guide in range(setup.guides):
        summed = splat(0j)
        for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
            _place_path(model, setup, antenna, latest.fixes.level[user, antenna], model.late[guide])
            summed += (model.weight[EARLY, antenna] + model.weight[LATE, antenna]) * 0.5
        for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
            model.weight[EARLY, antenna] = scaled(model.weight[EARLY, antenna], reciprocal(summed))
            model.weight[LATE, antenna] = scaled(model.weight[LATE, antenna], reciprocal(summed))


@inline
def _place_path(model: EchoModel, setup: Setup, antenna: int, level: float, late: float) -> None:
    """`paths.ray_m` and `paths.delay_after`, for all lanes at once."""
    axes, spot_m, power = model.axes, setup.antenna_m[antenna], model.guide_power[antenna]
    east, north = axes[X] - spot_m[X], axes[Y] - spot_m[Y]
    level_m2, rate = scaled(east, east) + scaled(north, north) + 1e-12, -math.tau / setup.subcarriers
    for bounces in BY_FLOOR, STRAIGHT:
        up = axes[HEIGHT] * (1.0 - 2 * bounces) - (2 * bounces * setup.user_height_m + spot_m[Z])
        air_m = root(level_m2 + scaled(up, up))
        delay = air_m * setup.samples_per_m + axes[TIME] + (setup.guide_delay[antenna] + late)
        model.turn[bounces, antenna] = phasor(scaled(splat(complex(0, rate)), delay))
    for kind in EARLY, LATE:
        length_m = air_m + LATE_M * kind
        weight = reciprocal(scaled(length_m, length_m)) * (power * (model.late_gain if kind == LATE else 1.0))
        model.weight[kind, antenna] = raised(weight * (1 / level), setup.blend) * level if setup.blend < 1 else weight


@kernel
def fill_lags(model: EchoModel, setup: Setup, guide: int, snr: float) -> None:
    """The Fourier transform of the power over delay, in noise variances."""
    lags, spectrum = model.lags, model.spectrum
    clear(lags)
    for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
        early, late = model.weight[EARLY, antenna] * snr, model.weight[LATE, antenna] * snr
        turn, floor = splat(1 + 0j), early * model.share[FLOOR]
        straight, by_floor = model.turn[STRAIGHT, antenna], model.turn[BY_FLOOR, antenna]
        for lag in range(setup.subcarriers):
            lags[lag] += floor + turn * (scaled(spectrum[EARLY, lag], early) + scaled(spectrum[LATE, lag], late))
            turn *= straight
            floor *= by_floor
    lags[0] += model.share[REVERBERATION] * snr


@inline
def _whiten(model: EchoModel, channel: Rows) -> Block:
    """Returns the log determinant, and leaves the whitened vectors' Gram matrix in `gram`."""
    band, predictor, whitened, holes = model.band, model.predictor, model.whitened, model.band.hole_count
    variance, log_determinant = model.lags[0] + 1.0, splat(0j)
    predictor[0] = product = splat(1 + 0j)
    for row in range(holes + 1):
        clear(model.gram[row, : row + 1])
    for index in range(len(model.heard)):
        model.heard[index] = at(channel, index)
    for order in range(band.length):
        error, mismatch = splat(model.heard[band.first + order]), model.lags[order + 1]  # the first tap is one
        for tap in range(1, order + 1):
            error += predictor[tap] * model.heard[band.first + order - tap]
            mismatch += predictor[tap] * model.lags[order + 1 - tap]
        whitened[holes] = error
        for hole in range(holes):
            whitened[hole] = predictor[order - band.holes[hole]] if order >= band.holes[hole] else splat(0j)
        precision = reciprocal(variance)
        for row in range(holes + 1):
            for column in range(row + 1):
                model.gram[row, column] += scaled(conj(whitened[row]) * whitened[column], precision)
        product = scaled(product, variance)
        if order % LOG_EVERY == LOG_EVERY - 1 or order + 1 == band.length:
            log_determinant, product = log_determinant + logarithm(product), splat(1 + 0j)
        if order + 1 < band.length:
            reflection = scaled(mismatch, precision)
            variance -= conj(mismatch) * reflection
            _extend(predictor, order + 1, reflection)
    return log_determinant


@inline
def _extend(predictor: Rows, order: int, reflection: Rows) -> None:
    predictor[order] = opposite = reflection * -1.0
    for tap in range(1, order // 2 + 1):
        early, late = predictor[tap], predictor[order - tap]
        predictor[tap] = early + opposite * conj(late)
        predictor[order - tap] = late + opposite * conj(early)
