import numpy as np

from rx_pipeline.commissioning.capture import TRIED_OF_A_USER, Capture, Row, capture_frames
from tests.helpers import scenario_with, simulate


def test_thinning_keeps_each_users_rows_evenly_spread():
    rows = [Row(number / 4, np.ones((2, 8)), number % 4) for number in range(16_000)]
    kept = Capture(rows, [], None).thinned(1000, 4000).rows
    for user in range(4):
        time_s = [row.time_s for row in kept if row.user == user]
        assert TRIED_OF_A_USER / 2 <= len(time_s) <= TRIED_OF_A_USER
        assert (len(set(np.diff(time_s))), 1000 <= time_s[0] < 1010, time_s[-1] > 3990) == (1, True, True)


def test_frames_before_a_last_scrap_of_samples_are_kept():
    stream = np.hstack(simulate(scenario := scenario_with(), 10).samples)
    assert len(capture_frames([(0, stream), (10**5, stream[:, :10])], scenario, "lossy").rows) == 10
