"""`sdrwsn calibrate` on the virtual cable, whose arguments are the truth that it must find."""

import json
import math
from itertools import pairwise

import numpy as np
import pytest
from typer.testing import CliRunner

import sdrwsn
from sdrwsn.cli.app import app
from sdrwsn.radio.soapy import binding

pytestmark = pytest.mark.usefixtures("virtual_radio")

ALLOWED = {"radio.frequency_hz": 915e6, "radio.tx_gain_db": 50, "radio.tx_level_dbfs": -18}


def invoke(*words, settings=ALLOWED, command="calibrate"):
    options = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    return CliRunner().invoke(app, [command, *map(str, words), *options], catch_exceptions=False)


def calibrate(arguments, *words, transmit=True, **changes):
    """The findings by check, and the lines for the flowgraph."""
    words = ["--device", f"driver=sdrwsn,{arguments}", *words, *["--transmit"] * transmit]
    result = invoke(*words, "--json", settings=ALLOWED | changes)
    report = json.loads(result.stdout)
    assert result.exit_code == (not report["ok"])
    return {finding["check"]: finding for finding in report["findings"]}, report["toml"]


def gains_of_bursts(log):
    gain, gains = None, []
    for line in log.read_text().splitlines():
        if line.startswith("tx gain"):
            gain = int(line.split()[-1])
        elif line == "burst":
            gains.append(gain)
    return gains


def test_the_cable_delays_a_tone_by_the_sum_of_its_latencies(virtual_radio):
    """Without sdrwsn's radio or correlator, against the tone's own formula."""
    device = virtual_radio.Device(
        "driver=sdrwsn,cable_gain_db=0,cable_delay=7,tx_latency_samples=53.4,rx_latency_samples=31.3"
    )
    device.setSampleRate(binding.RX, 0, 1e6)
    rx, tx = (device.setupStream(side, "CF32") for side in (binding.RX, binding.TX))
    device.activateStream(rx)
    device.activateStream(tx)
    heard, times = np.zeros((8, 512), np.complex64), np.arange(2000)
    start_ns = device.readStream(rx, [heard[0]], 512).timeNs + 1500 * 1000
    tone = (0.5 * np.exp(2j * np.pi * 0.37 * times)).astype(np.complex64)
    device.writeStream(tx, [tone], len(tone), binding.HAS_TIME | binding.END_BURST, start_ns)
    assert [device.readStream(rx, [row], 512).ret for row in heard[1:]] == [512] * 7
    device.close()
    expected = 0.5 * np.exp(2j * np.pi * 0.37 * (times - 91.7))
    np.testing.assert_allclose(heard.ravel()[1700:3400], expected[200:1900], atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "tx_samples", "rx_samples", "changes"),
    [
        ("like=uhd", 53.4, 31.0, {}),
        ("like=uhd,cable_offset_hz=-3000", 0.13, 0.0, {"radio.sample_rate_hz": 250e3}),
        ("like=lime", 1000.0, 999.5, {"radio.sample_rate_hz": 2e6, "frame.rolloff": 0.2}),
        ("like=lime", 12.25, 15.5, {"radio.tuning_offset_hz": 100e3}),
        ("like=bladerf", 9.0, 7.27, {"frame.samples_per_symbol": 4}),
        ("like=bladerf", 0.0, 0.0, {"radio.sample_rate_hz": 1.92e6}),
    ],
)
def test_the_flowgraph_s_latency_is_recovered(arguments, tx_samples, rx_samples, changes):
    latencies = {"radio.tx_latency_samples": tx_samples, "radio.rx_latency_samples": rx_samples}
    found, _ = calibrate(arguments, **changes, **latencies)
    assert all(finding["ok"] for finding in found.values())
    assert found["latency"]["value"] == pytest.approx(tx_samples + rx_samples, abs=0.1)


def test_a_resampled_radio_s_latency_is_in_the_flowgraph_s_samples():
    found, _ = calibrate("rate_step=350000,tx_latency_samples=100,rx_latency_samples=0")
    assert found["latency"]["value"] == pytest.approx(100 / 1.05, abs=0.1)


def test_doctor_s_cable_has_the_flowgraph_s_latency_too():
    def turn_round_s(latency_samples):
        words = ["--device", "driver=sdrwsn", "--loopback", "--json"]
        settings = ALLOWED | {
            "radio.rx_latency_samples": latency_samples,
            "radio.sample_rate_hz": 1e5,
        }
        findings = json.loads(invoke(*words, settings=settings, command="doctor").stdout)
        return next(f["value"] for f in findings["findings"] if f["check"] == "turn-round")

    assert turn_round_s(700.5) - turn_round_s(0) == pytest.approx(700.5e-5, abs=1e-6)


def test_the_printed_lines_load_and_give_the_wanted_level_and_snr(tmp_path):
    device = "driver=sdrwsn,like=lime,cable_gain_db=-70,cable_noise_dbfs=-95,cable_offset_hz=7000"
    flowgraph = tmp_path / "lab.toml"
    flowgraph.write_text(
        f'[network]\nsync = "burst"\nrelays = [1]\n[radio]\nppm = 0\ndevice = "{device}"\n'
        "tx_latency_samples = 53.4\nrx_latency_samples = 31\n"
    )
    result = invoke(flowgraph, "--node", "relay-1-1", "--transmit")
    assert result.exit_code == 0
    findings, lines = result.stdout.split("\n\n", 1)
    assert "holds at 1000000 S/s only" in findings
    assert "its error does not show" in findings
    assert float(findings.split("offset: ")[1].split()[0]) == pytest.approx(7000, abs=4)
    flowgraph.write_text(flowgraph.read_text() + lines)
    loaded = sdrwsn.load_flowgraph(flowgraph)
    keys = loaded.nodes["relay-1-1"]
    assert keys.tx_advance_samples == pytest.approx(84.4, abs=0.1)
    assert 7000 < loaded.receiver.max_cfo * 500e3 < 10_000
    arriving_dbfs = -18 + keys.tx_gain_db - 70
    assert arriving_dbfs + keys.rx_gain_db == pytest.approx(-20, abs=1)
    assert 29 < arriving_dbfs + 95 + 10 * math.log10(2) < 32


def test_the_receive_gain_overcomes_the_converter_s_noise_before_the_transmit_gain_does():
    _, lines = calibrate("like=uhd,cable_adc_noise_dbfs=-65")
    # Thermal noise alone asks for 15 dB. At no receive gain, the converter's would ask for 40.
    assert "tx_gain_db = 15.0" in lines or "tx_gain_db = 16.0" in lines


@pytest.mark.parametrize(
    ("like", "words", "lowest_db", "highest_db"),
    [
        ("lime", [], -12, 10),
        ("bladerf", ["--max-tx-gain-db", -3], -24, -3),
        ("uhd", ["--max-tx-gain-db", 20], 0, 20),
    ],
)
def test_unheard_it_climbs_from_the_bottom_to_the_ceiling_only(
    tmp_path, like, words, lowest_db, highest_db
):
    log = tmp_path / "log"
    arguments = f"like={like},cable_gain_db=-200,log={log}"
    found, lines = calibrate(arguments, *words, **{"radio.tx_gain_db": 10})
    assert "heard 0 of 8 bursts" in found["loopback"]["detail"]
    assert not lines
    gains = gains_of_bursts(log)
    assert (gains[0], max(gains)) == (lowest_db, highest_db)
    assert all(0 <= after - before <= 6 for before, after in pairwise(gains))
    assert log.read_text().endswith(f"tx gain {lowest_db}\nclose\n")


@pytest.mark.parametrize(
    ("arguments", "check", "message", "highest_db"),
    [
        ("cable_gain_db=20", "loopback", "clips at transmit 0 dB and receive 0 dB", 0),
        ("cable_gain_db=9.5,cable_noise_dbfs=-60", "gains", "add attenuation", 0),
        # Bursts that are loud but cannot be found, or that never leave, are not weak ones.
        ("cable_offset_hz=60000,cable_gain_db=-45", "loopback", "stopped at clipping", 24),
        ("like=uhd,late_every=1", "device", "3 tries in a row, the last with 1 late bursts", 0),
        ("cable_gain_db=-116", "gains", "a link needs 15 dB", 50),
    ],
)
def test_a_bad_cable_is_named_and_gives_no_gains(tmp_path, arguments, check, message, highest_db):
    found, lines = calibrate(f"{arguments},log={tmp_path}/log")
    assert not found[check]["ok"]
    assert message in found[check]["detail"]
    assert "gain_db" not in lines
    assert max(gains_of_bursts(tmp_path / "log")) <= highest_db


def test_a_latency_that_the_key_cannot_hold_is_not_printed():
    found, lines = calibrate("cable_delay=3000")
    assert (found["latency"]["ok"], round(found["latency"]["value"])) == (False, 3000)
    assert "tx_gain_db" in lines
    assert "tx_advance_samples" not in lines


def test_a_latency_that_noise_leaves_uncertain_is_not_printed():
    found, lines = calibrate("cable_gain_db=-133", **{"frame.samples_per_symbol": 16})
    assert "too unsteady" in found["latency"]["detail"]
    assert "tx_advance_samples" not in lines


def test_a_radio_without_timestamps_gets_gains_but_no_advance():
    found, lines = calibrate("like=plutosdr", **{"radio.sample_rate_hz": 250e3, "radio.ppm": 1})
    assert "does not send at a timestamp" in found["latency"]["detail"]
    assert "rx_gain_db" in lines
    assert "tx_advance_samples" not in lines


@pytest.mark.parametrize(
    ("arguments", "words", "message"),
    [
        (
            "like=lime",
            [],
            "from -12 dB, by at most 6 dB a step, until 30 dB of SNR",
        ),
        ("like=hackrf", ["--transmit"], "a half-duplex radio cannot hear itself"),
        ("like=rtlsdr", ["--transmit"], "it only receives"),
        ("like=uhd", ["--transmit", "--max-tx-gain-db", -1], "0 dB, is above the ceiling"),
        ("tx_latency_samples=-1", ["--transmit"], "tx_latency_samples must be from 0 to 1000"),
        ("rx_latency_samples=1,emulator=ipc://air,node=a", [], "set the flowgraph's key"),
    ],
)
def test_the_transmitter_is_left_alone_unless_asked_and_able(tmp_path, arguments, words, message):
    log = tmp_path / "log"
    log.touch()
    found, lines = calibrate(f"{arguments},log={log}", *words, transmit=False)
    assert message in " ".join(finding["detail"] for finding in found.values())
    assert (lines, "tx" in log.read_text()) == ("", False)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "no node has a device"),
        (
            ["--device", "driver=sdrwsn", "--transmit"],
            "radio.frequency_hz and radio.tx_gain_db",
        ),
        (["--device", "driver=sdrwsn", "--max-tx-gain-db", "nan"], "must be a finite number"),
        (["two-hop", "--set", "radio.device=driver=sdrwsn"], "pass --node with one of source-1"),
    ],
)
def test_a_command_that_is_unsafe_or_unclear_is_refused(words, message):
    result = invoke(*words, settings={})
    assert (result.exit_code, message in result.stderr) == (2, True)
