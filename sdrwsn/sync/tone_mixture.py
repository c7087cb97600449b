"""Several tones in one block: x[n] = sum of a[n] exp(2 pi j f n), plus the rest."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.polyphase import phasor
from sdrwsn.sync.envelope import PIECE_PENALTY, fit_envelope
from sdrwsn.sync.word_fit import power

# Chance gives a fit this score in fewer than one block in a thousand.
PRESENT_SCORE = 20.0
# Fits are repeated while a frequency was wrong by more cycles than this in a block. Each gains
# about a decimal place.
_SETTLED_CYCLES, _MOST_FITS = 0.1, 4
# Edges of different tones that are this close may be one. No envelope moves much in twice this.
_SAME_EDGE_SYMBOLS = 8


@dataclass(eq=False)
class Component:
    first_guess: float
    frequency: float
    """In cycles per sample, like the guess."""
    waveform: Array | None = None
    """None if no tone shows here."""
    weight: float = 0.0
    """What a steady tone of unit power would score."""
    edges: Sequence[int] = ()
    """The first sample of each piece of its envelope."""


class Mixture:
    """Fits each tone in turn to what the others leave of `samples`, (n, antennas)."""

    def __init__(self, samples: Array, samples_per_symbol: int) -> None:
        self.rest, self._step = samples, samples_per_symbol
        self.components: list[Component] = []

    @property
    def num_pieces(self) -> int:
        return sum(len(component.edges) for component in self.components)

    @property
    def cost(self) -> float:
        """-ln of the likelihood, for a Gaussian rest, plus the pieces' penalty."""
        energy = float(np.vdot(self.rest, self.rest).real) + 1e-30
        return len(self.rest) / self._step * math.log(energy) + PIECE_PENALTY * self.num_pieces

    def add(self, frequencies: Iterable[float]) -> None:
        self.components += [Component(frequency, frequency) for frequency in frequencies]

    def fit(self) -> None:
        if len(self.components) > 1:  # Or the first one's pieces would take in its neighbours.
            fresh = {c: c.frequency for c in self.components if c.waveform is None}
            self.fit_steady(list(fresh))
            for component, frequency in fresh.items():  # One piece misjudges a tone with edges.
                component.frequency = frequency
        self._settle(self.components, steady=False)
        for edge in sorted({edge for component in self.components for edge in component.edges[1:]}):
            self._place_jointly(edge)

    def fit_steady(self, components: list[Component]) -> None:
        """With one piece each."""
        self._settle(components, steady=True)

    def _settle(self, components: list[Component], steady: bool) -> None:
        for done in range(_MOST_FITS):
            errors = [self._fit_one(component, steady) for component in components]
            # Each first fit was blurred by the tones after it, and short pieces pass that on.
            blurred_fits = 2 if self.num_pieces > len(self.components) else 1
            blurred = done < blurred_fits and len(components) > 1
            if not blurred and max(errors, default=0) < _SETTLED_CYCLES:
                return

    def _fit_one(self, component: Component, steady: bool) -> float:
        """Returns the cycles by which its frequency was wrong over the block."""
        if component.waveform is not None:
            self.rest = self.rest + component.waveform
        carrier = phasor(component.frequency, len(self.rest))[:, None]
        envelope = fit_envelope(self.rest * carrier.conj(), self._step, steady=steady)
        component.weight, component.waveform, component.edges = envelope.weight, None, ()
        if envelope.score < PRESENT_SCORE:
            return 0.0
        component.waveform, component.edges = envelope.values * carrier, envelope.edges.tolist()
        component.frequency = (component.frequency + envelope.frequency + 0.5) % 1 - 0.5
        self.rest = self.rest - component.waveform
        return abs(envelope.frequency) * len(self.rest)

    def _place_jointly(self, edge: int) -> None:
        """A relay's tones all switch at once. Where they cancel, no one tone's fit can see when."""
        reach = _SAME_EDGE_SYMBOLS * self._step
        switching = [
            (component.frequency, component.waveform)
            for component in self.components
            if component.waveform is not None
            and any(abs(own - edge) < reach for own in component.edges[1:])
        ]
        if len(switching) < 2:
            return
        near = slice(max(edge - reach, 0), edge + reach)
        heard = self.rest[near] + sum(waveform[near] for _, waveform in switching)
        # Each tone continued from either end: (tones, samples, antennas).
        turns = np.array([phasor(frequency, len(heard)) for frequency, _ in switching])[..., None]
        fitted = np.array([waveform[near] for _, waveform in switching])
        before, after = fitted[:, :1] * turns, fitted[:, -1:] * turns / turns[:, -1:]
        costs = power(heard - before.sum(axis=0)) - power(heard - after.sum(axis=0))
        first_after = costs.sum(axis=1).cumsum().argmin() + 1
        placed = np.concatenate([before[:, :first_after], after[:, first_after:]], axis=1)
        if power(rest := heard - placed.sum(axis=0)).sum() < power(self.rest[near]).sum():
            self.rest[near] = rest
            for (_, waveform), samples in zip(switching, placed, strict=True):
                waveform[near] = samples
