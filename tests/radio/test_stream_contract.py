"""Each line of SoapySDR's stream contract, through the real library, on a virtual cable."""

import time
from dataclasses import replace
from itertools import islice, pairwise, takewhile
from types import SimpleNamespace

import numpy as np
import pytest
from support import random_qpsk

from sdrwsn import Chunk, Correlator, InputError, InputWarning, Pulse, RunError, load_flowgraph
from sdrwsn.config.flowgraph import Derived
from sdrwsn.nodes.devices import device_settings
from sdrwsn.radio.profiles import preset_of, profiles
from sdrwsn.radio.soapy import binding, radio as soapy_radio, reading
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
    if "plutosdr" in device:  # As a transmitter's flowgraph has it.
        settings = replace(settings, read_samples=2048, jitter_s=0.005)
    epoch_s = int(time.time()) + 100 * virtual_time
    return soapy_radio.SoapyRadio(
        replace(settings, **changes), epoch_s, num_samples, virtual_time=virtual_time
    )


def settings_of(node, arguments, **network):
    """What a flowgraph asks of that node's radio, but for the device string."""
    radio = {"device": f"driver=sdrwsn,{arguments}", "frequency_hz": 915e6, "tx_gain_db": 20}
    flowgraph = load_flowgraph({"network": {"sync": "burst"} | network, "radio": radio})
    settings = vars(device_settings(Derived(flowgraph).view, node))
    return {key: value for key, value in settings.items() if key != "device"}


def exchange(arguments, waveform=WAVEFORM, times=TIMES, **changes):
    """Sends a burst at each of `times`. Gives when whole ones were heard, the chunks and faults."""
    waiting, chunks = list(times), []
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
        "like=lime,rate_step=7000",  # Its stamps count by the rate that was asked for.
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


def test_a_loss_before_every_read_is_not_taken_for_bad_timestamps():
    with open_radio("like=lime,overflow_every=1,lost_samples=777") as radio:
        chunks = list(radio)
    assert {after.time - before.end for before, after in pairwise(chunks)} == {777}
    assert (+radio.faults).keys() == {"overflows"}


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


def spoil_stamps(monkeypatch, radio, errors_ns):
    """Adds `errors_ns` to the stamps of the first reads."""
    read, errors = radio.device.raw.readStream, iter(errors_ns)

    def read_spoilt(*arguments):
        result = read(*arguments)
        result.timeNs += next(errors, 0)
        return result

    monkeypatch.setattr(radio.device.raw, "readStream", read_spoilt)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("errors_s", [[3600], [-3600], [0, 3600], [7, -9, 3]])
def test_no_stamp_is_believed_for_being_the_first(monkeypatch, shared, errors_s):
    with open_radio("") as radio:
        spoil_stamps(monkeypatch, radio, [error * 10**9 for error in errors_s])
        reader = radio._reader
        reader.start(lambda _: 0, origin_ns=50 * 10**9 if shared else None)
        chunks = [chunk for _ in range(80) for chunk in reader.read()]
        assert reader.to_ns(reader.time) == radio.device.raw.getHardwareTime()
    assert [chunk.time for chunk in chunks] == [512 * n for n in range(80)]
    assert +radio.faults == {"bad_timestamps": np.count_nonzero(errors_s)}


def test_a_rate_that_is_read_back_a_hair_off_is_not_resampled():
    with open_radio("like=lime") as radio:
        assert radio.device.raw.getSampleRate(binding.RX, 0) != 1e6
        assert radio.device.sample_rate_hz == 1e6


def test_shared_time_outlives_the_opening_of_two_channels():
    with open_radio("like=uhd", channels=2, **SHARED) as radio:
        assert radio.device.raw.getHardwareTime() / 1e9 == pytest.approx(time.time(), abs=60)


def test_a_start_that_uhd_finds_late_is_not_blamed_on_the_cable(monkeypatch):
    monkeypatch.setattr(reading, "_START_AHEAD_NS", -1)
    with open_radio("like=uhd", channels=2) as radio, pytest.raises(RunError, match="too late"):
        list(radio)


@pytest.mark.parametrize(("length", "cycle"), [(2316, 2348), (1100, 1400), (2316, 4696)])
def test_no_burst_is_lost_in_the_padding_of_the_one_before(tmp_path, length, cycle):
    word = WORD[: min(1000, length // 2 - 20)]
    waveform = np.zeros((length, 1), np.complex64)
    shaped = 0.3 * PULSE.shape(word)
    waveform[: len(shaped), 0] = shaped
    times = 30_000 + cycle * np.r_[0:7, 9:14, 30, 31]  # A relay may miss some.
    device = f"like=bladerf,log={tmp_path}/log"
    _, chunks, faults = exchange(device, waveform, times, cycle_samples=cycle)
    peaks = Correlator(word, PULSE).find(np.concatenate([chunk.data[:, 0] for chunk in chunks]))
    np.testing.assert_allclose([peak.time - PULSE.delay for peak in peaks], times, atol=0.02)
    assert not faults
    assert "within a burst" not in (tmp_path / "log").read_text()


def test_the_end_of_a_burst_is_pushed_through_the_radio_s_filters():
    _, chunks, _ = exchange("like=uhd", np.full((500, 1), 0.5, np.complex64))
    samples = np.concatenate([chunk.data for chunk in chunks])
    np.testing.assert_allclose(samples[30_000:30_500], 0.5, atol=1e-3)


def test_closing_zeros_never_reach_into_the_next_cycle():
    cycle = len(WAVEFORM) + 10
    times = 30_000 + cycle * np.arange(40)
    with open_radio("like=uhd", cycle_samples=cycle) as radio:
        waiting = list(times)
        for chunk in radio:
            if waiting and waiting[0] < chunk.end + 2 * cycle:
                radio.transmit(Chunk(WAVEFORM, int(waiting.pop(0))))
    assert not +radio.faults


@pytest.mark.parametrize("like", ["uhd", "lime", "bladerf"])
def test_a_transmitter_s_reads_leave_it_most_of_its_lead(like):
    """On the wall clock, these drivers wait to fill a read, or a buffer."""
    lead_samples = 4 * load_flowgraph("direct").layout.cycle_samples
    settings = settings_of("source-1", f"like={like}")
    with open_radio(f"like={like},clock=wall", 30_000, **settings) as radio:
        assert max(map(len, radio)) <= lead_samples / 8
        assert like != "bladerf" or radio._reader.buffer_samples <= lead_samples / 4


def test_a_pluto_s_buffers_are_short_only_where_it_transmits():
    longest = {}
    for node in ("source-1", "destination"):
        with open_radio("like=plutosdr", **settings_of(node, "like=plutosdr")) as radio:
            longest[node] = max(map(len, radio))
    assert longest == {"source-1": 2048, "destination": 32_768}


def test_an_untimed_burst_does_not_wait_behind_the_padding_of_the_one_before():
    times = 30_000 + 12_000 * np.arange(12)
    heard, _, _ = exchange("like=plutosdr", times=times)
    assert all(0 < late < 3000 for late in heard - times)


def test_a_second_pluto_is_not_mistaken_for_the_first():
    """Its driver keeps what it first found, for the life of the process."""
    with open_radio("like=plutosdr,uri=usb:1.4.5"), pytest.raises(InputError, match=r"usb:1\.4\.5"):
        open_radio("like=plutosdr,uri=usb:1.6.5")


@pytest.mark.parametrize(
    ("driver", "advice"),
    [("lime", "soapysdr-module-lms7"), ("plutosdr", "SoapyPlutoSDR"), ("odd", "apt-cache search")],
)
def test_a_missing_driver_is_named_by_what_installs_it(driver, advice):
    profile = profiles()[preset_of(f"driver={driver}") or "ideal"]
    with pytest.raises(InputError, match=advice):
        open_radio("", device=f"driver={driver}", profile=profile)


@pytest.mark.parametrize("preset", ["usrp", "lime", "bladerf", "pluto"])
def test_each_profile_s_starting_gains_are_heard_through_50_db(preset):
    profile = profiles()[preset]
    arguments = f"like={profile.driver},attenuator_db=50"
    waveform = WAVEFORM * 10 ** (-18 / 20) / np.sqrt(np.mean(abs(WAVEFORM) ** 2))
    heard, chunks, _ = exchange(arguments, waveform, **profile.starting_gains)
    assert len(heard) == len(TIMES)
    assert 0.02 < max(abs(chunk.data).max() for chunk in chunks) < 0.5
    assert exchange(arguments, waveform, tx_gain_db=10, rx_gain_db=30)[0] == []


def test_a_frequency_outside_the_driver_s_range_is_doubted_though_it_reads_back():
    with pytest.warns(InputWarning, match="offers 1000000 to 6e"):
        open_radio("", frequency_hz=7e9).close()


@pytest.mark.parametrize("like", ["uhd", "lime", "plutosdr"])
def test_on_the_wall_clock_a_slow_reader_loses_samples(like):
    """Sleeping is only ever longer on a busy host, so none of this depends on its speed."""
    settings = {"sample_rate_hz": 4e6, "read_samples": 2048}
    with open_radio(f"like={like},clock=wall", 2**40, **settings) as radio:
        chunks = iter(radio)
        next(chunks)
        time.sleep(0.1)
        if like == "plutosdr":  # It says nothing, but its burst finds the count behind.
            radio.transmit(Chunk(WAVEFORM, 2048))
            next(chunks), next(chunks)
            assert radio.faults["late_bursts"] == 1
            assert radio.spare.least_s < -0.09
        else:
            assert any(chunk.gap or time.sleep(0.002) for chunk in islice(chunks, 5000))
            assert radio.faults["overflows"] > 0


@pytest.mark.parametrize("like", ["uhd", "bladerf"])
@pytest.mark.parametrize(("clock", "num_late"), [("virtual", 0), ("wall", 1)])
def test_only_on_the_wall_clock_is_a_slow_host_s_burst_late(like, clock, num_late):
    with open_radio(f"like={like},clock={clock}", 2**40, read_samples=2048) as radio:
        chunks = iter(radio)
        due = next(chunks).end + 10_000
        time.sleep(0.03)
        radio.transmit(Chunk(WAVEFORM, due))
        heard = list(takewhile(lambda chunk: chunk.time < due + 5000, chunks))
    assert radio.faults["late_bursts"] == num_late
    assert (max(abs(chunk.data).max() for chunk in heard) < 0.1) == num_late


def test_the_device_itself_drops_a_burst_that_the_wall_clock_has_passed(virtual_radio):
    device = virtual_radio.Device("driver=sdrwsn,like=uhd,clock=wall")
    device.setSampleRate(binding.TX, 0, 1e6)
    rx, tx = (device.setupStream(side, "CF32") for side in (binding.RX, binding.TX))
    device.activateStream(rx), device.activateStream(tx)
    samples = np.zeros(100, np.complex64)
    while (read := device.readStream(rx, [samples], 100)).ret <= 0:
        pass
    time.sleep(0.03)
    flags = binding.HAS_TIME | binding.END_BURST
    for ahead_s in (0.02, 9):
        device.writeStream(tx, [samples], 100, flags, read.timeNs + round(ahead_s * 1e9))
    assert [device.readStreamStatus(tx, 0).ret for _ in range(2)] == [binding.TIME_ERROR, 0]
    device.close()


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
        ("like=rtlsdr,deaf=refusal", {"sample_rate_hz": 5e5}, "offers 225000 to 300000"),
        ("clock=sundial", {}, "clock must be wall or virtual"),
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
        chunks = [chunk for _ in range(2) for chunk in radio._reader.read()]
    assert [len(chunk) for chunk in chunks] == [131_072] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("vanish_after=40", r"failed while receiving \(code -2\); was it unplugged"),
        ("like=plutosdr,vanish_after=40", "gave no samples for 0.2 s"),
        ("empty_read_every=1", "gave no samples"),
        ("read_timeout_every=1", "gave no samples"),
        ("overflow_every=1,like=uhd", "gave no samples"),
        ("overlong_read_every=5", "returned 8193 samples when asked for 8192"),
        ("failed_write_every=1", "failed to send 20 bursts in a row"),
    ],
)
@pytest.mark.parametrize("virtual_time", [False, True])
def test_a_broken_device_ends_in_an_error_and_is_closed(
    tmp_path, monkeypatch, arguments, message, virtual_time
):
    monkeypatch.setattr(soapy_radio, "STALL_SECONDS", 0.2)

    def keep_sending():
        with open_radio(f"{arguments},log={tmp_path}/log", 2**60, virtual_time) as radio:
            for chunk in radio:
                radio.transmit(Chunk(WAVEFORM[:100], chunk.end + 2000))

    with pytest.raises(RunError, match=message):
        keep_sending()
    assert (tmp_path / "log").read_text().endswith("tx off\nrx off\ntx gain 0\nclose\n")


def test_a_radio_that_waits_for_the_emulator_is_not_taken_for_broken(tmp_path, monkeypatch):
    monkeypatch.setattr(soapy_radio, "STALL_SECONDS", 0.06)
    with open_radio(f"emulator=ipc://{tmp_path}/air,node=a,read_timeout_every=3") as radio:
        radio._reader.start(lambda _: 0)
        assert [chunk for _ in range(8) for chunk in radio._reader.read()] == []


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
