"""A calibration in words: each value with its uncertainty, and what was left alone and why."""

import numpy as np

from rx_pipeline.commissioning.walk import Calibration
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Array
from rx_pipeline.watch.unknowns import DB_PER_NEPER, OFFSET_SD, Unknowns

DETERMINED = 0.1  # of a prior's deviation
LEAST_IMAGE_DEVIATION = 0.01


def describe(unknowns: Unknowns, calibration: Calibration) -> list[str]:
    scenario, used = unknowns.scenario, unknowns.geometry.band.occupied
    new = unknowns.corrected(calibration.corrections, calibration.images)
    deviations, common_known, reference_guide = _deviations(unknowns, calibration)
    corrections, deviations, priors = (
        values.reshape(unknowns.guides, -1) for values in (calibration.corrections, deviations, unknowns.prior_sd)
    )
    lines, offset, index, response = [], unknowns.OFFSET, unknowns.INDEX, unknowns.RESPONSE
    for number, guide in enumerate(new.waveguides):
        made, deviation = corrections[number], deviations[number]
        known = deviation < DETERMINED * priors[number]
        level_db = DB_PER_NEPER * np.sqrt(
            np.median((deviation * known)[response] ** 2 @ unknowns.log_response.real[:, used] ** 2)
        )
        span_db = np.ptp(waveform.curve_at(unknowns.turns, guide.response_db)[used])
        image, image_deviation = complex(*guide.iq_image), calibration.image_deviation[number]
        offset_sd_s = deviation[offset] / scenario.radio.sample_rate_hz
        values = {
            "delay_offset_s": f"{guide.delay_offset_s:.4g} ± {offset_sd_s:.1g}",
            "refractive_index": f"{guide.refractive_index:.5f} ± {deviation[index]:.1g}",
            "response": f"varies by {span_db:.2f} dB ± {level_db:.1g}",
            "iq_image": f"{image:.5f} ± {image_deviation:.1g}",
        }
        changes = made[offset], made[index], made[response].any(), calibration.images[number]
        knowns = known[offset], known[index], np.median(known[response]) > 0, image_deviation < LEAST_IMAGE_DEVIATION
        lines.append(f"waveguide {number + 1}")
        for (key, value), changed, determined in zip(values.items(), changes, knowns, strict=True):
            if changed or determined:
                lines.append(f"  {key:18}{value:34}{'changed' if changed else 'left alone: it fits'}")
            elif key == "iq_image" and image_deviation > 1e9:
                lines.append(f"  {key:18}{'':34}left alone: it takes frames with more symbols than users")
            elif key == "delay_offset_s" and number == reference_guide:
                lines.append(f"  {key:18}{'':34}left alone: the others count from it")
            else:
                lines.append(f"  {key:18}{'':34}left alone: this walk does not determine it")
    if scenario.fits_time_offset:
        lines.append("The users' timing is unknown, so the offsets and their errors are relative to one waveguide's.")
    elif not common_known:
        lines.append("A delay common to all waveguides is left alone: from these antennas, the walk hardly shows it.")
    before_cm, after_cm = 100 * np.array(calibration.residual_m)
    return [
        *lines,
        f"the path lengths miss the fixes by {before_cm:.1f} cm before, {after_cm:.1f} cm after"
        + "; echoes add to both" * scenario.receiver.echoes,
    ]


def _deviations(unknowns: Unknowns, calibration: Calibration) -> tuple[Array, bool, int | None]:
    """Of each correction; whether the offsets' mean is known; and if not, the waveguide that they count from."""
    cov, offsets, reference = calibration.cov, np.arange(unknowns.guides) * unknowns.each + unknowns.OFFSET, None
    common_known = cov[np.ix_(offsets, offsets)].mean() < (DETERMINED * OFFSET_SD) ** 2
    if not (common_known or calibration.corrections[offsets].all()):
        held = offsets[reference := int(np.argmin(calibration.corrections[offsets] != 0))]
        cov = cov - np.outer(cov[held], cov[held]) / cov[held, held]
        cov[held, held] = calibration.cov[held, held]
    return np.sqrt(cov.diagonal().clip(0)), bool(common_known), reference
