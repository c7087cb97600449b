import numpy as np
from hypothesis import given, strategies as st
from support import complex_normal

from sdrwsn import Pulse


@given(st.integers(2, 9), st.integers(4, 15), st.integers(1, 60))
def test_shaping_is_a_convolution_with_the_taps(step, span, count):
    pulse, symbols = Pulse(step, span=span), complex_normal(np.random.default_rng(count), count)
    impulses = np.zeros((count - 1) * step + 1, complex)
    impulses[::step] = symbols
    np.testing.assert_allclose(pulse.shape(symbols), np.convolve(impulses, pulse.taps), atol=2e-6)
