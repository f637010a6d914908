"""Which key of a phone's `srs`, or of the cell, is wrong: each other value is tried on what the phone has sent."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from rx_pipeline.conditions import Finding, finding
from rx_pipeline.front.bursts.burst import Burst
from rx_pipeline.front.phones.finder import PhoneFinder
from rx_pipeline.front.phones.search import chance_strength, hops, profiles, strengths
from rx_pipeline.model.scenario import Scenario, Srs
from rx_pipeline.model.srs import (
    GROUPS,
    SHIFTS,
    SIZE_STEP,
    SLOT_SYMBOLS,
    SOUNDED_BLOCKS,
    SPACINGS_HZ,
    Array,
    Cell,
    Comb,
)
from rx_pipeline.model.srs_checks import resource_problems

KIND = "phone-settings"
KEPT_SYMBOLS, SELDOM = 8, 0.1  # of each phone; the share of its symbols in which one that is set wrongly is heard
MOST_STRETCH_S, MOST_SCANNED = 0.08, 4  # of the samples and of the sequences that are scanned without a lock
CLEARLY = 1.5  # times the strength with the stated keys
PLACES = "offset_slots, period_slots, start_position, comb_offset and cyclic_shift"


class Guess(NamedTuple):
    change: str  # in words; empty for the stated keys
    comb: Comb
    cell: Cell
    mirrored: bool = False


class Witness:
    """Sees a stream go through a finder."""

    def __init__(self, scenario: Scenario, finder: PhoneFinder) -> None:
        self._scenario, self._finder, self._cell = scenario, finder, Cell.of(scenario)
        self._due, self._heard, self._spectra = Counter[int](), Counter[int](), defaultdict[int, list[Array]](list)
        self._blocks: list[Array] = []
        self._wanted = min(2 * self._cell.cycle_samples, MOST_STRETCH_S * scenario.radio.sample_rate_hz)

    def bursts(self, samples: Array) -> Iterator[Burst]:
        """The finder's, once it has these samples. Some of each phone's symbols are kept, without the other phones."""
        if self._wanted > 0:
            self._blocks.append(np.nan_to_num(samples.astype(np.complex64)))
            self._wanted -= samples.shape[1]
        for burst in iter(self._finder.next, None):
            self._due[burst.user] += 1
            self._heard[burst.user] += bool(burst.channel.size)
            if (symbol := self._finder.symbol) and len(self._spectra[burst.user]) < KEPT_SYMBOLS:
                self._spectra[burst.user].append(spectrum := symbol.spectrum.copy())
                for user, signal in symbol.named.items():
                    spectrum[:, signal.teeth.bins] -= signal.fit * (user != burst.user)
            yield burst

    def findings(self) -> list[Finding]:
        """A phone that is silent is no fault, unless all are."""
        users, phones = self._scenario.users, self._cell.phones
        if self._due and (unsure := self._finder.unsure):
            return [
                finding(KIND, f"The receiver {self._finder.unlocked}.").since(None, (users[each].id for each in unsure))
            ]
        heard = {user for user, count in self._heard.items() if count > SELDOM * self._due[user]}
        texts = {user: text for user in self._spectra if (text := self._in_its_symbols(user, heard=user in heard))}
        known = {self._sequence(user) for user in heard | set(texts)}
        unheard = [user for user in range(len(users)) if self._sequence(user) not in known]
        for sequence in list(dict.fromkeys(map(self._sequence, unheard)))[:MOST_SCANNED]:
            alike = [user for user in unheard if self._sequence(user) == sequence]
            if text := self._anywhere(phones[alike[0]]):
                texts |= dict.fromkeys(alike, text)
        if not heard and not texts:
            cure = "that the phones sound, each one's srs, subcarrier_spacing_hz, the sample rate and the datatype"
            return [finding("no-signal", f"No phone's sounding signal is found: check {cure}.")]
        listed = []
        for text in dict.fromkeys(texts.values()):
            names = [users[user].id for user in sorted(texts) if texts[user] == text]
            who = f"phone{'s' * (len(names) > 1)} {', '.join(names)}"
            listed.append(finding(KIND, f"The sounding signal of {who} {text}.").since(None, names))
        return listed

    def _sequence(self, user: int) -> Comb:
        return self._cell.comb(self._cell.phones[user])._replace(offset=0)

    def _in_its_symbols(self, user: int, *, heard: bool) -> str | None:
        spectra, srs = np.array(self._spectra[user]), self._cell.phones[user]
        keys = ["c_srs", "sequence_id", "transmission_comb"] + ["comb_offset"] * (not heard)  # a near miss is heard

        def strength(guess: Guess) -> float:
            """A wrong comb leaves its offset open."""
            offsets = [guess.comb.offset] if guess.comb.step == srs.transmission_comb else range(guess.comb.step)
            return float(np.median(strengths(spectra, guess.comb, offsets)))

        if not (best := _best(list(self._guesses(srs, keys)), strength, 1)):
            return None
        if best.change or heard:
            return best.change
        power = profiles(spectra, best.comb, [best.comb.offset], 2).sum(axis=(0, 1, 2))
        delay_s = power.argmax() / len(power) / (best.comb.step * self._cell.spacing_hz)
        shift = round(self._finder.demodulator.shift_at(best.comb, float(delay_s))) % SHIFTS[best.comb.step]
        alike = "a wrong freq_domain_shift, or samples that do not start on a slot, look the same"
        return f"is at the wrong delay, as with cyclic_shift = {shift}; but {alike}"

    def _anywhere(self, srs: Srs) -> str | None:
        """With no lock to go by, in the stream's first samples."""
        stretch = np.hstack(self._blocks)
        length = min(2 * self._cell.start(SLOT_SYMBOLS * srs.period_slots), stretch.shape[1])

        def read(first: int, count: int) -> Array:
            return np.pad(part := stretch[:, first : first + count], [(0, 0), (0, count - part.shape[1])])

        spectra = cache(lambda size: list(hops(self._cell._replace(size=size), read, 0, length)))

        def strength(guess: Guess) -> float:
            batches = (each[..., ::-1].conj() if guess.mirrored else each for each in spectra(guess.cell.size))
            return max(float(strengths(each, guess.comb, range(guess.comb.step)).max()) for each in batches)

        guesses = [*self._guesses(srs, ["c_srs", "sequence_id", "transmission_comb"]), *self._cells(srs)]
        others = set(map(self._sequence, range(len(self._cell.phones)))) - {guesses[0].comb._replace(offset=0)}
        guesses = [each for each in guesses if each.cell != self._cell or each.comb._replace(offset=0) not in others]
        if not (best := _best(guesses, strength, length)):
            return None
        if self._scenario.receiver.framing == "aligned":
            cure = 'the samples must start with slot 0 of frame 0, or else need framing = "search"'
        else:
            cure = "the listener's carrier and sample clock must come from one crystal, and carrier_hz must be exact"
        return best.change or f"is there, but not where it is due: check {PLACES}; {cure}"

    def _guesses(self, srs: Srs, keys: list[str]) -> Iterator[Guess]:
        """The stated keys, and then each other value of one of them."""
        cell, sizes = self._cell, dict.fromkeys(SOUNDED_BLOCKS)
        values = {"c_srs": map(SOUNDED_BLOCKS.index, sizes), "sequence_id": range(GROUPS), "transmission_comb": SHIFTS}
        yield Guess("", cell.comb(srs), cell)
        for key in keys:
            for value in values.get(key, range(srs.transmission_comb)):
                other = srs.model_copy(update={key: value})
                fits = not any(resource_problems(cell, other.model_copy(update={"comb_offset": 0, "cyclic_shift": 0})))
                if fits and cell.comb(other) != cell.comb(srs):
                    more = f", or that plus a multiple of {GROUPS}" * (key == "sequence_id")
                    more += "; swapped I and Q look the same" * bool(
                        more and (value + srs.sequence_id + 1) % GROUPS == 0
                    )
                    yield Guess(f"does not fit its {key}: set {key} = {value}{more}", cell.comb(other), cell)

    def _cells(self, srs: Srs) -> Iterator[Guess]:
        cell, comb = self._cell, self._cell.comb(srs)
        swapped = "is mirrored, as if I and Q were swapped: exchange them, or conjugate the samples"
        yield Guess(swapped, comb, cell, mirrored=True)
        for spacing_hz in set(SPACINGS_HZ) - {cell.spacing_hz}:
            size = round(cell.size * cell.spacing_hz / spacing_hz)
            if size % SIZE_STEP == 0 and size >= 2 * max(-comb.lowest, comb.end):
                change = f"does not fit the spacing: set subcarrier_spacing_hz = {spacing_hz:.0f} in [pilots]"
                yield Guess(change, comb, cell._replace(spacing_hz=spacing_hz, size=size))


def _best(guesses: list[Guess], strength: Callable[[Guess], float], trials: int) -> Guess | None:
    """The first is the stated one, which stands unless another is clearly stronger. None if all look like noise."""
    found = [(strength(guess), guess) for guess in guesses]
    weighed = [
        (value * (1 if guess.change else CLEARLY), guess)
        for value, guess in found
        if value > chance_strength(guess.comb, trials * len(guesses))
    ]
    return max(weighed, key=lambda each: each[0])[1] if weighed else None
