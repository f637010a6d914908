"""A scenario as the kernels see it, and the path model that they share."""

import math

import numpy as np
from scipy.special import fdtri

from rx_pipeline.jit.compile import inline
from rx_pipeline.jit.lanes import WIDTH, Array, Rows, at, phasor, to_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Geometry

# A *pose* is a user's x and y, its time offset in samples, and its height above the nominal one.
X, Y, TIME, HEIGHT, POSE_SIZE = range(5)
Z = 2  # of an antenna
XX, XY, YY = range(3)  # the entries of a covariance in the plane
LEAST, MOST = range(2)

FALSE_ALARM = 1e-5  # chance that noise alone fails a residual check, or passes for a user
KNOWN = 1e16  # the prior precision of what may not move
EMPTY_LEVEL = 0.98  # a channel weaker than this share of pure-noise channels is not searched


class Limits(Struct):
    """Thresholds on energies, in units of the estimated noise variance."""

    empty: float  # of one user's channel
    presence: float  # captured by one user's paths
    misfit: float  # left in one user's channel
    joint_misfit: float  # left in all users' channels
    noise_ratio: float  # of two frames' noise estimates


class Setup(Struct):
    """All that the kernels know before the first frame."""

    antenna_m: Array  # (antennas, 3), heights above the users
    guide_delay: Array  # (antennas,)
    first_antenna: Array  # (guides + 1,)
    guides: int
    antennas: int
    most_antennas: int  # on one waveguide
    samples_per_m: float
    area_m: Array  # [LEAST, MOST] by [X, Y]
    unknowns: int  # of a pose, that have no prior: 3 with the time offset, else 2
    axes: int  # of a pose, that are fitted: all if the height is uncertain, else the unknowns
    slacks: int  # paths whose delay may differ from the pose's, as the survey is uncertain: all or none
    prior: Array  # the precisions of the axes, and then of the slacks
    samples_per_unit: Array  # of the same
    height_var_m2: float
    survey_var: Array  # (antennas,): of each delay
    offset_range: int  # time offsets that a search tries, either way
    earliest: int  # the delays that a search tries start here
    span: int
    subcarriers: int
    used: int  # occupied subcarriers
    occupied: Rows  # one on occupied subcarriers, zero on null ones
    whole_band: Rows  # one on every subcarrier
    centre: float  # of the occupied band; counting from it decouples a path's gain from its delay
    slope: Rows  # ∂ log(steering vector) / ∂ delay
    mean_square_slope: float
    limits: Limits


def make_setup(geometry: Geometry, noise_dimensions: int) -> Setup:
    scenario = geometry.scenario
    numbers, occupied = waveform.subcarrier_numbers(scenario), waveform.occupied(scenario)
    centre = numbers[occupied].mean()
    slope = -2j * np.pi * (numbers - centre) / len(numbers)
    offset_range = offset_range_samples(geometry)
    shortest, longest = geometry.delay_range_samples()
    earliest = math.floor(shortest) - 1 - offset_range
    guides, antennas = len(scenario.waveguides), len(geometry.antenna_m)
    values, unknowns = guides * int(occupied.sum()), 3 if scenario.fits_time_offset else 2
    span = math.ceil(longest) + 2 + offset_range - earliest
    height_var_m2, survey_var = scenario.area.user_height_sd_m**2, (geometry.survey_sd_m * geometry.samples_per_m) ** 2
    axes, slacks = POSE_SIZE if height_var_m2 > 0 else unknowns, antennas if survey_var.any() else 0
    samples_per_unit = np.where(np.arange(POSE_SIZE) == TIME, 1.0, geometry.samples_per_m)
    prior = (samples_per_unit / span) ** 2  # lying within the delay window keeps a degenerate geometry invertible
    prior[unknowns:] = KNOWN
    prior[HEIGHT] = 1 / (height_var_m2 + 1 / KNOWN)

    def limit(dimensions: int, level: float = 1 - FALSE_ALARM) -> float:
        """The F distribution allows for the error of the noise estimate."""
        return float(dimensions * fdtri(2 * dimensions, 2 * noise_dimensions, level))

    return Setup(
        antenna_m=geometry.antenna_m - [0, 0, scenario.area.user_height_m],
        guide_delay=geometry.guide_delay_s * scenario.radio.sample_rate_hz,
        first_antenna=geometry.first_antenna.astype(np.int64),
        guides=guides,
        antennas=antennas,
        most_antennas=int(np.diff(geometry.first_antenna).max()),
        samples_per_m=geometry.samples_per_m,
        area_m=np.ascontiguousarray(geometry.area_m),
        unknowns=unknowns,
        axes=axes,
        slacks=slacks,
        prior=np.append(prior[:axes], 1 / (survey_var[:slacks] + 1 / KNOWN)),
        samples_per_unit=np.append(samples_per_unit[:axes], np.ones(slacks)),
        height_var_m2=height_var_m2,
        survey_var=survey_var,
        offset_range=offset_range,
        earliest=earliest,
        span=span,
        subcarriers=len(numbers),
        used=int(occupied.sum()),
        occupied=to_rows(occupied),
        whole_band=to_rows(np.ones(len(numbers))),
        centre=centre,
        slope=to_rows(slope),
        mean_square_slope=np.mean(np.abs(slope[occupied]) ** 2),
        limits=Limits(
            empty=limit(values, EMPTY_LEVEL),
            presence=limit(antennas + 2 * unknowns),  # a free choice of one unknown is worth about two gains
            misfit=limit(values - antennas),
            noise_ratio=limit(noise_dimensions) / noise_dimensions,
            joint_misfit=limit(len(scenario.users) * values),
        ),
    )


def offset_range_samples(geometry: Geometry) -> int:
    """How far a user's time offset may lie from the frame's start, either way."""
    scenario = geometry.scenario
    return min(math.ceil(scenario.radio.cyclic_prefix / 4), 8) if scenario.fits_time_offset else 0


@inline
def antenna_count(setup: Setup, guide: int) -> int:
    return int(setup.first_antenna[guide + 1] - setup.first_antenna[guide])


@inline
def _ray_m(setup: Setup, pose: Array, antenna: int) -> tuple[float, float, float, float]:
    """From an antenna to a pose: east, north, up, and the length."""
    spot_m = setup.antenna_m[antenna]
    east, north, up = pose[X] - spot_m[X], pose[Y] - spot_m[Y], pose[HEIGHT] - spot_m[Z]
    return east, north, up, math.sqrt(east * east + north * north + up * up + 1e-12)


@inline
def path_delay(setup: Setup, pose: Array, antenna: int) -> float:
    _, _, _, distance_m = _ray_m(setup, pose, antenna)
    return float(distance_m * setup.samples_per_m + setup.guide_delay[antenna] + pose[TIME])


@inline
def trace(setup: Setup, pose: Array, antenna: int, slope: Array) -> float:
    """The delay from a pose through an antenna. Its derivatives by the pose go to `slope`."""
    east, north, up, distance_m = _ray_m(setup, pose, antenna)
    rate = setup.samples_per_m / distance_m
    slope[X], slope[Y], slope[TIME], slope[HEIGHT] = east * rate, north * rate, 1.0, up * rate
    return path_delay(setup, pose, antenna)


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
