"""Amplify-and-forward relaying, at one sample a symbol.

The sources send x_0 = s, of unit energy. Relay group k hears only the group before it, and the
destination hears each group in a slot of its own:

    x_k = A_k (F_k x_(k-1) + v_k)        r_k = G_k x_k + w_k

F_k and G_k are links of shape (..., listeners, senders), and the diagonal A_k holds the relays'
gains. The noises v_k and w_k are white, with variance N. With all r_k stacked, and all v_k,

    r = H s + B v + w,   where B v + w has covariance N (B B^H + I).

A relay that decodes sends c s in place of its row of x_k, with |c| = 1, or c = 0 if it is silent.

Leading axes are the parts of one burst, in time or frequency, over which the links may differ.

>>> sent = transmissions(1, [np.array([[3.0]])], gain=0.5)
>>> heard = stack([x.through(np.array([[2.0]])) for x in sent])
>>> heard.from_sources.tolist(), heard.noise_covariance(0.1).tolist()
([[2.0], [3.0]], [[0.1, 0.0], [0.0, 0.2]])
"""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from sdrwsn._types import Array


class Mixture(NamedTuple):
    """The signals `from_sources @ s + from_noise @ v`. At the destination, these are H and B."""

    from_sources: Array
    """(..., signals, sources)."""
    from_noise: Array
    """(..., signals, relays), with a column for each relay of every group."""

    def through(self, links: Array) -> "Mixture":
        return Mixture(links @ self.from_sources, links @ self.from_noise)

    def noise_covariance(self, noise_variance: float) -> Array:
        """N (B B^H + I): the forwarded noise, and that of the radios which hear these signals."""
        forwarded = self.from_noise @ self.from_noise.conj().mT
        return noise_variance * (forwarded + np.eye(forwarded.shape[-1]))


def transmissions(
    num_sources: int,
    to_relays: Sequence[Array],
    gain: float | Literal["auto"] | list[Array] = 1.0,
    *,
    noise_variance: float = 0.0,
    samples_per_symbol: int = 1,
    spectrum: Array | float = 1.0,
    copies: Mapping[tuple[int, int], Array] | None = None,
    one_burst: bool = True,
) -> list[Mixture]:
    """x_0, x_1, ..., given F_1, F_2, .... `gain` may be each group's, as `relay_gains` gives them.

    `copies` has c for each relay that decodes, by its hop and position.

    Only the "auto" gain needs the other arguments. Where the parts are frequencies, they must
    cover the sampled band evenly. The noise is white there, and the sources' power is spread as
    `spectrum`, which has a mean of 1 and broadcasts against H. Unless they are of `one_burst`,
    each part has gains of its own.
    """
    num_relays, first_relay = sum(links.shape[-2] for links in to_relays), 0
    sent = [Mixture(np.eye(num_sources), np.zeros((num_sources, num_relays)))]
    for group, links in enumerate(to_relays):
        group_size = links.shape[-2]
        signal, noise = sent[-1].through(links)
        noise += np.eye(group_size, num_relays, first_relay)
        first_relay += group_size
        gains: Array | float
        if gain == "auto":
            noise_power = noise_variance * _mean_power(noise, 1.0, one_burst)
            gains = automatic_gain(
                _mean_power(signal, spectrum, one_burst) + noise_power,
                noise_power,
                samples_per_symbol,
            )
        else:
            gains = gain[group] if isinstance(gain, list) else gain
        signal, noise = gains * signal, gains * noise
        for (hop, position), copy in (copies or {}).items():
            if hop == group + 1:
                signal[..., position, 0], noise[..., position, :] = copy, 0
        sent.append(Mixture(signal, noise))
    return sent


def relay_gains(sent: Sequence[Mixture]) -> list[Array]:
    """Each group's gains in `sent`, of shape (relays, 1): the weights of the relays' own noise."""
    gains, first_relay = [], 0
    for _, noise in sent[1:]:
        one_part = noise.reshape(-1, *noise.shape[-2:])[0]
        gains.append(one_part.diagonal(first_relay).real[:, None])
        first_relay += len(one_part)
    return gains


def stack(mixtures: Sequence[Mixture]) -> Mixture:
    """The signals of all `mixtures`, one below the other."""
    return Mixture(*(np.concatenate(weights, axis=-2) for weights in zip(*mixtures, strict=True)))


def automatic_gain(power: Array, noise_power: Array | float, samples_per_symbol: int) -> Array:
    """The gain at which a relay sends with a source's power.

    It hears `power` per symbol, `noise_power` included. But it measures before any matched filter,
    where that noise counts once for each sample.
    """
    return 1 / np.sqrt(power + (samples_per_symbol - 1) * noise_power)


def _mean_power(weights: Array, spectrum: Array | float, one_burst: bool) -> Array:
    """(signals, 1). A relay keeps one gain for a whole burst, so the parts are averaged."""
    powers = np.sum(spectrum * abs(weights) ** 2, axis=-1)
    return (powers.reshape(-1, powers.shape[-1]).mean(axis=0) if one_burst else powers)[..., None]
