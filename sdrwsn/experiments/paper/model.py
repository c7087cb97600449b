"""The paper's 2-4-4-3 network at symbol level: d = H_d y + noise, with y = (x2, x1, s)."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sdrwsn._draws import noise_generator
from sdrwsn._types import Array
from sdrwsn.channel.relaying import Mixture, stack, transmissions
from sdrwsn.phy.qpsk import qpsk_modulate

NUM_SOURCES, GROUP_SIZE, NUM_DESTINATIONS = 2, 4, 3
LINKS = block_diag(
    *(np.ones((NUM_DESTINATIONS, size), bool) for size in (GROUP_SIZE, GROUP_SIZE, NUM_SOURCES))
)
"""Which entries of H_d are links; the others are zero."""
NUM_OUTPUTS, NUM_INPUTS = LINKS.shape
NUM_TRAINING = 100


@dataclass(frozen=True)
class Assumptions:
    """What the paper leaves unsaid. The defaults are the reading that the figures use."""

    link_variance: float = 0.185
    """The one fitted number: it sets the scale on which the paper's bounds are read."""
    snr_db: float = 10.0
    noise: Literal["per packet", "average", "transmit"] = "per packet"
    """The SNR holds at the destination for each packet or on average, or for a unit symbol."""
    regressors: Literal["independent", "forwarded", "rebuilt"] = "independent"
    """QPSK from every transmitter; what the relays truly send; or that without their noise."""
    upstream_variance: float = 1 / GROUP_SIZE
    """Of the links into the relays. The default keeps the second group's power at the first's."""
    norm: Literal["frobenius", "spectral", "per output"] = "frobenius"
    initial_bound: float = 0.8
    bound_on_square: bool = False
    rate_from_symbol: int = 0
    rls_regularisation: float = 0.01
    rls_stops_after_training: bool = False


class Packet(NamedTuple):
    channel: Array
    """(outputs, inputs), or (symbols, outputs, inputs) if it moves."""
    sent: Array
    received: Array
    noise_variance: float
    upstream: Mixture
    """y, as the sources and the relays' noise make it."""


def complex_normal(rng: np.random.Generator, *shape: int) -> Array:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def draw_upstream(rng: np.random.Generator, variance: float) -> Mixture:
    """The paper's eqs. 1 and 3, with every relay's gain at 1."""
    first = np.sqrt(variance) * complex_normal(rng, GROUP_SIZE, NUM_SOURCES)
    second = np.sqrt(variance) * complex_normal(rng, GROUP_SIZE, GROUP_SIZE)
    from_sources, from_noise = stack(transmissions(NUM_SOURCES, [first, second])[::-1])
    # The noise is in the order of y too, with the second group first.
    return Mixture(
        from_sources, np.hstack([from_noise[:, GROUP_SIZE:], from_noise[:, :GROUP_SIZE]])
    )


def draw_packet(
    label: str, assumed: Assumptions, num_symbols: int, moving: Array | None = None
) -> Packet:
    """One label gives the same channel, symbols and noise, up to scale, under any assumptions.

    `moving` replaces the block fading with unit-power gains of shape (symbols, outputs, inputs).
    """
    rng = noise_generator(label)
    still = complex_normal(rng, NUM_OUTPUTS, NUM_INPUTS)
    channel = np.sqrt(assumed.link_variance) * LINKS * (still if moving is None else moving)
    upstream = draw_upstream(rng, assumed.upstream_variance)
    sent = qpsk_modulate(rng.integers(2, size=(num_symbols, 2 * NUM_INPUTS))).astype(complex)
    noise = complex_normal(rng, num_symbols, NUM_OUTPUTS)
    noise_variance = _signal_power(assumed, channel, upstream) / 10 ** (assumed.snr_db / 10)
    sources = sent[:, -NUM_SOURCES:]
    if assumed.regressors != "independent":
        relay_noise = np.sqrt(noise_variance) * complex_normal(rng, num_symbols, 2 * GROUP_SIZE)
        sent = sources @ upstream.from_sources.T + relay_noise @ upstream.from_noise.T
    clean = sent @ channel.T if moving is None else np.einsum("nij,nj->ni", channel, sent)
    if assumed.regressors == "rebuilt":
        sent = sources @ upstream.from_sources.T
    return Packet(channel, sent, clean + np.sqrt(noise_variance) * noise, noise_variance, upstream)


def _signal_power(assumed: Assumptions, channel: Array, upstream: Mixture) -> float:
    """The power on one output that the SNR refers to."""
    if assumed.noise == "transmit":
        return 1.0
    forwarded = assumed.regressors != "independent"
    if assumed.noise == "per packet":
        paths = channel @ upstream.from_sources if forwarded else channel
        return float(np.mean(np.sum(abs(paths) ** 2, axis=-1)))
    first = NUM_SOURCES * assumed.upstream_variance if forwarded else 1.0
    second = GROUP_SIZE * assumed.upstream_variance * first if forwarded else 1.0
    powers = np.repeat([second, first, 1.0], [GROUP_SIZE, GROUP_SIZE, NUM_SOURCES])
    return assumed.link_variance * float(np.mean(LINKS @ powers))
