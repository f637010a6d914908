"""Samples to least-squares channels and the noise variance: prefix removal, pilots, FFT, cover.

Both the pilots and the FFT are linear, so the symbols are combined first: one *stream* for each user,
and a few that are orthogonal to all pilots and so hold noise alone. Streams lie across the SIMD lanes.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Array, Rows, conj, in_lane, phasor, put, splat, to_rows, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.numerics.fft import INPUT, Fft, make_fft, transform
from rx_pipeline.numerics.linalg import dot, energy, power, scale
from rx_pipeline.stages.demod.empty_delays import dc_filter, noise_probes
from rx_pipeline.stages.demod.levels import Levels, make_levels, settle_levels
from rx_pipeline.stages.frame import Frame

LEAST_NOISE_STREAMS = 4
NOISE_FLOOR = 1e-10  # of the signal power: below this, rounding errors would pass for a misfit
DC_SIGNIFICANCE = 12.0  # noise alone exceeds this many variances once in 160,000 frames


class Demod(Struct):
    samples: Array  # (guides, pilot samples) complex64: the stage's input
    cyclic_prefix: int
    users: int
    streams: int
    combiner: Rows  # (symbols, streams)
    derotation: Rows  # (streams,): −j times each user's carrier offset in radians a sample
    free_clocks: bool
    uncover: Array  # (guides, subcarriers): undoes the cover and the radio's response, with the FFT's scale
    image: Array  # (guides,): β of y = x + β x*
    fft: Fft
    dc_filter: Array  # (subcarriers,) taps on one symbol's samples
    dc_noise_gain: float
    dc_signal_gain: float
    dc: Array  # (guides,)
    probes: Rows  # orthonormal, at delays where no path lies; used where no stream is spare
    noise_dimensions: int
    levels: Levels
    signal: Array  # (guides,): the users' summed power on an average subcarrier
    probed: Array  # (users,): each channel along one probe


def make_demod(geometry: Geometry) -> Demod:
    scenario = geometry.scenario
    pilots, cover = waveform.pilot_matrix(scenario), waveform.cover(scenario)
    (users, symbols), guides, length = pilots.shape, len(scenario.waveguides), len(cover)
    streams = min(symbols, math.ceil((users + LEAST_NOISE_STREAMS) / WIDTH) * WIDTH)
    spare = np.linalg.svd(pilots).Vh[users:streams].conj().T
    probes = noise_probes(geometry) if streams == users else np.zeros((0, length))
    taps, signal_gain = dc_filter(geometry)
    without_dc = np.count_nonzero(np.delete(cover, length // 2))
    noise_dimensions = (streams - users) * without_dc + users * len(probes)
    turns = waveform.subcarrier_numbers(scenario) / length
    responses = np.array([waveform.response(turns, guide) for guide in scenario.waveguides])
    return Demod(
        samples=np.zeros((guides, scenario.pilot_samples), np.complex64),
        cyclic_prefix=scenario.radio.cyclic_prefix,
        users=users,
        streams=streams,
        combiner=to_rows(np.hstack([np.linalg.pinv(pilots), spare])),
        derotation=zero_rows(streams),
        free_clocks=scenario.receiver.clock == "free",
        uncover=cover.conj() / math.sqrt(length) / responses,
        image=np.array([complex(*guide.iq_image) for guide in scenario.waveguides]),
        fft=make_fft(length),
        dc_filter=taps / symbols,
        dc_noise_gain=np.sum(np.abs(taps) ** 2) / symbols,
        dc_signal_gain=signal_gain,
        dc=np.zeros(guides, complex),
        probes=to_rows(probes) if len(probes) else zero_rows(0, length),
        noise_dimensions=guides * noise_dimensions,
        levels=make_levels(guides, noise_dimensions),
        signal=np.zeros(guides),
        probed=np.zeros(users, complex),
    )


@kernel
def balance_iq(demod: Demod) -> None:
    """Takes each waveguide's image out of its samples."""
    for guide in range(len(demod.samples)):
        image, samples = demod.image[guide], demod.samples[guide]
        gain = 1 / (1 - power(image))
        for time in range(len(samples)):
            samples[time] = (samples[time] - image * samples[time].conjugate()) * gain


@kernel
def demodulate(demod: Demod, frame: Frame) -> bool:
    """Fills `frame.least_squares` and the frame's noise. Returns whether a waveguide's level has changed much."""
    _separate(demod, frame)
    measure_dc(demod)
    has_dc = False
    for guide in range(frame.setup.guides):
        doubt = demod.levels.measured[guide] * demod.dc_noise_gain + demod.signal[guide] * demod.dc_signal_gain
        has_dc |= power(demod.dc[guide]) > DC_SIGNIFICANCE * doubt
    if has_dc:  # subtracting an estimate adds its noise, so a front end without an offset is left alone
        subtract_dc(demod)
        _separate(demod, frame)
    levels_changed = settle_levels(demod.levels, frame)
    for guide in range(frame.setup.guides):
        for user in range(demod.users):
            scale(frame.least_squares.channel[user, guide], 1 / math.sqrt(frame.noise_level[guide]))
    for user in range(demod.users):
        for other in range(demod.users):
            frame.least_squares.weight[user, other] = frame.pilot_gram[user, other] * (1 / frame.noise_var)
    return levels_changed


@inline
def symbol_start(demod: Demod, symbol: int) -> int:
    """The first sample after a symbol's prefix."""
    return symbol * (len(demod.dc_filter) + demod.cyclic_prefix) + demod.cyclic_prefix


@kernel
def measure_dc(demod: Demod) -> None:
    for guide in range(len(demod.samples)):
        offset = 0j
        for symbol in range(len(demod.combiner)):
            body = demod.samples[guide, symbol_start(demod, symbol) :]
            for time in range(len(demod.dc_filter)):
                offset += demod.dc_filter[time] * body[time]
        demod.dc[guide] = offset


@kernel
def subtract_dc(demod: Demod) -> None:
    for guide in range(len(demod.samples)):
        for time in range(demod.samples.shape[1]):
            demod.samples[guide, time] -= demod.dc[guide]


@kernel
def _separate(demod: Demod, frame: Frame) -> None:
    """Fills the channels, and each waveguide's signal and noise."""
    setup, channel = frame.setup, frame.least_squares.channel
    for guide in range(setup.guides):
        noise = signal = 0.0
        for block in range(demod.combiner.shape[1]):
            _combine_symbols(demod, guide, block)
            noise += _unpack(demod, channel, guide, block, demod.fft.data[transform(demod.fft)])
        noise += _probe_noise(demod, frame, guide)
        for user in range(demod.users):
            signal += energy(channel[user, guide]) / setup.used
        demod.signal[guide] = signal
        demod.levels.measured[guide] = max(noise * setup.guides / demod.noise_dimensions, NOISE_FLOOR * signal)


@inline
def _combine_symbols(demod: Demod, guide: int, block: int) -> None:
    combined = demod.fft.data[INPUT]
    for time in range(len(combined)):
        combined[time] = splat(0j)
    for symbol in range(len(demod.combiner)):
        weights, body = demod.combiner[symbol, block], demod.samples[guide, symbol_start(demod, symbol) :]
        for time in range(len(combined)):
            combined[time] += weights * body[time]
    if demod.free_clocks:  # an offset's turn within a symbol would leak between subcarriers
        for time in range(len(combined)):
            combined[time] *= phasor(demod.derotation[block] * (time - (len(combined) - 1) / 2))


@inline
def _unpack(demod: Demod, channel: Rows, guide: int, block: int, spectrum: Rows) -> float:
    """Sorts one block's spectra into the users' channels. Returns the energy of its spare streams."""
    half, first = len(spectrum) // 2, block * WIDTH
    users = max(0, min(WIDTH, demod.users - first))
    energies = splat(0j)
    for index in range(2 * half):
        frequency = index + half if index < half else index - half
        uncovered = spectrum[frequency] * demod.uncover[guide, index]
        if frequency != 0:  # a DC offset is not noise
            energies += conj(uncovered) * uncovered
        for lane in range(users):
            put(channel[first + lane, guide], index, in_lane(uncovered, lane))
    noise = 0.0
    for lane in range(users, WIDTH):
        noise += in_lane(energies, lane).real
    return noise


@inline
def _probe_noise(demod: Demod, frame: Frame, guide: int) -> float:
    """The energy at empty delays, with the pilots' colouring across users undone."""
    channel, noise = frame.least_squares.channel, 0.0
    for probe in range(len(demod.probes)):
        for user in range(demod.users):
            demod.probed[user] = dot(demod.probes[probe], channel[user, guide])
        for user in range(demod.users):
            for other in range(demod.users):
                term = demod.probed[user].conjugate() * frame.pilot_gram[user, other] * demod.probed[other]
                noise += term.real
    return noise
