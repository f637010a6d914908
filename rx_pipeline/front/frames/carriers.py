"""Each user's carrier offset, from the turn that it adds to the pilots from symbol to symbol.

Whatever the channels are, the symbols' sample covariance C lies in the span of the turned pilots A.
So the offsets minimise tr(P C), with P the projector orthogonal to A, by Gauss-Newton steps.
An oscillator changes slowly, so each offset is averaged with the last frames' while it agrees with them.
The demodulator then separates the users with the turned pilots.
"""

import cmath
import math

import numpy as np

from rx_pipeline.front.frames.demodulator import Demod, measure_dc, subtract_dc, symbol_start
from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Rows, at, phasor, put, to_rows, zero_rows
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.model import waveform
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.numerics.linalg import add_scaled, clear, combine, dot, energy, invert
from rx_pipeline.numerics.small import assign_values, scale_values
from rx_pipeline.sounding import Soundings

MOST_STEPS = 12
TRIALS_PER_SYMBOL = 4  # of the scan for an offset beyond the reach of Gauss-Newton
MEMORY, CHANGED = 32, 16.0  # frames; squared standard deviations
SCAN_EVERY = 32  # frames, after a scan in vain
COLOURED = 6.0  # standard deviations of the leftover's whiteness that start the scan


class Carriers(Struct):
    last_leftover: float = variable(0.0)
    frames_to_scan: int = variable(0)

    def __init__(self, scenario: Scenario) -> None:
        pilots = waveform.pilot_matrix(scenario)
        users, symbols = pilots.shape
        symbol_s = scenario.radio.symbol_samples / scenario.radio.sample_rate_hz
        self.pilots = to_rows(pilots)  # (users, symbols)
        # Each symbol's number, counted from the middle, times j.
        self.ramp = to_rows(1j * (np.arange(symbols) - (symbols - 1) / 2))
        # The prior's spread, in radians a symbol.
        self.turn_range = math.tau * waveform.frequency_range_hz(scenario) * symbol_s
        self.turn = np.zeros(users)
        self.turn_before = np.zeros(users)  # a trial
        self.usual_turn = np.zeros(users)
        self.usual_precision = np.zeros(users)
        # C, transposed as all matrices here are: `combine` then multiplies a vector by it.
        self.covariance = zero_rows(symbols, symbols)
        self.turned = zero_rows(users, symbols)  # A
        self.gram_inverse = zero_rows(users, users)
        self.dual = zero_rows(users, symbols)  # rows whose inner products with the samples separate the users
        self.outward = zero_rows(users, symbols)  # P · ∂A/∂turn
        self.dual_heard = zero_rows(users, symbols)  # C · dual
        self.inverse_hessian = zero_rows(users, users)
        self.gradient = zero_rows(users)
        self.step = zero_rows(users)
        self.spare = zero_rows(symbols - users, symbols)  # orthonormal rows outside the pilots' span
        self.snapshot = zero_rows(symbols)  # one sample of each
        self.trial = zero_rows(symbols)  # a direction whose energy is measured
        self.heard = zero_rows(symbols)  # C times that direction


@kernel
def estimate_carriers(work: Carriers, demod: Demod, latest: Soundings) -> None:
    """Fills `latest.frequency_hz`, and turns the pilots that `demod` uses."""
    measure_dc(demod)
    subtract_dc(demod)  # DC would pass for one more user
    snapshots = _measure_covariance(work, demod, latest)
    for user in range(len(work.turn)):
        if not abs(work.turn[user]) < work.turn_range:  # else the last frame's is the best start
            work.turn[user] = 0
    leftover = _descend(work, snapshots)
    work.frames_to_scan -= 1
    if work.frames_to_scan <= 0 or leftover > 2 * work.last_leftover:
        leftover = _find_far_offsets(work, snapshots, leftover)
    work.last_leftover = leftover
    _average(work, leftover / (snapshots * len(work.spare)))
    _hand_over(work, demod, latest)


@inline
def _average(work: Carriers, noise_var: float) -> None:
    for user in range(len(work.turn)):
        precision = 2 / (noise_var * at(work.inverse_hessian[user], user).real)
        change, known = work.turn[user] - work.usual_turn[user], work.usual_precision[user] * (1 - 1 / MEMORY)
        if not change**2 * precision * known < CHANGED * (precision + known):
            known = 0.0
        work.usual_precision[user] = known + precision
        work.usual_turn[user] = work.turn[user] = work.turn[user] - change * known / (known + precision)
    _project(work)


@kernel
def _find_far_offsets(work: Carriers, snapshots: int, leftover: float) -> float:
    """Echoes beyond the prefix colour the leftover too, so an offset must whiten it, or halve it."""
    for _ in range(len(work.turn)):
        if not _is_coloured(work, snapshots):
            break
        assign_values(work.turn_before, work.turn)
        user, turn = _scan(work)
        work.turn[user] = turn
        trial = _descend(work, snapshots)
        if trial > 0.9 * leftover or (trial > 0.5 * leftover and _is_coloured(work, snapshots)):
            assign_values(work.turn, work.turn_before)
            work.frames_to_scan = SCAN_EVERY
            return _descend(work, snapshots)
        leftover = trial
    return leftover


@inline
def _measure_covariance(work: Carriers, demod: Demod, latest: Soundings) -> int:
    symbols, snapshot = len(work.covariance), work.snapshot
    for symbol in range(symbols):
        clear(work.covariance[symbol])
    for guide in range(len(demod.samples)):
        weight = 1 / latest.noise_level[guide]  # as last measured
        for time in range(len(demod.dc_filter)):
            for symbol in range(symbols):
                put(snapshot, symbol, demod.samples[guide, symbol_start(demod, symbol) + time])
            for symbol in range(symbols):
                add_scaled(work.covariance[symbol], snapshot, at(snapshot, symbol).conjugate() * weight)
    return len(demod.samples) * len(demod.dc_filter)


@kernel
def _descend(work: Carriers, snapshots: int) -> float:
    """Moves the turns to the nearest minimum. Returns the energy left outside the turned pilots."""
    users, symbols, step = len(work.turn), len(work.covariance), work.step
    for steps_left in range(MOST_STEPS, -1, -1):
        leftover = _project(work)
        noise_var = leftover / (snapshots * (symbols - users))
        _linearise(work, noise_var / (2 * work.turn_range**2))  # the prior holds a silent user's turn at zero
        combine(step, work.gradient, work.inverse_hessian, users)
        if steps_left == 0 or not dot(step, work.gradient).real > 0.01 * noise_var:
            break
        for user in range(users):
            work.turn[user] += max(-work.turn_range, min(at(step, user).real, work.turn_range))
    return leftover


@kernel
def _project(work: Carriers) -> float:
    users, symbols, whole = len(work.turn), len(work.covariance), 0.0
    for user in range(users):
        for b in range(len(work.ramp)):
            work.turned[user, b] = work.pilots[user, b] * phasor(work.ramp[b] * work.turn[user])
    for user in range(users):
        for other in range(users):
            put(work.gram_inverse[user], other, dot(work.turned[other], work.turned[user]))
        put(work.gram_inverse[user], user, complex(symbols * (1 + 1e-12)))
    invert(work.gram_inverse, users)
    for symbol in range(symbols):
        whole += at(work.covariance[symbol], symbol).real
    leftover = whole
    for user in range(users):
        combine(work.dual[user], work.gram_inverse[user], work.turned, users)
        combine(work.dual_heard[user], work.dual[user], work.covariance, symbols)
        leftover -= dot(work.turned[user], work.dual_heard[user]).real
    return max(leftover, 1e-13 * whole, 1e-150)  # all of a frame's energy may lie in its prefixes


@kernel
def _remove_pilots(work: Carriers, vector: Rows) -> None:
    for user in range(len(work.turn)):
        add_scaled(vector, work.turned[user], -dot(work.dual[user], vector))


@inline
def _linearise(work: Carriers, prior: float) -> None:
    """The gradient and the inverse Hessian of variable projection, in Kaufman's approximation."""
    for user in range(len(work.turn)):
        for b in range(len(work.ramp)):
            work.outward[user, b] = work.turned[user, b] * work.ramp[b]
        _remove_pilots(work, work.outward[user])
        pull = dot(work.outward[user], work.dual_heard[user]).real
        put(work.gradient, user, complex(pull - prior * work.turn[user]))
        for other in range(user + 1):
            bend = dot(work.outward[user], work.outward[other]) * dot(work.dual[other], work.dual_heard[user])
            value = complex(bend.real + (prior if other == user else 0.0))
            put(work.inverse_hessian[user], other, value)
            put(work.inverse_hessian[other], user, value)
    invert(work.inverse_hessian, len(work.turn))


@kernel
def _is_coloured(work: Carriers, snapshots: int) -> bool:
    """John's test: whether the energy outside the pilots is uneven, as a missed user's would be."""
    count, heard, trace, squares = len(work.spare), work.heard, 0.0, 0.0
    _complete_basis(work, count)
    for row in range(count):
        combine(heard, work.spare[row], work.covariance, len(work.covariance))
        _remove_pilots(work, heard)
        trace += dot(work.spare[row], heard).real
        squares += energy(heard)
    return trace > 0 and snapshots * (count * squares / trace**2 - 1) > count + COLOURED * math.sqrt(2)


@inline
def _scan(work: Carriers) -> tuple[int, float]:
    """The user and turn whose pilots take up the most of the energy that is left."""
    symbols, trial, heard = len(work.covariance), work.trial, work.heard
    best_user, best_turn, highest = 0, 0.0, 0.0
    for user in range(len(work.turn)):
        for index in range(TRIALS_PER_SYMBOL * symbols):
            turn = math.tau * index / (TRIALS_PER_SYMBOL * symbols) - math.pi
            for b in range(len(trial)):
                trial[b] = work.pilots[user, b] * phasor(work.ramp[b] * turn)
            _remove_pilots(work, trial)
            combine(heard, trial, work.covariance, symbols)
            taken = dot(trial, heard).real / (energy(trial) + 1e-3 * symbols)
            taken *= 1 - 1e-3 * abs(turn)  # "dft" pilots turn into each other: prefer the nearest
            if taken > highest:
                best_user, best_turn, highest = user, turn, taken
    return best_user, best_turn


@kernel
def _complete_basis(work: Carriers, count: int) -> None:
    """Gram-Schmidt on vectors in general position, for orthonormal rows outside the pilots' span."""
    for row in range(count):
        vector = work.spare[row]
        for symbol in range(len(work.covariance)):
            put(vector, symbol, cmath.exp(1j * (row + 1) * symbol**3))
        for _ in range(2):
            _remove_pilots(work, vector)
            for earlier in range(row):
                add_scaled(vector, work.spare[earlier], -dot(work.spare[earlier], vector))
        scale_values(vector, 1 / math.sqrt(energy(vector)))


@inline
def _hand_over(work: Carriers, demod: Demod, latest: Soundings) -> None:
    users, coupling = len(work.turn), demod.coupling
    _complete_basis(work, demod.streams - users)
    for stream in range(demod.streams):
        source = work.dual[stream] if stream < users else work.spare[stream - users]
        for symbol in range(len(work.covariance)):
            put(demod.combiner[symbol], stream, at(source, symbol).conjugate())
    for user in range(users):
        frequency = work.turn[user] / (len(demod.dc_filter) + demod.cyclic_prefix)
        latest.frequency_hz[user] = frequency * demod.sample_rate_hz / math.tau
        put(demod.derotation, user, -1j * frequency)
        for other in range(users):
            coupling.gram[user, other] = dot(work.turned[user], work.turned[other]) * coupling.group_size
            coupling.cov[user, other] = at(work.gram_inverse[other], user) * (1 / coupling.group_size)
