"""A scenario as the kernels see it, and the one path model that they share."""

import math

import numpy as np
from scipy.special import fdtri

from rx_pipeline.jit.compile import inline
from rx_pipeline.jit.lanes import WIDTH, Array, Rows, at, phasor, to_rows
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.model.geometry import Geometry

# A *pose* is a user's x and y, its time offset in samples, and its height above the nominal one.
X, Y, TIME, HEIGHT, POSE_SIZE = range(5)
Z = 2  # of an antenna
XX, XY, YY = range(3)  # the entries of a covariance in the plane
LEAST, MOST = range(2)
STRAIGHT, BY_FLOOR = range(2)  # the number of bounces

FALSE_ALARM = 1e-5  # chance that noise alone fails a residual check, or passes for a user
KNOWN = 1e16  # the prior precision of what may not move
MOST_COVERED = 64  # subcarriers, and half of all: the echo model's cost grows with the square of those left out
USUAL_SURVEY_M = 0.003  # an antenna's error unless stated, as far as tracks are concerned
EMPTY_LEVEL = 0.98  # a channel weaker than this share of pure-noise channels is not searched


class Limits(Struct):
    """Thresholds on energies, in units of the estimated noise variance."""

    def __init__(self, values: int, antennas: int, unknowns: int, users: int, noise_dimensions: int) -> None:
        def limit(dimensions: int, level: float = 1 - FALSE_ALARM) -> float:
            """The F distribution allows for the error of the noise estimate."""
            return float(dimensions * fdtri(2 * dimensions, 2 * noise_dimensions, level))

        self.empty = limit(values, EMPTY_LEVEL)  # of one user's channel
        self.presence = limit(antennas + 2 * unknowns)  # captured by its paths; a free unknown is worth two gains
        self.misfit = limit(values - antennas)  # left in it
        self.joint_misfit = limit(users * values)  # left in all users' channels
        self.noise_ratio = limit(noise_dimensions) / noise_dimensions  # of two noise estimates


class Setup(Struct):
    """All that the kernels know before the first sounding. Delays count in the samples of the geometry's band."""

    used: int = variable(0)  # it counts `occupied`, which lacks what another transmitter covers in this sounding

    def __init__(self, geometry: Geometry, noise_dimensions: int, offset_range: int) -> None:
        scenario, numbers, occupied = geometry.scenario, geometry.band.numbers, geometry.band.occupied
        self.guides, self.antennas = len(scenario.waveguides), len(geometry.antenna_m)
        self.first_antenna = geometry.first_antenna.astype(np.int64)  # of each waveguide, and one past the last
        self.most_antennas = int(np.diff(geometry.first_antenna).max())  # on one waveguide
        self.user_height_m = scenario.area.user_height_m
        self.antenna_m = geometry.antenna_m - [0, 0, self.user_height_m]
        level = np.ptp(self.antenna_m[:, Z]) == 0  # then a user above the antennas has the delays of one below
        self.mirror_height_m = float(self.antenna_m[0, Z] * level)
        self.guide_delay = geometry.guide_delay_s * geometry.band.width_hz
        self.samples_per_m = geometry.samples_per_m
        self.area_m = np.ascontiguousarray(geometry.area_m)  # [LEAST, MOST] by [X, Y]

        shortest, longest = geometry.delay_range_samples()
        self.offset_range = offset_range  # time offsets that a search tries, either way
        self.earliest = math.floor(shortest) - 1 - offset_range  # the delays that a search tries start here
        self.span = math.ceil(longest) + 2 + offset_range - self.earliest

        self.subcarriers, self.sent = len(numbers), occupied.copy()
        self.used = self.sent_count = int(occupied.sum())
        self.occupied, self.whole_band = to_rows(occupied), to_rows(np.ones(len(numbers)))
        self.centre = numbers[occupied].mean()  # counting from here decouples a path's gain from its delay
        slope = -2j * np.pi * (numbers - self.centre) / len(numbers)
        self.slope = to_rows(slope)  # ∂ log(steering vector) / ∂ delay
        self.mean_square_slope = np.mean(np.abs(slope[occupied]) ** 2)

        self.blend = geometry.blend
        self.height_var_m2 = scenario.area.user_height_sd_m**2
        self.survey_var = (geometry.survey_sd_m * geometry.samples_per_m) ** 2  # of each delay
        self.usual_survey_var = float(self.survey_var.mean()) or (USUAL_SURVEY_M * self.samples_per_m) ** 2
        self.unknowns = 3 if scenario.fits_time_offset else 2  # a pose's axes that have no prior
        self.axes = POSE_SIZE if self.height_var_m2 > 0 else self.unknowns  # those that are fitted
        self.slacks = self.antennas if self.survey_var.any() else 0  # paths whose delay may differ from the pose's
        per_unit = np.where(np.arange(POSE_SIZE) == TIME, 1.0, geometry.samples_per_m)
        prior = (per_unit / self.span) ** 2  # lying within the delay window keeps a degenerate geometry invertible
        prior[self.unknowns :], prior[HEIGHT] = KNOWN, 1 / (self.height_var_m2 + 1 / KNOWN)
        # The precisions and the samples in a unit, of the axes and then of the slacks.
        self.prior = np.append(prior[: self.axes], 1 / (self.survey_var[: self.slacks] + 1 / KNOWN))
        self.samples_per_unit = np.append(per_unit[: self.axes], np.ones(self.slacks))
        self.limits = Limits(
            self.guides * self.sent_count, self.antennas, self.unknowns, len(scenario.users), noise_dimensions
        )


@inline
def antenna_count(setup: Setup, guide: int) -> int:
    return int(setup.first_antenna[guide + 1] - setup.first_antenna[guide])


@inline
def ray_m(setup: Setup, pose: Array, antenna: int, bounces: int) -> tuple[float, float, float, float]:
    """From an antenna to a pose, or with one bounce to its image in the floor: east, north, up, and the length."""
    spot_m = setup.antenna_m[antenna]
    height_m = pose[HEIGHT] - 2 * bounces * (pose[HEIGHT] + setup.user_height_m)
    east, north, up = pose[X] - spot_m[X], pose[Y] - spot_m[Y], height_m - spot_m[Z]
    return east, north, up, math.sqrt(east * east + north * north + up * up + 1e-12)


@inline
def range_m(setup: Setup, pose: Array, antenna: int) -> float:
    return ray_m(setup, pose, antenna, STRAIGHT)[3]


@inline
def delay_after(setup: Setup, pose: Array, antenna: int, air_m: float) -> float:
    return float(air_m * setup.samples_per_m + setup.guide_delay[antenna] + pose[TIME])


@inline
def path_delay(setup: Setup, pose: Array, antenna: int) -> float:
    return delay_after(setup, pose, antenna, range_m(setup, pose, antenna))


@inline
def trace(setup: Setup, pose: Array, antenna: int, slope: Array) -> float:
    """The direct path's delay. Its derivatives by the pose go to `slope`."""
    east, north, up, air_m = ray_m(setup, pose, antenna, STRAIGHT)
    rate = setup.samples_per_m / air_m
    slope[X], slope[Y], slope[TIME], slope[HEIGHT] = east * rate, north * rate, 1.0, up * rate
    return delay_after(setup, pose, antenna, air_m)


@inline
def steer(setup: Setup, atom: Rows, delay: float, band: Rows) -> None:
    """The channel of one path of gain one, each block from the one before."""
    block = atom[0] = phasor(setup.slope[0] * delay)
    back = at(atom, 0).conjugate()
    step = at(atom, WIDTH - 1) * back * (at(atom, 1) * back)
    for b in range(len(atom)):
        atom[b] = block * band[b]
        block *= step


@inline
def copy_pose(pose: Array, source: Array) -> None:
    for axis in range(POSE_SIZE):
        pose[axis] = source[axis]


@inline
def squared_deviations(cov: Array, east: float, north: float) -> float:
    """The squared Mahalanobis length of a displacement."""
    spread = cov[Y, Y] * east * east - 2 * cov[X, Y] * east * north + cov[X, X] * north * north
    return float(spread / (cov[X, X] * cov[Y, Y] - cov[X, Y] * cov[X, Y]))


@inline
def area_var_m2(setup: Setup, axis: int) -> float:
    """Of a user who may be anywhere."""
    return float((setup.area_m[MOST, axis] - setup.area_m[LEAST, axis]) ** 2 / 12)
