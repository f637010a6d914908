"""Sums over the last seconds' looks, which forget exponentially.

Looks at a user who stays in one place repeat that place's echoes and survey errors, so together they weigh no
more than what they have in common allows.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Array, Rows, conj, in_lane, splat, zero_rows
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.numerics.linalg import scale
from rx_pipeline.numerics.small import scale_values
from rx_pipeline.stages.demod.demodulator import Demod, symbol_start
from rx_pipeline.stages.frame import Frame
from rx_pipeline.stages.setup import POSE_SIZE, Setup, X, Y, copy_pose
from rx_pipeline.stages.watch.look import Look, eliminate_pose, tolerated_var

MEMORY_S = 2.0
LEAST_MEMORY, MOST_MEMORY = 64, 2048  # frames
NEW_PLACE_M, SMOOTHING_S = 0.3, 0.25
LASTING_IN_THE_OPEN = 0.05  # what stays the same in one place, over the noise: no survey is exact
LASTING_IN_ECHOES = 1.0
MOST_SCATTER, MOST_LEFTOVER = 9.0, 3.0  # a look counts as no worse, so that a few cannot outweigh the rest


class Evidence(Struct):
    weight: Array  # (users,): of the looks
    looks: Array
    places: Array
    place: Array  # (users, POSE_SIZE): the latest
    smoothed: Array  # the same: fixes jump about more than users do
    scatter: Array  # (users,)
    excess_scatter: Array  # with the tolerated errors allowed for, as the leftover has them
    leftover: Array
    score: Array  # (antennas,)
    information: Array  # (antennas, antennas)
    direct: Array  # (antennas,)
    ripple: Rows  # (guides, subcarriers)
    ripple_var: Rows
    snr: Array  # (guides,): of a user's channel
    image: Array  # (guides,): the noise's correlation with the image that the signal would have
    image_energy: Array
    noise_energy: Array
    in_echoes: bool
    spilt: float = variable(0.0)  # the share of the power that the fixes leave
    unforgotten: float = variable(0.0)  # memories' lengths that have passed since `forget`


def make_evidence(setup: Setup, users: int, *, in_echoes: bool) -> Evidence:
    weight, looks, places, scatter, excess_scatter, leftover = np.zeros((6, users))
    snr, image_energy, noise_energy = np.zeros((3, setup.guides))
    return Evidence(
        weight=weight,
        looks=looks,
        places=places,
        place=np.zeros((users, POSE_SIZE)),
        smoothed=np.zeros((users, POSE_SIZE)),
        scatter=scatter,
        excess_scatter=excess_scatter,
        leftover=leftover,
        score=np.zeros(setup.antennas),
        information=np.zeros((setup.antennas, setup.antennas)),
        direct=np.zeros(setup.antennas),
        ripple=zero_rows(setup.guides, setup.subcarriers),
        ripple_var=zero_rows(setup.guides, setup.subcarriers),
        snr=snr,
        image=np.zeros(setup.guides, complex),
        image_energy=image_energy,
        noise_energy=noise_energy,
        in_echoes=in_echoes,
    )


@inline
def count_frame(evidence: Evidence, elapsed_s: float) -> None:
    evidence.unforgotten += min(max(elapsed_s / MEMORY_S, 1 / MOST_MEMORY), 1 / LEAST_MEMORY)


@kernel
def add_look(evidence: Evidence, look: Look, frame: Frame, user: int, since_s: float) -> None:
    """`since_s` is the time since this user's last look."""
    setup, surveyed, leftover = frame.setup, 0.0, 0.0
    for antenna in range(setup.antennas):  # the survey's errors, over the noise's
        surveyed += look.information[antenna, antenna] * setup.survey_var[antenna] / setup.antennas
    scatter, excess_scatter = eliminate_pose(look, frame, user)
    if not abs(scatter) < np.inf:
        return
    lasting = surveyed + (LASTING_IN_ECHOES if evidence.in_echoes else LASTING_IN_THE_OPEN)
    weight = 1 / (1 + lasting * _count_repeats(evidence, frame, user, since_s))
    for guide in range(setup.guides):
        tolerated = max(look.snr[guide], 0.0) * setup.mean_square_slope * tolerated_var(setup)
        leftover += min(look.leftover[guide] / (1 + tolerated), MOST_LEFTOVER) / setup.guides
        evidence.spilt += weight * (look.leftover[guide] - 1) / max(look.snr[guide], 1.0) / setup.guides
        evidence.snr[guide] += weight * look.snr[guide]
        for b in range(look.ripple.shape[1]):
            evidence.ripple[guide, b] += look.ripple[guide, b] * weight
            evidence.ripple_var[guide, b] += conj(look.ripple[guide, b]) * look.ripple[guide, b] * weight
    evidence.weight[user] += weight
    usual = evidence.scatter[user] / (evidence.weight[user] + 1)  # a lasting misfit may be of any size
    evidence.scatter[user] += weight * min(scatter, MOST_SCATTER * max(scatter / (excess_scatter + 1e-30), usual, 1.0))
    evidence.excess_scatter[user] += weight * min(excess_scatter, MOST_SCATTER)
    evidence.leftover[user] += weight * leftover
    robust = weight / (1 + surveyed) / max(1.0, scatter / 3)
    for antenna in range(setup.antennas):
        evidence.direct[antenna] += weight * min(look.direct[antenna], 2.0)
        evidence.score[antenna] += robust * look.score[antenna]
        for other in range(setup.antennas):
            evidence.information[antenna, other] += robust * look.information[antenna, other]


@inline
def _count_repeats(evidence: Evidence, frame: Frame, user: int, since_s: float) -> float:
    """How many other looks the user has had in an average place."""
    smoothed, place = evidence.smoothed[user], evidence.place[user]
    evidence.looks[user] += 1
    share = max(since_s / SMOOTHING_S, 1 / evidence.looks[user], 1 / LEAST_MEMORY)
    for axis in X, Y:
        smoothed[axis] += min(share, 1.0) * (frame.fixes.pose[user, axis] - smoothed[axis])
    if math.hypot(smoothed[X] - place[X], smoothed[Y] - place[Y]) > NEW_PLACE_M:
        copy_pose(place, smoothed)
        evidence.places[user] += 1
    return float(max(evidence.looks[user] / max(evidence.places[user], 1.0) - 1, 0.0))


@kernel
def add_image(evidence: Evidence, demod: Demod, guide: int) -> None:
    """The streams that should hold noise alone, against what they would hold of the conjugate samples."""
    block = demod.combiner.shape[1] - 1
    correlation = image_energy = noise_energy = splat(0j)
    for time in range(len(demod.dc_filter)):
        straight = mirrored = splat(0j)
        for symbol in range(len(demod.combiner)):
            sample = complex(demod.samples[guide, symbol_start(demod, symbol) + time])
            straight += demod.combiner[symbol, block] * sample
            mirrored += demod.combiner[symbol, block] * sample.conjugate()
        correlation += conj(mirrored) * straight
        image_energy += conj(mirrored) * mirrored
        noise_energy += conj(straight) * straight
    precision = 1 / demod.levels.measured[guide]
    for lane in range(max(demod.users - block * WIDTH, 0), WIDTH):
        evidence.image[guide] += in_lane(correlation, lane) * precision
        evidence.image_energy[guide] += in_lane(image_energy, lane).real * precision
        evidence.noise_energy[guide] += in_lane(noise_energy, lane).real * precision


@kernel
def forget(evidence: Evidence) -> None:
    kept, evidence.unforgotten = math.exp(-evidence.unforgotten), 0.0
    evidence.spilt *= kept
    for sums in (
        evidence.weight,
        evidence.looks,
        evidence.places,
        evidence.scatter,
        evidence.excess_scatter,
        evidence.leftover,
    ):
        scale_values(sums, kept)
    for sums in (
        evidence.score,
        evidence.direct,
        evidence.snr,
        evidence.image_energy,
        evidence.noise_energy,
    ):
        scale_values(sums, kept)
    for antenna in range(len(evidence.score)):
        scale_values(evidence.information[antenna], kept)
    for guide in range(len(evidence.snr)):
        evidence.image[guide] *= kept
        scale(evidence.ripple[guide], kept)
        scale(evidence.ripple_var[guide], kept)
