"""Which kernels a scenario needs, compiled and bound to their work arrays."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rx_pipeline.jit.compile import bind
from rx_pipeline.jit.struct import Struct
from rx_pipeline.jit.threads import Workers
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.stages import ep
from rx_pipeline.stages.delays import bpvi, omp
from rx_pipeline.stages.demod import carriers as frequency
from rx_pipeline.stages.demod import demodulator as demod
from rx_pipeline.stages.echoes import localizer as echoes
from rx_pipeline.stages.frame import Frame
from rx_pipeline.stages.locate import clocks, joint
from rx_pipeline.stages.locate import localizer as locate
from rx_pipeline.stages.locate.fit import make_fit
from rx_pipeline.stages.locate.search import make_grid
from rx_pipeline.stages.locate.untangle import make_untangler

Step = tuple[str, Callable[[], object]]  # the stage that is charged for the time, and the call


class Chain(NamedTuple):
    """Lists of steps. One that ends in `joint` returns whether the frame is solved."""

    first_pass: list[Step]
    thorough: list[Step]  # if the first pass took a short cut in vain
    feedback: list[Step]  # returns whether another pass would change anything
    next_pass: list[Step]
    last_resort: list[Step]
    finish: list[Step]


def build_chain(geometry: Geometry, front: demod.Demod, frame: Frame, workers: Workers) -> Chain:
    scenario, site = geometry.scenario, frame.site
    settings, grid, messages = scenario.receiver, make_grid(geometry, site), ep.make_ep(frame)

    def shared(stage: str, kernel: Callable[..., None], works: Sequence[Struct], *flags: bool) -> Step:
        shares = zip(works, workers.shares, strict=True)
        return stage, workers.together([bind(kernel, work, frame, *share, *flags) for work, share in shares])

    def each_share(make: Callable[..., Struct], *arguments: object) -> list[Struct]:
        return [make(*arguments) for _ in workers.shares]

    opening: list[Step] = [
        ("demod", bind(demod.demodulate, front, frame)),
        ("ep", bind(ep.first_message, messages, frame)),
    ]
    finish: list[Step] = []
    if settings.delays == "omp":
        atoms = each_share(omp.make_omp, site, scenario.radio.cyclic_prefix, settings.omp_atoms)
        delays = shared("delays", omp.estimate_delays, atoms)
    else:
        delays = shared("delays", bpvi.estimate_delays, each_share(bpvi.make_bpvi, site, settings.refine))
    if settings.echoes:
        rooms = each_share(echoes.make_echoes, geometry, frame, grid)
        finish.append(shared("echoes", echoes.locate_in_echoes, rooms))
    if settings.clock == "free":
        carriers = frequency.make_carriers(scenario)
        opening.insert(0, ("demod", bind(frequency.estimate_carriers, carriers, front, frame)))
        turn = math.tau * waveform.frequency_range_hz(scenario) / scenario.radio.sample_rate_hz
        finish.append(("locate", bind(clocks.flag_clocks, frame, turn)))
    elif scenario.fits_time_offset:
        finish.append(("locate", bind(clocks.share_clock, frame)))

    locators = each_share(locate.make_locator, frame, grid, settings)
    refined = settings.refine and not settings.echoes  # the echo model is a refinement of its own
    if refined:
        localizer = shared("locate", locate.locate, locators, False)
    else:
        localizer = shared("locate", locate.locate_by_delays, locators)
    feedback: list[Step] = []
    if messages.coupled and not settings.echoes:
        feedback.append(("ep", bind(ep.next_message, messages, frame)))
    if not (refined and messages.coupled):
        return Chain([*opening, delays, localizer], [], feedback, [delays, localizer], [], finish)

    fit, untangler = make_fit(site, frame.least_squares, len(scenario.users)), make_untangler(frame, grid)
    together = "joint", bind(joint.refine_together, fit, untangler, frame, False)
    return Chain(
        first_pass=[*opening, delays, shared("locate", locate.locate, locators, True), together],
        thorough=[localizer],
        feedback=feedback,
        next_pass=[delays, localizer, together],
        last_resort=[("joint", bind(joint.refine_together, fit, untangler, frame, True))],
        finish=finish,
    )
