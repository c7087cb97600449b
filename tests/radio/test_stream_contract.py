"""Each line of SoapySDR's stream contract, through the real library, on a virtual cable."""

import time
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from support import random_qpsk

from sdrwsn import Chunk, Correlator, InputError, Pulse, RunError
from sdrwsn.radio.profiles import preset_of, profiles
from sdrwsn.radio.soapy import binding, radio as soapy_radio
from sdrwsn.radio.soapy.device import DeviceSettings

pytestmark = pytest.mark.usefixtures("virtual_radio")

PULSE = Pulse()
WORD = random_qpsk(np.random.default_rng(0), 1000)
WAVEFORM = 0.3 * PULSE.shape(WORD)[:, None]
TIMES = 30_000 * np.arange(1, 7)
SHARED = {"clock_source": "external", "time_source": "external"}


def open_radio(arguments, num_samples=220_000, virtual_time=True, **changes):
    device = f"driver=sdrwsn,cable_gain_db=-20,{arguments}"
    profile = profiles()[preset_of(device) or "ideal"]
    sends = "relay" in profile.sync
    settings = DeviceSettings("node", device, profile, 1e6, 915e6, tx_gain_db=20 if sends else None)
    epoch_s = int(time.time()) + 100 * virtual_time
    return soapy_radio.SoapyRadio(
        replace(settings, **changes), epoch_s, num_samples, virtual_time=virtual_time
    )


def exchange(arguments, waveform=WAVEFORM, **changes):
    """Sends a burst at each of TIMES. Returns when whole ones were heard, the chunks and faults."""
    waiting, chunks = list(TIMES), []
    with open_radio(arguments, **changes) as radio:
        for chunk in radio:
            chunks.append(chunk)
            while waiting and waiting[0] < chunk.end + 25_000:
                radio.transmit(Chunk(waveform, int(waiting.pop(0))))
    samples = np.zeros(chunks[-1].end, np.complex64)
    for chunk in chunks:
        samples[chunk.time : chunk.end] = chunk.data[:, 0]
    peaks = Correlator(WORD, PULSE).find(samples)
    return [peak.time - PULSE.delay for peak in peaks if peak.match > 0.98], chunks, +radio.faults


@pytest.mark.parametrize(
    "arguments",
    [
        "like=uhd",
        "like=lime",  # It never acknowledges a burst.
        "like=bladerf",
        "max_read=173,max_write=97",
        "empty_read_every=2,empty_write_every=2,max_write=500",
        "read_timeout_every=3,write_timeout_every=2,max_write=500",
        "rate_step=7000",
        "frequency_step=7000",
    ],
)
def test_timed_bursts_leave_on_their_sample(arguments):
    heard, chunks, faults = exchange(arguments)
    np.testing.assert_allclose(heard, TIMES, atol=0.02)
    assert sum(map(len, chunks)) == 220_000
    assert not faults


@pytest.mark.parametrize(
    "arguments",
    ["like=uhd,overflow_every=17", "like=lime,overflow_every=23", "corruption_every=61"],
)
def test_losses_are_counted_and_time_is_kept_whether_by_code_or_by_jump(arguments):
    heard, chunks, faults = exchange(arguments + ",lost_samples=777")
    jumps = [after.time - before.end for before, after in pairwise(chunks) if after.gap]
    assert jumps == [777] * faults["overflows"] != []
    assert len(heard) >= 4
    assert all(abs(TIMES - time).min() < 0.02 for time in heard)


def test_a_loss_without_timestamps_is_marked_if_the_driver_reports_it():
    with open_radio("like=rtlsdr,overflow_every=3", num_samples=600_000) as radio:
        chunks = list(radio)
    assert sum(chunk.gap for chunk in chunks) == radio.faults["overflows"] > 0
    assert all(after.time == before.end for before, after in pairwise(chunks))


def test_a_stray_timestamp_is_counted_and_ignored():
    heard, chunks, faults = exchange("like=uhd,bad_time_every=11")
    np.testing.assert_allclose(heard, TIMES, atol=0.02)
    assert faults.keys() == {"bad_timestamps"}
    assert not any(chunk.gap for chunk in chunks)


def test_timestamps_that_are_all_nonsense_end_in_an_error():
    with pytest.raises(RunError, match="timestamps that make no sense"):
        exchange("bad_time_every=1")


@pytest.mark.parametrize("like", ["bladerf", "uhd"])
def test_two_channels_start_and_run_unbroken(like):
    """The bladeRF's timestamps are then nonsense, and UHD starts only at a set time."""
    with open_radio(f"like={like}", channels=2) as radio:
        assert np.concatenate([chunk.data for chunk in radio]).shape == (220_000, 2)
    assert not +radio.faults


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        ("like=uhd,late_every=3", "late_bursts"),
        ("like=bladerf,late_every=3", "late_bursts"),
        ("like=lime,underflow_every=3", "underflows"),
        ("failed_write_every=3", "failed_writes"),
        ("like=plutosdr,failed_write_every=3", "failed_writes"),
    ],
)
def test_spoilt_bursts_are_counted_and_the_rest_go_out(arguments, fault):
    heard, _, faults = exchange(arguments)
    assert (len(heard), faults) == (4, {fault: 2})


def test_a_burst_whose_time_has_passed_is_never_sent(tmp_path):
    with open_radio(f"log={tmp_path}/log", num_samples=5000) as radio:
        for chunk in radio:
            radio.transmit(Chunk(WAVEFORM, chunk.time))
    assert radio.faults["late_bursts"] >= 8
    assert "burst" not in (tmp_path / "log").read_text()


def test_a_transmitter_that_takes_nothing_never_holds_up_the_receiver():
    heard, chunks, faults = exchange("write_timeout_every=1")
    assert (heard, sum(map(len, chunks)), faults) == ([], 220_000, {"late_bursts": 6})


def test_an_untimed_radio_sends_when_the_count_comes_round():
    heard, _, faults = exchange("like=plutosdr")
    assert all(0 < late < 3000 for late in heard - TIMES)
    assert not faults


def test_a_half_duplex_radio_pads_its_bursts_and_counts_the_time_it_was_deaf(tmp_path):
    with open_radio(f"like=hackrf,log={tmp_path}/log", num_samples=1_300_000) as radio:
        radio.transmit(Chunk(WAVEFORM, 100_000))
        chunks = list(radio)
    assert [bool(chunk.data.any()) for chunk in chunks] == [True, False, True, True, True]
    assert len(chunks[1]) == 6 * 131_072
    assert "within a burst" not in (tmp_path / "log").read_text()


def test_samples_past_full_scale_are_clipped_before_a_driver_wraps_them():
    _, chunks, _ = exchange("like=bladerf", np.full((500, 1), 1.5, np.complex64), tx_gain_db=0)
    samples = np.concatenate([chunk.data for chunk in chunks])
    np.testing.assert_allclose(samples[30_000:30_500], 0.1, atol=1e-3)


def test_offset_tuning_moves_dc_out_of_the_way():
    heard, _, _ = exchange("like=uhd", tuning_offset_hz=-100e3)
    np.testing.assert_allclose(heard, TIMES, atol=0.02)
    with open_radio("like=hackrf", tuning_offset_hz=250e3) as radio:
        spectrum = abs(np.fft.fft(next(iter(radio)).data[:1000, 0]))
    assert spectrum.argmax() == 750


@pytest.mark.parametrize(
    ("arguments", "changes", "message"),
    [
        ("deaf=rate", {}, "runs at 0 S/s when asked for radio.sample_rate_hz"),
        ("like=rtlsdr", {"sample_rate_hz": 5e5}, "offers 225000 to 300000, 900000 to 3200000"),
        ("deaf=frequency", {}, "tuned to 0 Hz when asked for 915000000"),
        ("deaf=gain", {}, "ignored tx_gain_db = 20"),
        ("", {"rx_gain_db": 70}, "takes rx_gain_db from 0 to 60"),
        ("", {"rx_antenna": "LNAW"}, "no rx_antenna 'LNAW'; it offers RX, RX2"),
        ("deaf=antenna", {"rx_antenna": "RX2"}, "ignored rx_antenna"),
        ("deaf=clock", SHARED, "ignored clock_source"),
        ("deaf=time_source", SHARED, "ignored time_source"),
        ("deaf=reference", SHARED, "does not lock to clock_source = 'external'"),
        ("deaf=set_time", SHARED, "did not take the time"),
        ("deaf=pulse", SHARED, "sees no pulse"),
        ("like=lime", SHARED, "has no time_source 'external'"),
        ("like=plutosdr", {"channels": 2}, "has 1 receive channel"),
        ("like=rtlsdr", {"tx_gain_db": 0}, "cannot transmit"),
        ("max_raed=3", {}, "has no argument max_raed"),
    ],
)
def test_settings_that_do_not_take_are_named_and_the_device_is_closed(
    tmp_path, arguments, changes, message
):
    log = tmp_path / "log"
    log.write_text("close\n")
    with pytest.raises(InputError, match=message):
        open_radio(f"{arguments},log={log}", **changes)
    assert log.read_text().endswith("close\n")


@pytest.mark.parametrize(("rate_hz", "bandwidth_hz"), [(1e5, 2e5), (1e6, 2e6), (4e6, 6e6)])
def test_the_narrowest_filter_that_passes_the_band_is_chosen(rate_hz, bandwidth_hz):
    with open_radio("", sample_rate_hz=rate_hz) as radio:
        assert {radio.device.raw.getBandwidth(side, 0) for side in (0, 1)} == {bandwidth_hz}


@pytest.mark.parametrize("arguments", ["like=uhd", "like=plutosdr,max_read=512", "rate_step=7000"])
@pytest.mark.parametrize(("start_s", "first_time"), [(0.25, 0), (2.0, 500_000)])
def test_time_is_counted_from_when_samples_arrive(monkeypatch, arguments, start_s, first_time):
    """The host's clock is a stand-in, on which the stream takes `start_s` to start."""
    clock = SimpleNamespace(now=time.time() - 10, time=lambda: clock.now)
    monkeypatch.setattr(soapy_radio, "time", clock)
    monkeypatch.setattr(soapy_radio, "sleep", lambda s: setattr(clock, "now", clock.now + s))
    with open_radio(arguments, 10**6, virtual_time=False) as radio:
        start = radio._reader.start

        def start_slowly(*arguments):
            clock.now += start_s + 512e-6  # The cable's first read.
            start(*arguments)

        monkeypatch.setattr(radio._reader, "start", start_slowly)
        assert next(iter(radio)).time == pytest.approx(first_time, abs=2)


def test_a_refused_timed_start_falls_back_to_an_immediate_one():
    settings = {"profile": profiles()["ideal"], "tx_gain_db": None}
    with open_radio("like=rtlsdr", **settings) as radio:
        radio._reader.start(lambda _: 0, origin_ns=0)
        assert len(next(radio._reader.read())) == 131_072


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("vanish_after=40", r"failed while receiving \(code -2\); was it unplugged"),
        ("like=plutosdr,vanish_after=40", "gave no samples for 0.2 s"),
        ("empty_read_every=1", "gave no samples"),
        ("overflow_every=1,like=uhd", "gave no samples"),
        ("overlong_read_every=5", "returned 8193 samples when asked for 8192"),
        ("failed_write_every=1", "failed to send 20 bursts in a row"),
    ],
)
def test_a_broken_device_ends_in_an_error_and_is_closed(tmp_path, monkeypatch, arguments, message):
    monkeypatch.setattr(soapy_radio, "STALL_SECONDS", 0.2)

    def keep_sending():
        with open_radio(f"{arguments},log={tmp_path}/log", 2**60, virtual_time=False) as radio:
            for chunk in radio:
                radio.transmit(Chunk(WAVEFORM[:100], chunk.end + 2000))

    with pytest.raises(RunError, match=message):
        keep_sending()
    assert (tmp_path / "log").read_text().endswith("tx off\nrx off\ntx gain 0\nclose\n")


def test_a_radio_with_no_transmit_gain_cannot_transmit():
    with (
        open_radio("", tx_gain_db=None) as radio,
        pytest.raises(RunError, match="may not transmit"),
    ):
        radio.transmit(Chunk(WAVEFORM, 1000))


def test_our_constants_are_the_library_s(virtual_radio):
    names = [name for name in vars(binding) if name.isupper() and not name.startswith("_")]
    assert len(names) == 11
    assert all(getattr(binding, n) == getattr(virtual_radio, f"SOAPY_SDR_{n}") for n in names)
