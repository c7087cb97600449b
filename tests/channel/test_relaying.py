"""The amplify-and-forward model, against symbols and noise sent hop by hop."""

import numpy as np
import pytest
from support import complex_normal, random_qpsk

from sdrwsn.channel.relaying import stack, transmissions

SIZES = (2, 4, 3)


def draw_links(rng, *parts):
    to_relays = [complex_normal(rng, *parts, SIZES[k], SIZES[k - 1]) for k in (1, 2)]
    return to_relays, [complex_normal(rng, *parts, 2, size) for size in SIZES]


@pytest.mark.parametrize("parts", [(), (2, 3)])
def test_what_the_channel_leaves_is_noise_of_the_stated_covariance(parts):
    rng, count, variance, gain = np.random.default_rng(0), 20_000, 0.3, 0.7
    to_relays, to_destination = draw_links(rng, *parts)

    def noisy(signals):
        return signals + np.sqrt(variance) * complex_normal(rng, *signals.shape)

    samples = [random_qpsk(rng, 2, count)]
    for links in to_relays:
        samples.append(gain * noisy(links @ samples[-1]))
    received = np.concatenate(
        [noisy(g @ x) for g, x in zip(to_destination, samples, strict=True)], -2
    )

    sent = transmissions(2, to_relays, gain)
    heard = stack([x.through(g) for x, g in zip(sent, to_destination, strict=True)])
    factor = np.linalg.cholesky(heard.noise_covariance(variance))
    white = np.linalg.solve(factor, received - heard.from_sources @ samples[0])
    assert abs(white @ white.conj().mT / count - np.eye(6)).max() < 5 / count**0.5


@pytest.mark.parametrize("parts", [(), (2, 3)])
def test_the_automatic_gain_gives_each_relay_a_sources_power_over_the_burst(parts):
    to_relays, _ = draw_links(np.random.default_rng(1), *parts)
    relays = stack(
        transmissions(2, to_relays, "auto", noise_variance=0.3, samples_per_symbol=4)[1:]
    )
    signal, noise = (np.sum(abs(weights) ** 2, axis=-1).reshape(-1, 7) for weights in relays)
    assert (signal + 4 * 0.3 * noise).mean(axis=0) == pytest.approx(np.ones(7))
