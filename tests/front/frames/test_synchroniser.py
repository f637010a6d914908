import numpy as np
import pytest

from rx_pipeline import Estimate, Receiver
from rx_pipeline.front.counts import Counts
from rx_pipeline.front.frames.cutter import Cutter
from rx_pipeline.front.frames.detector import Detector
from rx_pipeline.front.frames.synchroniser import Synchroniser
from tests.helpers import ANYWHERE, ROOM, SEARCH, noise, scenario_with, simulate


def stream_of(scenario, frames):
    batch = simulate(scenario, frames)
    return np.concatenate(batch.samples, axis=1), batch.position_m[batch.seq >= 0]


def run(scenario, stream, cuts=(), most_frames=None):
    """Returns each solved frame's estimate by seq, the counts and the framer."""
    framer, position, solved = Synchroniser(Receiver(scenario).frames, counts := Counts()), 0, {}
    for piece in [*np.split(stream, cuts, axis=1), None]:
        if piece is None:
            framer.queue.finished = True
        else:
            framer.queue.push(position, piece, 0)
            position += piece.shape[1]
        if most_frames:
            framer.shed(most_frames)
        while outcome := framer.next():
            if isinstance(outcome.result, Estimate):
                solved[outcome.seq] = outcome.result
    return solved, counts, framer


def errors_m(solved, true_m):
    return np.array([np.linalg.norm(estimate.position_m - true_m[seq], axis=1) for seq, estimate in solved.items()])


@pytest.mark.parametrize("start", [0, 3, 47, 200, 383])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"radio.frame_gap": 116, "receiver.clock": "free", "simulation.dc_dbm": -55},
        {"radio.frame_gap": 3000, "radio.subcarriers": 64},
        {"pilots.sequence": "dft", "pilots.symbols": 4},
    ],
    ids=["back to back", "free with dc", "long gap", "dft"],
)
def test_it_finds_every_whole_frame_from_any_start(start, changes):
    scenario = scenario_with(ANYWHERE, SEARCH, changes, {"simulation.start_sample": start})
    stream, true_m = stream_of(scenario, 12)
    solved, *_ = run(scenario, stream)
    assert list(solved) == list(range(12))
    assert errors_m(solved, true_m).max() < 0.25


def test_a_signal_that_begins_late_and_a_single_frame_are_found():
    scenario = scenario_with(ANYWHERE, SEARCH)
    stream, true_m = stream_of(scenario, 3)
    for silence in range(0, 1200, 37):
        hiss = np.sqrt(1e-9) * noise(np.random.default_rng(silence), 2, silence)
        solved, *_ = run(scenario, np.hstack([hiss, stream]))
        assert list(solved) == [0, 1, 2]
        assert errors_m(solved, true_m).max() < 0.15
    assert list(run(scenario, stream[:, :384])[0]) == [0]


def test_cutting_the_stream_changes_nothing():
    scenario = scenario_with(
        SEARCH, {"simulation.start_sample": 9, "simulation.lost_samples": 77, "simulation.lose_every_frames": 9}
    )
    stream, _ = stream_of(scenario, 30)
    whole, *_ = run(scenario, stream)
    for cuts in np.arange(1, stream.shape[1], 7), np.sort(np.random.default_rng(0).integers(0, stream.shape[1], 40)):
        pieces, *_ = run(scenario, stream, cuts)
        assert {seq: e.record for seq, e in pieces.items()} == {seq: e.record for seq, e in whole.items()}


@pytest.mark.parametrize("ppm", [-20, 20, 100])
def test_it_follows_the_sample_clock(ppm):
    scenario = scenario_with(ANYWHERE, SEARCH, {"simulation.sample_clock_ppm": ppm, "radio.frame_gap": 1616})
    stream, true_m = stream_of(scenario, 800)  # 32 samples of drift at 20 ppm
    solved, *_ = run(scenario, stream)
    assert list(solved) == list(range(800))
    assert errors_m(solved, true_m).max() < 0.15


@pytest.mark.parametrize("power_dbm", [8, -5])
@pytest.mark.parametrize("gap", [0, 116])
@pytest.mark.parametrize("lost", [1, 3, 7, 16, 48, 96, 211, 384, 1000])
def test_after_lost_samples_it_locks_within_five_frames_and_publishes_nothing_wrong(lost, gap, power_dbm):
    scenario = scenario_with(ANYWHERE, SEARCH, {"radio.frame_gap": gap, "simulation.tx_power_dbm": power_dbm})
    stream, true_m = stream_of(scenario, 20)
    for within in 5, 130, 370:
        cut = 6 * scenario.frame_samples + within
        solved, *_ = run(scenario, np.delete(stream, slice(cut, cut + lost), axis=1))
        seen = set()
        for estimate in solved.values():  # unannounced losses shift the numbering, so match by place
            apart_m = np.linalg.norm(true_m - estimate.position_m, axis=2)
            seen.add(frame := np.nan_to_num(apart_m, nan=9).sum(axis=1).argmin())
            allowed_m = 5 * np.sqrt(estimate.cov_m2[:, 0] + estimate.cov_m2[:, 2])
            assert not np.any(apart_m[frame] > np.minimum(allowed_m, 1))
        assert seen >= {*range(6), *range(11 + lost // scenario.frame_samples, 20)}


@pytest.mark.parametrize("added", [0, 1e3, 30 * np.exp(0.3j * np.arange(200_000))], ids=["noise", "dc", "tone"])
def test_what_is_no_frame_never_locks(added):
    solved, _, framer = run(scenario_with(SEARCH), noise(np.random.default_rng(0), 2, 200_000) + added)
    assert not solved
    assert "no frame in the samples" in framer.unlocked


def test_shedding_keeps_the_lock_and_the_count():
    scenario = scenario_with(ANYWHERE, SEARCH, {"simulation.sample_clock_ppm": 20})
    stream, true_m = stream_of(scenario, 4000)
    solved, counts, _ = run(scenario, stream, [1500, *range(3000, stream.shape[1], 150_000)], most_frames=8)
    assert (len(solved) + counts.shed, counts.lost, max(solved)) == (4000, 0, 3999)
    assert len(solved) < 120
    assert errors_m(solved, true_m).max() < 0.15


def test_it_locks_in_a_room_without_the_echo_model():
    scenario = scenario_with(SEARCH, ROOM, {"simulation.start_sample": 50, "radio.frame_gap": 40})
    solved, *_ = run(scenario, stream_of(scenario, 15)[0])
    assert list(solved) == list(range(15))
    assert {fix.status for estimate in solved.values() for fix in estimate.users} == {"degraded"}


def test_aligned_frames_keep_their_numbers_across_a_hole():
    scenario = scenario_with(ANYWHERE, {"radio.frame_gap": 16})
    stream, true_m = stream_of(scenario, 8)
    cutter = Cutter(Receiver(scenario).frames, counts := Counts(), 1e-3)
    cutter.queue.push(0, stream[:, :900], 0)
    cutter.queue.push(1700, stream[:, 1700:], 0)
    solved = {outcome.seq: outcome.result for outcome in iter(cutter.next, None)}
    assert (list(solved), counts.lost) == ([0, 1, 5, 6, 7], 3)
    assert errors_m(solved, true_m).max() < 0.1


@pytest.mark.parametrize("searching", [False, True])
def test_frames_that_never_came_are_lost_not_shed(searching):
    stream, _ = stream_of(scenario := scenario_with(SEARCH), 100)
    solver, counts = Receiver(scenario).frames, Counts()
    framer = Synchroniser(solver, counts) if searching else Cutter(solver, counts, 1e-3)
    framer.queue.push(0, stream[:, : 10 * 384], 0)
    assert framer.next().seq == 0
    framer.queue.push(60 * 384, stream[:, 60 * 384 :], 0)
    framer.shed(5)
    assert (counts.lost, counts.shed + framer.next().seq) == pytest.approx((50, 44 + 95), abs=2)


@pytest.mark.parametrize("start", [1, 2, 3])
def test_a_short_prefix_and_a_start_just_missed_do_not_stall_the_search(start):
    narrow = {"radio.sample_rate_hz": 2e7, "radio.cyclic_prefix": 4, "simulation.tx_power_dbm": 40}
    scenario = scenario_with(SEARCH, narrow, {"simulation.start_sample": start, "user.time_offset_s": 1.5e-8})
    assert len(run(scenario, stream_of(scenario, 6)[0])[0]) >= 6


@pytest.mark.parametrize(
    "impairment", [{"waveguide.fault.iq_image": [0.04, 0.04]}, {"simulation.phase_noise_dbc_hz": -80}]
)
def test_a_steady_impairment_is_not_lost_samples_and_a_loss_still_is(impairment):
    scenario = scenario_with(ANYWHERE, SEARCH, impairment, {"receiver.clock": "free"})
    stream, _ = stream_of(scenario, 300)
    assert sum(seq >= 100 for seq in run(scenario, stream)[0]) >= 197
    cut = 250 * scenario.frame_samples + 150
    assert 250 not in run(scenario, np.delete(stream, slice(cut, cut + 100), axis=1))[0]


def test_one_user_in_doubt_starts_no_search(monkeypatch):
    scenario = scenario_with(
        {"simulation.lost_samples": 0, "simulation.full_scale_dbm": None, "simulation.shadow_s": None},
        base="real-radio",
    )
    searches, search = [], Synchroniser._search
    monkeypatch.setattr(Synchroniser, "_search", lambda framer: searches.append(framer.next_start) or search(framer))
    solved, *_ = run(scenario, stream_of(scenario, 1000)[0])
    doubted = [sum(fix.status != "ok" for fix in estimate.users) for estimate in solved.values()]
    assert len(searches) < np.sum(np.diff(doubted) > 0) / 2


@pytest.mark.parametrize("gap", [0, 4000])
@pytest.mark.parametrize("shift", [0, 150], ids=["on time", "elsewhere"])
def test_it_coasts_through_a_silence(gap, shift, monkeypatch):
    scenario = scenario_with(ANYWHERE, SEARCH, {"radio.frame_gap": gap, "simulation.sample_clock_ppm": 5})
    (stream, true_m), period = stream_of(scenario, 140), scenario.frame_samples
    hiss = np.sqrt(1e-9) * noise(np.random.default_rng(0), 2, 60 * period + shift)
    stream = np.hstack([stream[:, : 20 * period], hiss, stream[:, 80 * period :]])
    searches, starts = [], Detector.starts
    monkeypatch.setattr(Detector, "starts", lambda *arguments: searches.append(1) or starts(*arguments))
    solved, counts, framer = run(scenario, stream)
    assert {fix.status for seq in range(21, 79) for fix in solved[seq].users} == {"absent"}
    assert (counts.lost, framer.unlocked, len(searches) < 20) == (0, None, True)
    heard = {seq: estimate for seq, estimate in solved.items() if (estimate.status != "absent").any()}
    assert set(heard) >= set(range(130 if shift else 80, 139))
    assert errors_m(heard, true_m).max() < 0.2


def test_frames_that_move_into_a_gap_of_zeros_are_found():
    scenario = scenario_with(ANYWHERE, SEARCH, {"radio.frame_gap": 2000, "simulation.noise_dbm": -np.inf})
    stream, _ = stream_of(scenario, 20)
    solved, *_ = run(scenario, np.insert(stream, [5 * scenario.frame_samples - 9] * 900, 0, axis=1))
    assert set(solved) >= set(range(8, 20))


def test_a_backlog_at_the_start_does_not_shift_the_numbers():
    stream, true_m = stream_of(scenario := scenario_with(ANYWHERE, SEARCH), 60)
    solved, *_ = run(scenario, stream, [40 * 384], most_frames=8)
    assert max(solved) == 59
    assert errors_m(solved, true_m).max() < 0.15
