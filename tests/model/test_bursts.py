import numpy as np
import pytest

from rx_pipeline import BadInput
from rx_pipeline.model.bursts import BurstFormat
from tests.tags import crowd, tag_site

BANDS = [{}, {"radio.null_subcarriers": [], "radio.subcarriers": 32}, {"radio.subcarriers": 256}]


@pytest.mark.parametrize("band", BANDS)
def test_a_burst_has_a_low_peak_even_between_its_samples(band):
    burst = BurstFormat(tag_site(band))
    for name in "abcdefgh":
        spectra = burst.spectra(name)
        power = np.abs(np.fft.fft(spectra, 8 * spectra.shape[1])) ** 2
        assert 10 * np.log10(power.max() / power.mean()) < 4.5


def test_a_tags_loop_depends_on_its_id_alone_and_never_changes():
    few, many = (BurstFormat(tag_site(crowd(count))) for count in (2, 1000))
    np.testing.assert_array_equal(few.loop("t1"), many.loop("t1"))
    assert (few.code("t1"), few.gaps("t1").tolist()) == (138534890, [160572, 133727, 132881, 145776, 168856])
    assert np.packbits(few.base() > 0).tobytes().hex() == "0c425c5d3c5da3a0"


def test_tags_keep_their_rate_and_do_not_stay_collided():
    burst = BurstFormat(tag_site())
    loops = [burst.gaps(f"t{number}") for number in range(200)]
    assert max(gaps.sum() for gaps in loops) <= 2**20
    assert np.mean(loops) == pytest.approx(30.72e6 / 200, rel=0.01)
    apart = np.abs(np.cumsum(np.array(loops[1:]) - loops[0], axis=1))  # after a burst that both begin together
    assert not np.any(np.all(apart[:, :3] < burst.length, axis=1))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"radio.frame_rate_hz": 2e4}, "frame_rate_hz: a tag must be silent"),
        ({"radio.frame_rate_hz": 0.01}, "frame_rate_hz: a tag's loop"),
        ({"radio.carrier_hz": 3e11}, "out of the band"),
        ({"simulation.silent_users": 1}, "silent_users"),
        (crowd(129) | {"receiver.timing": "together"}, 'timing = "independent"'),
    ],
)
def test_what_tags_cannot_do_is_named(changes, words):
    with pytest.raises(BadInput, match=words):
        tag_site(changes)
