"""The room's shares of power, learnt from the stream by maximum likelihood.

The cost's derivative by a share's logarithm is T − Q. T, from the determinant, counts the dimensions that the
share governs, and Q, from the energy, is how much they hold. So each sounding says that the share should
be Q / T times what it is (MacKay's update), and these are averaged with the weights T.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, splat, with_lane
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.locate.echoes import likelihood
from rx_pipeline.locate.echoes.likelihood import BLUR, DIRECT, FAR, FLOOR, MIDDLE, NEAR, REVERBERATION, SHARES
from rx_pipeline.numerics.small import total_of
from rx_pipeline.paths import Setup
from rx_pipeline.sounding import Soundings

USUAL = 0.6, 0.005, 0.08, 0.2, 0.05, 0.04, 0.005  # a hall's shares, to start from
PRIOR_DIMENSIONS = 1.0  # the weight of the guess that a share is as large, against the later echoes', as it is there
MEMORY = 256  # observations
YOUNG = 64  # observations; until then every sounding is observed, several times
MOST_NEAR = 0.25  # of the direct path: a bounce is longer, and loses at the wall
MOST_BLUR, LEAST_DIRECT_SHARE = 0.6, 0.3  # of the direct path; of the whole
LEAST_FLOOR = 1e-3  # of the echoes, in each sample of delay: a radio's own response smears them this much
LATENESS_M = 0.4  # of a first path that is all but missing: it has come through a wall, or round it
REVERBERANT = 0.02  # near echoes with less of the direct path's power hardly move the fixes
NUDGE = 1e-4  # of a share, for the derivatives
MOST_SURPRISE = 8.0  # the most by which one observation can ask for a share to grow
UNCHANGED = SHARES  # the lane in which no share is nudged


class Room(Struct):
    observations: int = variable(0)

    def __init__(self, users: int) -> None:
        self.explained_s = np.full(users, -np.inf)  # when each user's sounding last fitted
        self.shares = np.array(USUAL)
        self.usual = np.array(USUAL)
        self.held = np.zeros(SHARES)  # Σ share · Q
        self.dimensions = np.zeros(SHARES)  # Σ T


@inline
def late_share(shares: Array) -> float:
    return float(shares[MIDDLE] + shares[FAR])


@inline
def reverberance(room: Room) -> float:
    """From none in the open, to one where echoes make the fixes' errors."""
    near = room.shares[BLUR] + room.shares[NEAR] + room.shares[FLOOR] + 0.2 * room.shares[MIDDLE]
    return float(min(near / (REVERBERANT * room.shares[DIRECT]), 1.0))


@inline
def late_var(room: Room, setup: Setup) -> float:
    """What weakens a first path also delays it. In a narrow band, the echoes that blend with it cover that."""
    lateness = LATENESS_M * setup.samples_per_m * (1 - room.shares[DIRECT] / total_of(room.shares))
    return float(lateness**2 * (1 - setup.blend))


@kernel
def learn_room(room: Room, model: likelihood.EchoModel, latest: Soundings, user: int, pose: Array) -> None:
    """One observation. The pose should be a draw from the posterior: its mean would hide what the pose absorbs."""
    likelihood.suppose_pose(model, pose)
    for kind in range(SHARES):
        model.share[kind] = with_lane(splat(complex(room.shares[kind])), kind, complex(room.shares[kind] * (1 + NUDGE)))
    likelihood.mix_spectra(model)
    likelihood.weigh_hypotheses(model, latest, user)
    room.observations += 1
    kept = 1 - max(4 / (room.observations + 4), 1 / MEMORY)  # early ones were made with poor shares
    for kind in range(SHARES):
        governed = (model.log_determinant[kind] - model.log_determinant[UNCHANGED]) / NUDGE
        held = (model.energy[UNCHANGED] - model.energy[kind]) / NUDGE
        if governed > 0 and held > 0:  # rounding can fail a share that has all but vanished
            room.dimensions[kind] = kept * room.dimensions[kind] + governed
            room.held[kind] = kept * room.held[kind] + room.shares[kind] * min(held, MOST_SURPRISE * (governed + 1))
    reverberance = late_share(room.shares) / late_share(room.usual)
    for kind in range(SHARES):
        guess = room.usual[kind] * (1.0 if kind == DIRECT else reverberance)
        room.shares[kind] = max(
            (room.held[kind] + PRIOR_DIMENSIONS * guess) / (room.dimensions[kind] + PRIOR_DIMENSIONS), 1e-12
        )
    _limit_shares(room.shares, latest.setup)


@inline
def _limit_shares(shares: Array, setup: Setup) -> None:
    """Else a wrong scenario's paths would be learnt as echoes, and pass for right.

    A wide band shows where even a weak first path begins, since echoes put only `blend`² as much into its sample.
    It also shows a response's precursors, which must not pass for that beginning.
    """
    shares[DIRECT] = max(shares[DIRECT], LEAST_DIRECT_SHARE * setup.blend**2 * total_of(shares))
    for kind in BLUR, NEAR, FLOOR:
        shares[kind] = min(shares[kind], shares[DIRECT] * (MOST_BLUR if kind == BLUR else MOST_NEAR / setup.blend**2))
    least = LEAST_FLOOR * setup.subcarriers * (1 - setup.blend) * (shares[NEAR] + late_share(shares))
    shares[REVERBERATION] = max(shares[REVERBERATION], least)
