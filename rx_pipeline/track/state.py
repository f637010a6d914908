"""The carrier-phase filter's state, and how it moves from one sounding to the next.

A direct path's phase turns by −k times its change of range, k = 2π / wavelength. As the user walks, the directions
to the antennas change, and only one position fits how the phases turn: the walk is a synthetic aperture. That
enters through the derivative of a step's change of range by the position, u′ − u, with u the unit vector from the
antenna before the step and u′ after it. An antenna that is off its place enters by the same derivative.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.model.geometry import LIGHT_M_S
from rx_pipeline.numerics.gaussian import Gaussians, add_outer, transpose
from rx_pipeline.numerics.small import inner, scale_values
from rx_pipeline.paths import HEIGHT, POSE_SIZE, STRAIGHT, Setup, X, Y, Z, range_m, ray_m
from rx_pipeline.track.kalman import AGILITY_M2_S3

# The entries of a state. Heights count from the nominal one.
PLACE, VELOCITY, MEAN_HEIGHT, FIX_ERROR = 0, 3, 6, 7  # the last is the part of the fixes' error that lasts
FIRST_SPIN = 9  # how fast each waveguide but the first turns against that one
VERTICAL_AGILITY = 0.5  # of the horizontal one: walkers bob by 2 cm, twice a second
LEAST_WANDER_RAD2_S = 0.0001  # of a path's phase
STEADY_WANDER, DRIFTING_WANDER = (0.0001, 0.0005), (4.0, 4.0)  # of a waveguide's phase, and of its spin
ECHO_WAVELENGTHS = 1.0  # the walk over which the echoes change
LASTING_M = 3.0  # the same for what a survey error or a mirror image does
ECHO_SHARE, LASTING_SHARE = 0.6, 0.25  # of a fix's covariance in a room, that change over those two walks
# In a room an antenna seems this far off its place, by its mirror image in the nearest wall or ceiling, whose phase
# turns too slowly for a walk to average it out.
MIRRORED_WAVELENGTHS = 0.1
HELD_SURVEY = 3.0  # of an antenna's variance: the filter overstates the echoes as much, so the two are weighed rightly
MOST_PLACED = 16  # antennas: the misplacements of more would treble the filter's cost, and they average out better
USERS_PHASE_RAD2 = 1.0  # a sounding's own phase is fitted, and this leaves the filter free to correct it


class PhaseFilters(Struct):
    reverberance: float = variable(0.0)  # from none in the open, to one where echoes make the fixes' errors
    survey_var_m2: float = variable(0.0)  # of each antenna, unless the scenario states more
    drifting: bool = variable(start=False)  # whether the waveguides' phases have been seen to drift apart

    def __init__(self, setup: Setup, users: int, centre_hz: float, *, in_echoes: bool) -> None:
        self.first_phase = FIRST_SPIN + setup.guides - 1  # each direct path's
        # In a room: how far each antenna is off in x, y and z, in units of `misplaced_m`; what echoes add across each
        # direct path's phase; and what they add to the fix's x and y.
        self.first_misplacement = self.first_phase + setup.antennas
        self.places_antennas = in_echoes and setup.antennas <= MOST_PLACED
        self.first_echo = self.first_misplacement + 3 * setup.antennas * self.places_antennas
        self.fix_echo = self.first_echo + setup.antennas
        self.filters = Gaussians(users, self.fix_echo + 2 if in_echoes else self.first_echo, setup.antennas)
        self.wavenumber = math.tau * centre_hz / LIGHT_M_S
        self.mirrored_m = MIRRORED_WAVELENGTHS * LIGHT_M_S / centre_hz
        survey_var_m2 = np.maximum(setup.survey_var, setup.usual_survey_var) / setup.samples_per_m**2
        self.misplaced_m = np.sqrt(HELD_SURVEY * survey_var_m2 + self.mirrored_m**2) * self.places_antennas
        self.echo_var = np.zeros((users, setup.antennas))  # against the paths' mean power
        self.wander_rad2_s = np.full(users, LEAST_WANDER_RAD2_S)  # as the phases have shown it
        self.walked_m = np.zeros(users)  # in the last step
        self.fix_lean_m = np.zeros((users, 2))  # how far the fixes have lately been from where they were expected
        self.rise_m = np.zeros(users)  # how far the height has lately been from its mean
        self.linear_height_m = np.zeros(users)  # the mean height that the covariance holds for
        self.revision, self.revision_var = np.zeros((users, setup.antennas)), np.zeros(users)  # see `hindsight.py`
        self.hindsight, self.lean_var, self.looked_back_m = np.ones(users), np.zeros(users), np.zeros(users)
        self.pose = np.zeros(POSE_SIZE)  # of the user at hand
        self.turn = np.zeros((setup.antennas, 3))  # k (u′ − u)
        self.after = np.zeros((setup.antennas, 3))  # k u′


@inline
def has_echoes(work: PhaseFilters) -> bool:
    return bool(work.first_echo < work.filters.mean.shape[1])


@inline
def _misplaced_m(work: PhaseFilters, antenna: int) -> float:
    """The prior's deviation. Without echoes, the fixes are precise enough to hold the track."""
    return float(work.reverberance * work.misplaced_m[antenna])


@inline
def read_pose(work: PhaseFilters, user: int) -> None:
    mean, pose = work.filters.mean[user], work.pose
    pose[X], pose[Y], pose[HEIGHT] = mean[PLACE + X], mean[PLACE + Y], mean[PLACE + Z]


@inline
def _turn_phases(work: PhaseFilters, setup: Setup, user: int, rays: Array, sign: float) -> None:
    """Adds `sign` times k times each range to the phases, and writes k times the unit vectors."""
    read_pose(work, user)
    for antenna in range(setup.antennas):
        rays[antenna, X], rays[antenna, Y], rays[antenna, Z], air_m = ray_m(setup, work.pose, antenna, STRAIGHT)
        scale_values(rays[antenna], work.wavenumber / air_m)
        work.filters.mean[user, work.first_phase + antenna] += sign * work.wavenumber * air_m


@inline
def _sure_share(mean: Array, cov: Array) -> float:
    """Of the speed. Its noise is no walk: it would make the track of someone who stands creep, and ever surer."""
    east, north = VELOCITY + X, VELOCITY + Y
    squared = mean[east] ** 2 + mean[north] ** 2 + 1e-30
    return math.sqrt(max(1 - (cov[east, east] + cov[north, north]) / squared, 0.0))


@inline
def _follow_slope(work: PhaseFilters, setup: Setup, user: int) -> None:
    """Ranges are linear in the square of the antennas' height above a user, so that is what the filter has corrected.

    Taken for the height itself, every correction would leave the user too low, and a tall one too sure.
    """
    mean, cov, held_m = work.filters.mean[user], work.filters.cov[user], work.linear_height_m[user]
    before = after = setup.antennas * (cov[MEAN_HEIGHT, MEAN_HEIGHT] + 1e-9)
    for spot_m in setup.antenna_m:
        before, after = before + (spot_m[Z] - held_m) ** 2, after + (spot_m[Z] - mean[MEAN_HEIGHT]) ** 2
    stretch = math.sqrt(before / after)
    more_m = (mean[MEAN_HEIGHT] - held_m) * (stretch - 1) / 2
    for entry in PLACE + Z, VELOCITY + Z, MEAN_HEIGHT:
        mean[entry] += more_m * (entry != VELOCITY + Z)
        for other in range(len(mean)):
            cov[entry, other] *= stretch
            cov[other, entry] *= stretch
    work.linear_height_m[user] = mean[MEAN_HEIGHT]


@kernel
def predict(work: PhaseFilters, setup: Setup, user: int, step_s: float, fix_cov: Array, lasting: float) -> None:
    """`fix_cov` is the fixes' usual one, and `lasting` the share of it that lasts."""
    mean = work.filters.mean[user]
    _follow_slope(work, setup, user)
    sure = _sure_share(mean, work.filters.cov[user])
    work.walked_m[user] = walked_m = sure * math.hypot(mean[VELOCITY + X], mean[VELOCITY + Y]) * step_s
    echo_kept = math.exp(-walked_m * work.wavenumber / (math.tau * ECHO_WAVELENGTHS))
    error_kept = math.exp(-walked_m / LASTING_M)
    _turn_phases(work, setup, user, work.turn, sign=1.0)
    for axis in range(3):
        mean[PLACE + axis] += step_s * mean[VELOCITY + axis]
    _turn_phases(work, setup, user, work.after, sign=-1.0)
    for antenna in range(setup.antennas):
        for axis in range(3):
            work.turn[antenna, axis] = sure * (work.after[antenna, axis] - work.turn[antenna, axis])
        if work.places_antennas:
            turned = inner(work.turn[antenna], mean[work.first_misplacement + 3 * antenna :])
            mean[work.first_phase + antenna] += _misplaced_m(work, antenna) * turned
    for guide in range(1, setup.guides):
        for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
            mean[work.first_phase + antenna] += step_s * mean[FIRST_SPIN + guide - 1]
    scale_values(mean[FIX_ERROR:FIRST_SPIN], error_kept)
    scale_values(mean[work.first_echo :], echo_kept)
    _move_rows(work, setup, user, step_s, error_kept, echo_kept)
    transpose(work.filters.cov[user])
    _move_rows(work, setup, user, step_s, error_kept, echo_kept)
    _add_acceleration(work, user, step_s)
    _add_wander(work, setup, user, step_s)
    add_errors(work, user, fix_cov, (1 - error_kept**2) * lasting, 1 - echo_kept**2)


@inline
def add_errors(work: PhaseFilters, user: int, fix_cov: Array, lasting: float, new_echoes: float) -> None:
    cov = work.filters.cov[user]
    for row in X, Y:
        for column in X, Y:
            cov[FIX_ERROR + row, FIX_ERROR + column] += lasting * fix_cov[row, column]
            if has_echoes(work):
                by_echoes = ECHO_SHARE * work.reverberance * fix_cov[row, column]
                cov[work.fix_echo + row, work.fix_echo + column] += new_echoes * by_echoes
    for antenna in range(len(work.after) * has_echoes(work)):
        cov[work.first_echo + antenna, work.first_echo + antenna] += new_echoes * work.echo_var[user, antenna]


@kernel
def _move_rows(work: PhaseFilters, setup: Setup, user: int, step_s: float, error_kept: float, echo_kept: float) -> None:
    """Multiplies the covariance by the step's Jacobian from the left."""
    rows = work.filters.cov_rows[user]
    for b in range(rows.shape[1]):
        for antenna in range(setup.antennas):
            phase = rows[work.first_phase + antenna, b]
            for axis in range(3):
                phase -= rows[PLACE + axis, b] * work.turn[antenna, axis]
                phase -= rows[VELOCITY + axis, b] * (work.after[antenna, axis] * step_s)
            for axis in range(3 * work.places_antennas):
                misplacement = rows[work.first_misplacement + 3 * antenna + axis, b]
                phase += misplacement * (_misplaced_m(work, antenna) * work.turn[antenna, axis])
            rows[work.first_phase + antenna, b] = phase
        for guide in range(1, setup.guides):
            for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
                rows[work.first_phase + antenna, b] += rows[FIRST_SPIN + guide - 1, b] * step_s
        for axis in range(3):
            rows[PLACE + axis, b] += rows[VELOCITY + axis, b] * step_s
        for axis in X, Y:
            rows[FIX_ERROR + axis, b] *= error_kept
        for entry in range(work.first_echo, len(rows)):
            rows[entry, b] *= echo_kept


@inline
def _add_acceleration(work: PhaseFilters, user: int, step_s: float) -> None:
    """It is steady within a step, and moves the phases too."""
    column = work.filters.column
    for axis in range(3):
        speed = math.sqrt(AGILITY_M2_S3 * (VERTICAL_AGILITY if axis == Z else 1.0) * step_s)
        column[PLACE + axis], column[VELOCITY + axis] = speed * step_s / 2, speed
        for antenna in range(len(work.after)):
            column[work.first_phase + antenna] = -work.after[antenna, axis] * speed * step_s / 2
        add_outer(work.filters, user)


@inline
def _add_wander(work: PhaseFilters, setup: Setup, user: int, step_s: float) -> None:
    cov, first = work.filters.cov[user], work.first_phase
    guide_wander, spin_wander = DRIFTING_WANDER if work.drifting else STEADY_WANDER
    place_var_m2 = cov[PLACE + X, PLACE + X] + cov[PLACE + Y, PLACE + Y]
    least_var_m2 = max(work.survey_var_m2, work.reverberance * work.mirrored_m**2)
    for guide in range(setup.guides):
        for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
            # An antenna that is further off than the state allows is seen in a wrong direction, all along the walk.
            # So is one seen from an uncertain place, to the second order that the Jacobian leaves out.
            survey_var_m2 = max(setup.survey_var[antenna] / setup.samples_per_m**2, least_var_m2)
            air_m2 = range_m(setup, work.pose, antenna) ** 2
            angle_var = (
                max(survey_var_m2 - _misplaced_m(work, antenna) ** 2, 0.0) / air_m2 + (place_var_m2 / air_m2) ** 2
            )
            by_survey = work.wavenumber**2 * angle_var * LASTING_M * work.walked_m[user]
            cov[first + antenna, first + antenna] += work.wander_rad2_s[user] * step_s + by_survey
            for other in range(setup.antennas):
                together = setup.first_antenna[guide] <= other < setup.first_antenna[guide + 1]
                cov[first + antenna, first + other] += USERS_PHASE_RAD2 + (guide_wander * step_s if together else 0.0)
    for spin in range(FIRST_SPIN, first):
        cov[spin, spin] += spin_wander * step_s


@inline
def phase_step_var(work: PhaseFilters, speed_var: float, step_s: float) -> float:
    """How uncertain a step leaves the phases."""
    return work.wavenumber**2 * (speed_var + AGILITY_M2_S3 * step_s / 4) * step_s**2
