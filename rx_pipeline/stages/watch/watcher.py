"""The stage that learns from each frame that is kept, and qualifies its fixes by what it has learnt.

It looks at one user at a time, and not in every frame of a fast stream, so that its cost is small.
"""

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.stages.demod.demodulator import Demod
from rx_pipeline.stages.demod.levels import learn_levels
from rx_pipeline.stages.echoes.localizer import Echoes, look_at_room
from rx_pipeline.stages.echoes.room import YOUNG
from rx_pipeline.stages.frame import ABSENT, NOBODY, Frame
from rx_pipeline.stages.setup import Setup
from rx_pipeline.stages.watch.evidence import Evidence, add_image, add_look, count_frame, forget, make_evidence
from rx_pipeline.stages.watch.findings import Findings, draw_conclusions, make_findings, qualify_fixes
from rx_pipeline.stages.watch.look import Look, look_in_echoes, look_in_the_open, make_look

LOOK_EVERY_S, MOST_UNLOOKED = 0.0045, 4  # the second is in frames
IMAGE_EVERY, CONCLUDE_EVERY = 4, 8  # looks


class Watcher(Struct):
    look: Look
    evidence: Evidence
    findings: Findings
    turn: int = variable(0)  # counts the looks
    look_every: int = variable(1)  # frames
    unlooked_frames: int = variable(0)


def make_watcher(setup: Setup, users: int, *, in_echoes: bool) -> Watcher:
    return Watcher(make_look(setup), make_evidence(setup, users, in_echoes=in_echoes), make_findings(setup, users))


@kernel
def watch_in_the_open(watcher: Watcher, demod: Demod, frame: Frame) -> None:
    user = _next_user(watcher, frame)
    if user != NOBODY:
        look_in_the_open(watcher.look, frame, user)
    _weigh_up(watcher, demod, frame, user)


@kernel
def watch_in_echoes(watcher: Watcher, echoes: Echoes, demod: Demod, frame: Frame) -> None:
    user = _next_user(watcher, frame)
    if user != NOBODY:
        look_in_echoes(watcher.look, echoes, frame, user)
    if (
        watcher.unlooked_frames == min(watcher.look_every, 2) - 1 or echoes.room.looks < YOUNG
    ):  # in another frame if it can
        look_at_room(echoes, frame)
    _weigh_up(watcher, demod, frame, user)


@inline
def may_look_at_samples(watcher: Watcher) -> bool:
    """In the next frame."""
    return (watcher.turn + 1) % IMAGE_EVERY == 1


@inline
def _next_user(watcher: Watcher, frame: Frame) -> int:
    """Who is to be looked at in this frame, if anyone."""
    count_frame(watcher.evidence, frame.elapsed_s)
    watcher.look_every = int(min(max(LOOK_EVERY_S / max(frame.elapsed_s, 1e-9), 1), MOST_UNLOOKED))
    watcher.unlooked_frames += 1
    if watcher.unlooked_frames < watcher.look_every:
        return NOBODY
    watcher.unlooked_frames, watcher.turn = 0, watcher.turn + 1
    user = watcher.turn % len(frame.power)
    return user if frame.fixes.status[user] != ABSENT else NOBODY


@kernel
def _weigh_up(watcher: Watcher, demod: Demod, frame: Frame, user: int) -> None:
    learn_levels(demod.levels, frame)
    if user != NOBODY:
        add_look(watcher.evidence, watcher.look, frame, user, frame.elapsed_s * watcher.look_every * len(frame.power))
    if watcher.unlooked_frames == 0:
        if watcher.turn % IMAGE_EVERY == 1:
            add_image(watcher.evidence, demod, watcher.turn // IMAGE_EVERY % frame.setup.guides)
        if watcher.turn % max(CONCLUDE_EVERY, frame.setup.antennas) == 0:  # its cost grows with the antennas' cube
            forget(watcher.evidence)
            draw_conclusions(watcher.findings, watcher.evidence, frame.setup)
    qualify_fixes(watcher.findings, frame)
