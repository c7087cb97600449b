import math

import numpy as np
import pytest
from scipy import integrate, stats

from sdrwsn import InputError, bit_error_rate

GRAY = np.array([0, 1, 3, 2, 6, 7, 5, 4])


@pytest.mark.parametrize("snr_db", [-20, 0, 9, 20])
def test_without_fading_it_is_the_textbook_sum_of_gaussian_tails(snr_db):
    root, q = 10 ** (snr_db / 20), stats.norm.sf
    step = root / math.sqrt(5)
    expected = {
        "bpsk": q(math.sqrt(2) * root),
        "qpsk": q(root),
        "16qam": (3 * q(step) + 2 * q(3 * step) - q(5 * step)) / 4,
    }
    for name, ber in expected.items():
        assert bit_error_rate(name, snr_db) == pytest.approx(ber, rel=1e-6, abs=0)


@pytest.mark.parametrize("snr_db", [-5, 3, 10])
def test_8psk_is_what_counting_errors_gives(snr_db):
    rng = np.random.default_rng(0)
    sent = rng.integers(8, size=200_000)
    noise = rng.normal(size=(len(sent), 2)) @ [1, 1j] * 10 ** (-snr_db / 20) / math.sqrt(2)
    decided = np.rint(np.angle(np.exp(1j * np.pi / 4 * sent) + noise) * 4 / np.pi).astype(int) % 8
    counted = np.bitwise_count(GRAY[sent] ^ GRAY[decided]).mean() / 3
    assert bit_error_rate("8psk", snr_db) == pytest.approx(counted, rel=0.02)


def test_rayleigh_fading_on_one_and_two_branches():
    p = (1 - math.sqrt(10 / 11)) / 2
    assert bit_error_rate("bpsk", 10, rician_k_db=-math.inf) == pytest.approx(p)
    both = bit_error_rate("bpsk", 10, rician_k_db=-math.inf, num_branches=2)
    assert both == pytest.approx(p**2 * (3 - 2 * p))


@pytest.mark.parametrize("name", ["qpsk", "8psk", "16qam"])
def test_rician_fading_is_the_mean_over_the_rice_density(name):
    levels = np.linspace(1e-4, 3, 100)
    density = stats.rice.pdf(levels, math.sqrt(2 * 10), scale=math.sqrt(1 / 22))
    bers = [bit_error_rate(name, 8 + 20 * math.log10(level)) for level in levels]
    mean = integrate.simpson(density * bers, x=levels)
    assert bit_error_rate(name, 8, rician_k_db=10) == pytest.approx(mean, rel=1e-4)


def test_the_ends_of_the_range_and_bad_arguments():
    assert bit_error_rate("8psk", -math.inf) == pytest.approx(0.5)
    assert bit_error_rate("16qam", 1e9) == 0
    for arguments in [("64qam", 3), ("bpsk", math.nan), ("bpsk", "3")]:
        with pytest.raises(InputError):
            bit_error_rate(*arguments)
