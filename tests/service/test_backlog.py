import math

import pytest

from rx_pipeline.service.backlog import Backlog


def waits_s(backlog, arrivals_s, solve_s):
    """A plain queue under the backlog's rule: how long each solved frame had waited."""
    now_s, done, waits = 0.0, 0, []
    while done < len(arrivals_s):
        now_s = max(now_s, arrivals_s[done])
        arrived = sum(time_s <= now_s for time_s in arrivals_s)
        if (oldest := arrived - backlog.allowed(arrived, now_s)) > done:
            done = oldest
            backlog.note_shedding(now_s)
        waits.append(now_s - arrivals_s[done])
        now_s, done = now_s + solve_s, done + 1
    return waits


def test_a_burst_is_solved_whole():
    assert len(waits_s(Backlog(64, 0.1), [1.0] * 64, solve_s=0.001)) == 64


@pytest.mark.parametrize(("most_age_s", "least_s", "most_s"), [(0.1, 0, 0.016), (math.inf, 0.06, 0.065)])
def test_a_slow_receiver_gives_fresh_answers_unless_only_frames_are_counted(most_age_s, least_s, most_s, caplog):
    waits = waits_s(Backlog(64, most_age_s), [n / 1000 for n in range(1000)], solve_s=0.005)
    assert least_s <= min(waits[40:190]) <= max(waits[40:190]) <= most_s
    assert len(caplog.messages) == 1


def test_after_an_overload_a_burst_is_solved_whole_again():
    backlog = Backlog(64, 0.1)
    backlog.note_shedding(0.0)
    assert len(waits_s(backlog, [2.0] * 64, solve_s=0.001)) == 64
