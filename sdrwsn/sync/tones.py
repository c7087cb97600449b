"""Following one radio's steady tones from block to block."""

from dataclasses import dataclass

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout
from sdrwsn.sync.tone_mixture import PRESENT_SCORE, Component, Mixture
from sdrwsn.sync.tone_search import ToneSearch

# A steady tone's fit then takes only -39 dB of the signal with it. Samples wait for their block.
_BLOCK_SYMBOLS = 8192
# A search costs as much as receiving its block does, so few are made without a hint.
_SEARCH_ONE_IN = 128
# Each costs a fit in every block, and each is a line in the result.
_MOST_FOLLOWED, _MOST_REPORTED = 8, 16
# A tone has stopped after so many blocks in which it would have scored far more than it needs.
_MOST_MISSES, _CLEAR_SCORE = 4, 4 * PRESENT_SCORE
# With no more pieces than this, an envelope cannot be following the beat of two tones.
_FEW_PIECES = 4
# So many take a tenth of the signal with them, and many times the block's length to fit. What they
# follow is a narrow modulated signal, which is left in until the next search is due.
_MOST_PIECES = 256


@dataclass(eq=False)
class Tone:
    frequency: float
    """In cycles per sample, when last heard."""
    num_samples: int = 0
    """How many it has been taken from."""
    energy: float = 0.0
    """In those samples, as a mean over the antennas."""
    other_energy: float = 0.0
    """What was left in them, apart from DC."""
    misses: int = 0

    @property
    def power(self) -> float:
        return self.energy / self.num_samples


class ToneCanceller:
    """Only frequencies pass from a block to the next, so no gap or burst spoils a later fit."""

    def __init__(self, layout: Layout, on_grid: bool) -> None:
        self._search = ToneSearch(layout, on_grid)
        self._step = layout.pulse.samples_per_symbol
        self.block_samples = _BLOCK_SYMBOLS * self._step
        # A tone that comes in slots is this wide.
        self._width = 1 / min(layout.burst_samples, self.block_samples)
        self.tones: list[Tone] = []
        """The strongest that have been heard so far."""
        self._followed: list[Tone] = []
        self._until_search = self._num_pieces = 0
        self._has_given_up = False

    def estimate(self, samples: Array) -> Array | None:
        """The tones in the next block of `samples`, (n, antennas), if it has any."""
        due = self._until_search <= 0
        self._until_search -= len(samples)
        if self._has_given_up and not due:
            return None
        # A steady tone that starts anywhere in a block is in its second half.
        if not (due or self._followed or self._search.hints_at_tone(samples[len(samples) // 2 :])):
            return None
        if due and len(samples) == self.block_samples:
            self._until_search = _SEARCH_ONE_IN * self.block_samples

        scaled, scale = _normalised(samples, self._search.dc)
        mixture = Mixture(scaled, self._step)
        mixture.add(tone.frequency for tone in self._followed)
        mixture.fit()
        if due or not self._followed or self._search.hints_at_tone(mixture.rest, less_dc=True):
            self._add_new_tones(mixture, scale)
        self._has_given_up = mixture.num_pieces > _MOST_PIECES
        if self._has_given_up:
            self._followed, self._num_pieces = [], 0
            return None
        if mixture.num_pieces > _FEW_PIECES + (0 if due else 2 * self._num_pieces):
            mixture = self._with_close_tones_apart(mixture, scaled)
        self._num_pieces = mixture.num_pieces
        self._search.settle_dc(mixture.rest, scale)
        self._account(mixture, scale)
        return scale * (scaled - mixture.rest) if mixture.num_pieces else None

    def _add_new_tones(self, mixture: Mixture, scale: float) -> None:
        while len(mixture.components) < _MOST_FOLLOWED and mixture.num_pieces <= _MOST_PIECES:
            if (frequency := self._search.find(mixture.rest, scale)) is None:
                return
            mixture.add([frequency])
            mixture.fit()
            if mixture.components[-1].waveform is None:
                return

    def _with_close_tones_apart(self, mixture: Mixture, scaled: Array) -> Mixture:
        """Many pieces may be one envelope following several tones. Try up to two more, afresh."""
        steady, best = Mixture(scaled, self._step), mixture
        count = sum(component.waveform is not None for component in mixture.components)
        while len(steady.components) < min(count + 2, _MOST_FOLLOWED):
            if (frequency := self._search.strongest_line(steady.rest)) is None:
                break
            steady.add([frequency])
            steady.fit_steady(steady.components)
            if len(steady.components) >= max(count, 2):
                trial = Mixture(scaled, self._step)
                trial.add(component.frequency for component in steady.components)
                trial.fit()
                if 2 * trial.num_pieces <= best.num_pieces and trial.cost < best.cost:
                    best = trial
        return best

    def _account(self, mixture: Mixture, scale: float) -> None:
        unclaimed, followed = list(dict.fromkeys([*self._followed, *self.tones])), []
        antennas = mixture.rest.shape[1]
        for component in mixture.components:
            tone = self._claim(component, unclaimed)
            if (waveform := component.waveform) is not None:
                tone = tone or Tone(component.frequency)
                other = mixture.rest[waveform.any(axis=1)]
                tone.frequency, tone.misses = component.frequency, 0
                tone.num_samples += len(other)
                tone.energy += scale**2 * float(np.vdot(waveform, waveform).real) / antennas
                tone.other_energy += scale**2 * len(other) * float(other.var(axis=0).mean())
            # A burst that drowns a tone is no sign that it has stopped.
            elif tone and tone.power * antennas / scale**2 * component.weight > _CLEAR_SCORE:
                tone.misses += 1
            if tone and tone.misses < _MOST_MISSES:
                followed.append(tone)
        self._followed = followed
        heard = dict.fromkeys([*self.tones, *followed])
        self.tones = sorted(heard, key=lambda tone: -tone.energy)[:_MOST_REPORTED]

    def _claim(self, component: Component, unclaimed: list[Tone]) -> Tone | None:
        """Take the tone that `component` continues, if there is one, out of `unclaimed`."""
        distances = [abs(tone.frequency - component.first_guess) for tone in unclaimed]
        if min(distances, default=1) < self._width:
            return unclaimed.pop(int(np.argmin(distances)))
        return None


def _normalised(samples: Array, dc: Array | None) -> tuple[Array, float]:
    """Less `dc`, finite, and at a peak of 1, whose squares are safe in single precision."""
    parts = (samples if dc is None else samples - dc).view(np.float32)
    if not np.isfinite(peak := abs(parts).max()):
        parts = np.where(np.isfinite(parts), parts, 0)
        peak = abs(parts).max()
    scale = max(float(peak), 1e-30)
    return (parts * np.float32(1 / scale)).view(np.complex64), scale
