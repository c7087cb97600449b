"""One peak for each occurrence of any word. The expected times are where the words were put."""

import numpy as np
import pytest
from support import complex_normal, random_qpsk

from sdrwsn import Correlator, Pulse
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.polyphase import padded_slice


def zadoff_chu(rng, _):
    n = np.arange(63)
    return np.exp(-1j * np.pi * rng.choice([1, 2, 25]) * n * (n + 1) / 63)


def periodic(rng, length, period):
    # Any phases, since a short run of QPSK symbols is often a plain tone.
    return np.resize(np.exp(2j * np.pi * rng.random(period)), length)


WORDS = {
    "random": random_qpsk,
    "periodic": lambda rng, n: periodic(rng, n, rng.integers(3, 17)),
    "constant": lambda _, n: np.ones(n),
    "alternating": lambda _, n: np.resize([1, -1], n),
    "repeated half": lambda rng, n: np.tile(random_qpsk(rng, n // 2), 2),
    "preamble and sync": lambda rng, n: np.r_[np.resize([1, -1], n - 8), random_qpsk(rng, 8)],
    "barker": lambda *_: np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1]),
    "zadoff-chu": zadoff_chu,
    "two words": lambda rng, n: np.stack([periodic(rng, n, 8), periodic(rng, n, 5)], axis=1),
}


class Scene:
    """A word, pulse, carrier offset, delay, SNR and number of antennas drawn from `seed`."""

    def __init__(self, kind, seed):
        self.rng = rng = np.random.default_rng([seed, *kind.encode()])
        self.word = WORDS[kind](rng, rng.choice([32, 40, 64]))
        self.step = int(rng.choice([2, 3, 8]))
        self.pulse = Pulse(self.step)
        max_cfo = {"zadoff-chu": 0.04, "barker": 0}.get(kind, rng.choice([0, 0.01]))
        self.correlator = Correlator(self.word, self.pulse, max_cfo=max_cfo)
        self.cfo, self.delay = max_cfo * rng.uniform(-1, 1), rng.choice([0, 0.5, rng.random()])
        self.deviation, self.num_antennas = [0, 0.01, 0.1][seed % 3], rng.integers(1, 3)

    def heard(self, *parts, echo_symbols=0, echo_gain=0.0):
        """IQ and the words' times, for parts that are symbols, or a gain that stands for a word."""
        words = self.word.reshape(len(self.word), -1)
        antennas = []
        for _ in range(self.num_antennas):
            mixed = words @ np.exp(2j * np.pi * self.rng.random(words.shape[1]))
            pieces = [part * mixed if np.isscalar(part) else part for part in parts]
            clean = self.pulse.shape(np.concatenate(pieces)).astype(complex)
            clean += echo_gain * np.roll(clean, echo_symbols * self.step)
            late = np.exp(-2j * np.pi * np.fft.fftfreq(len(clean)) * self.delay)
            carrier = np.exp(2j * np.pi * self.cfo / self.step * np.arange(len(clean)))
            antennas.append(np.fft.ifft(np.fft.fft(clean) * late) * carrier)
        samples = np.stack(antennas, axis=1)
        samples += self.deviation * complex_normal(self.rng, *samples.shape)
        starts = np.cumsum([0, *map(len, pieces)])[:-1][list(map(np.isscalar, parts))]
        return samples.astype(np.complex64), starts * self.step + self.pulse.delay + self.delay

    def silence(self):
        return np.zeros(self.rng.integers(20, 300))

    def check(self, samples, times, tolerance_symbols=0.3):
        """`find` gives `times`, and so do searches with an edge close to the first of them."""
        count = len(self.word) * self.step - self.step
        edge = round(times[0]) + int(self.rng.integers(-3 * self.step, 3 * self.step))
        found = [peak.time for peak in self.correlator.find(samples)]
        # A window by itself cannot tell what the delay's transform left in silence from a signal.
        rounded = np.where(np.abs(samples) > 1e-12, samples, 0)
        for given in (found, searched(self.correlator, rounded, edge, count)):
            assert given == pytest.approx(list(times), abs=tolerance_symbols * self.step)


def searched(correlator, samples, edge, count):
    """The times from successive searches, each of which is given only its window."""
    times = []
    for first in range(edge % count - count, len(samples), count):
        start, length = correlator.window(first, count)
        if peak := correlator.search(padded_slice(samples, start, length), first - start, count):
            times.append(start + peak.time)
    return times


def scenes(*left_out, turn=0):
    """One scene for each kind of word. The kinds take turns at the three levels of noise."""
    cases = [(kind, (turn + n) % 3) for n, kind in enumerate(WORDS) if kind not in left_out]
    return pytest.mark.parametrize(("kind", "seed"), cases)


@scenes()
def test_each_word_in_silence_gives_one_peak(kind, seed):
    scene = Scene(kind, seed)
    scene.check(*scene.heard(scene.silence(), 1.0, scene.silence(), 2.0, scene.silence()))


@scenes(turn=2)
def test_a_word_amid_data_gives_one_peak(kind, seed):
    scene = Scene(kind, seed)
    before, after = random_qpsk(scene.rng, 2, 150)
    before[-1] = after[0] = 0  # Data that happened to continue the word would match as well.
    scene.check(*scene.heard(before, 1.0, after))


@scenes(turn=1)
def test_words_back_to_back_give_a_peak_each(kind, seed):
    scene = Scene(kind, seed)
    samples, times = scene.heard(scene.silence(), *[1.0] * (2 + seed % 2), scene.silence())
    # Nothing marks where one constant word ends and the next begins.
    scene.check(samples, times, 1 if kind == "constant" else 0.3)


@scenes(turn=2)
def test_a_weak_word_right_after_a_strong_one_is_found(kind, seed):
    scene = Scene(kind, seed)
    scene.check(*scene.heard(scene.silence(), 3.0, np.zeros(2), 1.0, scene.silence()))


@scenes()
@pytest.mark.parametrize(("before", "after"), [(0, 100), (100, 0)])
def test_a_word_may_touch_the_ends_of_the_samples(kind, seed, before, after):
    scene = Scene(kind, seed)
    scene.delay = 0
    samples, times = scene.heard(np.zeros(before), 1.0, np.zeros(after))
    tail = scene.pulse.delay
    found = [peak.time for peak in scene.correlator.find(samples[tail:-tail])]
    assert found == pytest.approx(list(times - tail), abs=0.3 * scene.step)


# An echo leaves too little of Barker's 13 symbols, and only changes the gain of a tone.
@scenes("barker", "constant", "alternating")
@pytest.mark.parametrize("echo_symbols", [-12, 5])
def test_of_a_words_echoes_only_the_strongest_gives_a_peak(kind, seed, echo_symbols):
    scene = Scene(kind, seed)
    parts = scene.silence(), 1.0, scene.silence()
    scene.check(*scene.heard(*parts, echo_symbols=echo_symbols, echo_gain=0.5j))


@pytest.mark.parametrize("echo_symbols", [-100, -16, 3, 16, 100])
def test_an_echo_that_would_pass_the_test_by_itself_gives_no_peak(echo_symbols):
    word, pulse = random_qpsk(np.random.default_rng(0), 256), Pulse()
    clean = np.pad(pulse.shape(word), 600)
    samples = (clean + 0.8 * np.roll(clean, 2 * echo_symbols))[:, None]
    correlator, time = Correlator(word, pulse), 600 + pulse.delay
    assert correlator.measure(samples, time + 2 * echo_symbols, 1).log_p_value < np.log(1e-10)
    assert [round(peak.time) for peak in correlator.find(samples)] == [time]
    if abs(echo_symbols) <= 16:
        for edge in range(time - 36, time + 36, 5):
            assert np.round(searched(correlator, samples, edge, 400)).tolist() == [time]


@pytest.mark.parametrize("kind", ["random", "repeated half"])
def test_a_peak_halfway_between_two_searches_is_given_once(kind):
    for seed in range(8):
        scene = Scene(kind, seed)
        scene.delay = 0.5
        samples, (time,) = scene.heard(scene.silence(), 1.0, scene.silence())
        assert len(searched(scene.correlator, samples, int(time) + 1, 300)) == 1


@scenes()
def test_a_search_reads_nothing_outside_its_window(kind, seed):
    scene = Scene(kind, seed)
    samples, (time,) = scene.heard(np.zeros(400), 1.0, np.zeros(400))
    first, count = round(time) - 20, 22
    start, length = scene.correlator.window(first, count)
    spoilt = np.full_like(samples, np.nan)
    spoilt[start : start + length] = samples[start : start + length]
    peaks = [scene.correlator.search(iq, first, count) for iq in (samples, spoilt)]
    assert peaks[0].time == peaks[1].time


@pytest.mark.parametrize(("length", "period"), [(6, 2), (6, 6), (600, 50), (600, 600)])
def test_short_and_long_words_give_one_peak(length, period):
    rng, pulse = np.random.default_rng(0), Pulse()
    word = periodic(rng, length, period)
    samples = np.pad(pulse.shape(word), 100)
    samples = samples + 0.01 * complex_normal(rng, len(samples))
    peaks = Correlator(word, pulse).find(samples)
    assert [round(peak.time) for peak in peaks] == [100 + pulse.delay]


def test_a_periodic_word_that_the_samples_cut_short_gives_no_sidelobe():
    rng, pulse = np.random.default_rng(0), Pulse(4)
    word = WORDS["preamble and sync"](rng, 64)
    whole = np.pad(pulse.shape(word), 400)
    whole = whole + 0.05 * complex_normal(rng, len(whole))
    correlator, time = Correlator(word, pulse), 400 + pulse.delay
    assert [round(peak.time) for peak in correlator.find(whole[: time + 4 * 40])] == [time]
    assert correlator.find(whole[time + 4 * 10 :]) == []


@pytest.mark.parametrize("dc", [0, 0.3, 30j])
def test_a_constant_word_is_told_from_a_dc_offset(dc):
    rng, pulse = np.random.default_rng(0), Pulse()
    correlator = Correlator(np.ones(128), pulse)
    samples = dc + complex_normal(rng, 12_000)
    assert correlator.find(samples) == []
    burst = pulse.shape(np.ones(128))
    samples[9000 : 9000 + len(burst)] += burst
    # At 0 dB, only a few symbols at each end say where the word is.
    assert [peak.time for peak in correlator.find(samples)] == [pytest.approx(9012, abs=20)]


@pytest.mark.parametrize("max_cfo", [0, 0.03, 0.1])
@pytest.mark.parametrize("num_sources", [1, 2, 8])
def test_the_window_for_the_sources_words_lies_within_a_burst(num_sources, max_cfo):
    """The receiver keeps no more than that, so a wider one would make chunk size matter."""
    for training in (8, 48, 100, 224):
        layout = Layout(num_sources=num_sources, training=training, pilots=16)
        start, _ = Correlator(layout.known_symbols, layout.pulse, max_cfo=max_cfo).window(0, 1)
        assert -start <= layout.symbol_offset(layout.preamble_index)
