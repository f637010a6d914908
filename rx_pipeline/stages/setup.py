"""A scenario as the kernels see it, and the path model that they share."""

import math

import numpy as np
from scipy.special import fdtri

from rx_pipeline.jit.compile import inline
from rx_pipeline.jit.lanes import WIDTH, Array, Rows, at, phasor, to_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Geometry

FALSE_ALARM = 1e-5  # chance that noise alone fails a residual check, or passes for a user
EMPTY_LEVEL = 0.98  # a channel weaker than this share of pure-noise channels is not searched


class Limits(Struct):
    """Thresholds on energies, in units of the estimated noise variance."""

    empty: float  # of one user's channel
    presence: float  # captured by one user's paths
    misfit: float  # left in one user's channel
    joint_misfit: float  # left in all users' channels
    noise_ratio: float  # of two frames' noise estimates


class Site(Struct):
    """A *pose* is a user's x and y in metres and its time offset in samples."""

    antenna_m: Array  # (antennas, 3), heights above the users
    guide_delay: Array  # (antennas,)
    first_antenna: Array  # (guides + 1,)
    guides: int
    most_antennas: int  # on one waveguide
    samples_per_m: float
    area_m: Array  # [least, most] by [x, y]
    unknowns: int  # of a pose: 3 with the time offset, else 2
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


def make_site(geometry: Geometry, noise_dimensions: int) -> Site:
    scenario = geometry.scenario
    numbers, occupied = waveform.subcarrier_numbers(scenario), waveform.occupied(scenario)
    centre = numbers[occupied].mean()
    slope = -2j * np.pi * (numbers - centre) / len(numbers)
    offset_range = offset_range_samples(geometry)
    shortest, longest = geometry.delay_range_samples()
    earliest = math.floor(shortest) - 1 - offset_range
    guides, antennas = len(scenario.waveguides), len(geometry.antenna_m)
    values, unknowns = guides * int(occupied.sum()), 3 if scenario.fits_time_offset else 2

    def limit(dimensions: int, level: float = 1 - FALSE_ALARM) -> float:
        """The F distribution allows for the error of the noise estimate."""
        return float(dimensions * fdtri(2 * dimensions, 2 * noise_dimensions, level))

    return Site(
        antenna_m=geometry.antenna_m - [0, 0, scenario.area.user_height_m],
        guide_delay=geometry.guide_delay_s * scenario.radio.sample_rate_hz,
        first_antenna=geometry.first_antenna.astype(np.int64),
        guides=guides,
        most_antennas=int(np.diff(geometry.first_antenna).max()),
        samples_per_m=geometry.samples_per_m,
        area_m=np.ascontiguousarray(geometry.area_m),
        unknowns=unknowns,
        offset_range=offset_range,
        earliest=earliest,
        span=math.ceil(longest) + 2 + offset_range - earliest,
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
def antenna_count(site: Site, guide: int) -> int:
    return int(site.first_antenna[guide + 1] - site.first_antenna[guide])


@inline
def trace(site: Site, pose: Array, antenna: int) -> tuple[float, float, float]:
    """The delay from a pose through an antenna, and its derivatives by x and y."""
    east, north = pose[0] - site.antenna_m[antenna, 0], pose[1] - site.antenna_m[antenna, 1]
    distance_m = math.sqrt(east * east + north * north + site.antenna_m[antenna, 2] ** 2 + 1e-12)
    rate = site.samples_per_m / distance_m
    return distance_m * site.samples_per_m + site.guide_delay[antenna] + pose[2], east * rate, north * rate


@inline
def steer(site: Site, atom: Rows, delay: float, band: Rows) -> None:
    """The channel of one path of gain one, each block from the one before."""
    block = atom[0] = phasor(site.slope[0] * delay)
    back = at(atom, 0).conjugate()
    step = at(atom, WIDTH - 1) * back * (at(atom, 1) * back)
    for b in range(len(atom)):
        atom[b] = block * band[b]
        block *= step


@inline
def copy_pose(pose: Array, source: Array) -> None:
    pose[0], pose[1], pose[2] = source[0], source[1], source[2]
