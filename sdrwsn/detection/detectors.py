"""The detector's role, and the built-in detectors."""

from abc import ABC, abstractmethod
from itertools import product

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.linear import unbiased_weights
from sdrwsn.phy.constellation import Constellation


class SymbolDetector(ABC):
    """The role of `receiver.detector`: symbols from r = H s + noise, for a known H.

    The noise is white, with unit variance on each branch. The class's arguments are the
    flowgraph's `detector_options`. Any class with this `detect` will do.

    >>> class MatchedFilter(SymbolDetector):
    ...     def detect(self, channel, received, constellation):
    ...         gains = np.sum(abs(channel) ** 2, axis=0)
    ...         symbols = received @ channel.conj() / gains
    ...         return symbols, constellation.llr(symbols, 1 / gains)
    >>> MatchedFilter().detect(np.array([[2.0]]), np.array([[-2.0]]), Constellation([1, -1]))
    (array([[-1.]]), array([[[-16.]]]))
    """

    @abstractmethod
    def detect(
        self, channel: Array, received: Array, constellation: Constellation
    ) -> tuple[Array, ...]:
        """`channel` has shape (branches, sources), and `received` (n, branches).

        Returns unbiased soft symbols, (n, sources), and each bit's ln(P(0) / P(1)), of shape
        (n, sources, bits per symbol). The bits are decided from the latter. A third array may
        give each source's soft symbols' error variance; it is otherwise taken to be MMSE's.
        """


class MMSEDetector(SymbolDetector):
    """Linear MMSE: z = D (H^H H + I)^-1 H^H r, where the diagonal D makes each z unbiased.

    Each bit's ratio takes the other sources as Gaussian noise.

    >>> from sdrwsn import QPSK
    >>> symbols, llr, variance = MMSEDetector().detect(2 * np.eye(1), np.array([[1 - 1j]]), QPSK)
    >>> symbols.round(3), np.sign(llr), variance.round(3)
    (array([[0.5-0.5j]]), array([[[ 1., -1.]]]), array([0.25]))
    """

    _prior = 1.0

    def detect(
        self, channel: Array, received: Array, constellation: Constellation
    ) -> tuple[Array, ...]:
        weights, variance = unbiased_weights(channel.conj().T, channel, self._prior, loaded=True)
        symbols = received @ weights.T
        return symbols, constellation.llr(symbols, variance), variance


class ZFDetector(MMSEDetector):
    """Zero forcing: z = (H^H H)^-1 H^H r. It needs as many branches as sources."""

    _prior = 0.0


class MLDetector(MMSEDetector):
    """Maximum likelihood: tries every s, and gives each bit's max-log ratio.

    LLR = min |r - H s|^2 over s with the bit at 1, less that at 0. The soft symbols are MMSE's.
    """

    def detect(
        self, channel: Array, received: Array, constellation: Constellation
    ) -> tuple[Array, ...]:
        symbols, _, variance = super().detect(channel, received, constellation)
        trials = np.array(list(product(range(len(constellation.points)), repeat=channel.shape[1])))
        images = constellation.points[trials] @ channel.T
        costs = np.sum(abs(received[:, None] - images) ** 2, axis=2)[:, :, None, None]
        bits = constellation.bits[trials]
        with_one, with_zero = (np.where(b, costs, np.inf).min(axis=1) for b in (bits, ~bits))
        return symbols, with_one - with_zero, variance


DETECTORS = {"mmse": MMSEDetector, "zf": ZFDetector, "ml": MLDetector}
