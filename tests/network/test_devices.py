"""Whole networks on SoapySDR devices. Every device here is the virtual one."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, command, need_system_package, run, sdrwsn_cli
from typer.testing import CliRunner

import sdrwsn
from sdrwsn.cli.app import app
from sdrwsn.radio.soapy import binding
from sdrwsn.stream.peers import Endpoint, Hub
from sdrwsn.testing import assert_replays

ALLOWED = {"radio.frequency_hz": 915e6, "radio.tx_gain_db": 20}
ALLOWED_OPTIONS = [word for key, value in ALLOWED.items() for word in ("--set", f"{key}={value}")]
TWO_PLUTOS = ALLOWED | {
    "network.sync": "burst",
    "nodes.destination.device": "driver=plutosdr,uri=usb:1.4.5",
}


@contextmanager
def started(*arguments):
    with subprocess.Popen(command(*arguments), stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.usefixtures("virtual_radio")
def test_three_hop_on_virtual_radios_equals_the_emulator_and_replays(tmp_path):
    settings = {"channel.snr_db": 4}
    direct = run("three-hop", settings, frames=60)
    settings |= ALLOWED | {"radio.device": "driver=sdrwsn"}
    through_soapy = run("three-hop", settings, frames=60, record=tmp_path)
    assert through_soapy.bit_errors == direct.bit_errors > 0
    assert through_soapy.payload_sha256 == direct.payload_sha256
    assert assert_replays(tmp_path).bit_errors == direct.bit_errors
    assert sdrwsn.open_iq(tmp_path).metadata["global"]["sdrwsn:run"]["emulated"]


@pytest.mark.usefixtures("virtual_radio")
@pytest.mark.slow
def test_multipath_on_virtual_radios_equals_the_emulator():
    settings = {"channel.profile": "etu", "channel.snr_db": 4}
    direct = run("two-hop", settings, frames=20)
    through_soapy = run(
        "two-hop", settings | ALLOWED | {"radio.device": "driver=sdrwsn"}, frames=20
    )
    assert through_soapy.bit_errors == direct.bit_errors > 0
    assert not any(node.late_bursts for node in through_soapy.nodes)


@pytest.mark.usefixtures("virtual_radio")
@pytest.mark.parametrize(
    ("source", "relay", "destination", "frames"),
    [
        ("plutosdr", "plutosdr", "plutosdr", 20),
        ("plutosdr", "plutosdr", "rtlsdr", 20),
        ("hackrf", "hackrf", "hackrf", 3),
    ],
)
@pytest.mark.slow
def test_burst_mode_relays_on_cheap_radios(source, relay, destination, frames):
    likes = {"source": source, "relay": relay, "destination": destination}
    settings = {
        f"nodes.{node}.device": f"driver=sdrwsn,like={like}" for node, like in likes.items()
    }
    # With the direct link cut, only the relay can deliver.
    settings["channel.links"] = [{"from": "source", "to": "destination", "gain_db": -200}]
    settings["network.relay_delay_cycles"] = 1
    # A HackRF's frames are seconds apart. A low carrier leaves fewer offsets to search between.
    carrier = {"radio.frequency_hz": 50e6} if source == "hackrf" else {}
    result = run("sync-burst", settings | ALLOWED | carrier, frames=frames)
    assert result.frames_ok == frames
    assert not any(node.late_bursts or node.radio_faults for node in result.nodes)


@pytest.mark.usefixtures("virtual_radio")
@pytest.mark.slow
def test_beacon_mode_on_a_mix_of_faulty_radios():
    devices = {
        "source": "like=uhd,max_write=700,empty_write_every=4",
        "relay-1": "like=lime,overflow_every=150",
        "relay-2": "like=bladerf,late_every=20",
        "destination-1": "like=uhd,bad_time_every=40",
        "destination-2": "like=lime,read_timeout_every=9",
    }
    settings = {f"nodes.{node}.device": f"driver=sdrwsn,{more}" for node, more in devices.items()}
    settings |= {"radio.tuning_offset_hz": 100e3, "channel.snr_db": 25}
    result = run("sync-beacon", settings | ALLOWED, frames=30)
    assert result.frames_ok >= 58
    nodes = {node.name: node for node in result.nodes}
    assert nodes["relay-1-1"].gaps == nodes["relay-1-1"].radio_faults["overflows"] > 0
    assert nodes["relay-2-1"].late_bursts > 0
    assert nodes["destination-1"].radio_faults["bad_timestamps"] > 0


@pytest.mark.usefixtures("virtual_radio")
@pytest.mark.slow
def test_radios_that_run_leaves_to_themselves_take_the_hardware_path(tmp_path):
    """The emulator is a program apart, so `run` knows no more than it would of real radios."""
    address = f"ipc://{tmp_path}/air"
    settings = {"network.sync": "burst", "channel.snr_db": 20}
    options = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    for node in ("source-1", "destination"):
        settings[f"nodes.{node}.device"] = f"driver=sdrwsn,emulator={address},node={node}"
    with started("emulator", "direct", "--listen", address, "--fast", *options):
        result = run("direct", settings | ALLOWED | {"radio.start_delay_s": 4}, frames=1000)
    # On a slow host the source opens after the epoch, and skips the frames that were due by then.
    assert result.frames_ok == result.frames_detected == result.nodes[0].bursts > 0


@pytest.mark.testbed
@pytest.mark.usefixtures("virtual_radio")
def test_messages_end_a_run_on_the_hardware_path(tmp_path):
    address, sent, got = f"ipc://{tmp_path}/air", [bytes([n]) * 300 for n in range(50)], []
    settings = {"network.sync": "burst", "channel.snr_db": 20}
    options = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    for node in ("source-1", "destination"):
        settings[f"nodes.{node}.device"] = f"driver=sdrwsn,emulator={address},node={node}"
    with started("emulator", "direct", "--listen", address, "--fast", *options):
        settings |= ALLOWED | {"radio.start_delay_s": 4}
        result = run("direct", settings, send={"source-1": sent}, on_message=got.append)
    assert ([message.data for message in got], result.messages_lost) == (sent, 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"radio.device": "driver=uhd"}, "set radio.frequency_hz and radio.tx_gain_db first"),
        ({"radio.device": "driver=uhd", "radio.tx_gain_db": 0}, "set radio.frequency_hz first"),
        (ALLOWED | {"radio.device": "driver=uhd"}, "source-1 and destination-1 both use"),
        (TWO_PLUTOS | {"nodes.source.device": "driver=plutosdr,serial=1"}, "each one's uri="),
        ({"radio.device": "driver=plutosdr", "network.sync": "burst"}, "from tx_gain_db = 70"),
        (ALLOWED | {"nodes.source.device": "driver=uhd"}, "nodes on hardware cannot hear it"),
    ],
)
def test_nothing_is_opened_until_the_flowgraph_is_safe(monkeypatch, settings, message):
    monkeypatch.setattr(subprocess, "Popen", None)
    with pytest.raises(sdrwsn.InputError, match=message):
        run("direct", settings)


@pytest.mark.usefixtures("virtual_radio")
@pytest.mark.parametrize(
    ("placement", "ending"),
    [
        ([], signal.SIGINT),
        ([], signal.SIGQUIT),
        (["--processes"], signal.SIGHUP),
        (["--processes"], signal.SIGKILL),
    ],
)
@pytest.mark.slow
def test_every_exit_leaves_the_transmitter_silent_and_closed(tmp_path, placement, ending):
    log = tmp_path / "log"
    options = ["--set", f"nodes.source.device=driver=sdrwsn,log={log}", *ALLOWED_OPTIONS]
    options += ["--set", "network.sync=burst", "--frames", 10**6, *placement]
    with subprocess.Popen(
        command("run", "direct", *options),
        stderr=subprocess.PIPE,
        env=os.environ | {"TMPDIR": "/tmp"},
        preexec_fn=lambda: [
            signal.signal(s, signal.SIG_DFL) for s in (signal.SIGINT, signal.SIGHUP, signal.SIGQUIT)
        ],
    ) as process:
        while process.poll() is None and not (log.exists() and log.read_text().count("burst") > 20):
            time.sleep(0.02)
        for _ in range(3):  # An impatient user.
            process.send_signal(ending)
            time.sleep(0.002)
        process.communicate(timeout=60)
    assert log.read_text().endswith("burst\ntx off\nrx off\ntx gain 0\nclose\n")


@pytest.mark.usefixtures("virtual_radio")
def test_soapysdrutil_probes_the_device():
    need_system_package(shutil.which("SoapySDRUtil"), "soapysdr-tools")
    probe = subprocess.check_output(
        ["SoapySDRUtil", "--probe=driver=sdrwsn,like=hackrf"], text=True
    )
    assert "hardware=virtual hackrf" in probe
    assert "Full-duplex: NO" in probe


@pytest.mark.usefixtures("virtual_radio")
@pytest.mark.slow
def test_gnu_radio_s_soapy_source_receives_our_frames(tmp_path):
    need_system_package(Path("/usr/lib/python3/dist-packages/gnuradio/soapy").exists(), "gnuradio")
    address = f"ipc://{tmp_path}/air"
    common = ["--frames", 20, "--set", "channel.snr_db=20"]
    peer = ["/usr/bin/python3", "-I", ROOT / "tests" / "gnuradio_peers" / "soapy_source.py"]
    peer += [f"driver=sdrwsn,emulator={address},node=destination", "60000", tmp_path / "heard.cf32"]
    with (
        started("emulator", "direct", "--listen", address, *common) as emulator,
        started("node", "direct", "source-1", "--emulator", address, *common),
    ):
        subprocess.run(peer, env=os.environ | {"HOME": str(tmp_path)}, timeout=120, check=True)
        assert emulator.wait(60) == 0
    heard = sdrwsn.open_iq(tmp_path / "heard.cf32", sample_rate=1e6)
    assert sdrwsn.replay(heard, flowgraph="direct").frames_ok == 20


@pytest.mark.usefixtures("virtual_radio")
@pytest.mark.slow
def test_a_virtual_radio_joins_an_emulator_that_asks_for_keys(tmp_path):
    CliRunner().invoke(app, ["keys", "direct", str(tmp_path / "keys")], catch_exceptions=False)
    common = ["--frames", 20, "--set", "channel.snr_db=20", "--keys", tmp_path / "keys"]
    common += ["--detector", f"ipc://{tmp_path}/detector", *ALLOWED_OPTIONS]
    common += ["--set", "nodes.source.device=driver=sdrwsn", "--set", "network.sync=burst"]
    air, epoch = f"ipc://{tmp_path}/air", ["--epoch", 2**32]
    with (
        started("emulator", "direct", "--listen", air, *common),
        started("node", "direct", "source-1", "--emulator", air, *epoch, *common),
    ):
        heard = sdrwsn_cli("node", "direct", "destination", "--emulator", air, *common, "--json")
    assert json.loads(heard.stdout)["frames_ok"] == 20


@pytest.mark.slow
def test_a_program_that_only_transmits_is_heard(virtual_radio, tmp_path):
    address = f"ipc://{tmp_path}/air"
    common = ["--frames", 60, "--set", "channel.snr_db=60"]
    with (
        started("emulator", "direct", "--listen", address, "--fast", *common),
        started(
            "node",
            "direct",
            "destination",
            "--emulator",
            address,
            "--detector",
            address + "2",
            "--record",
            tmp_path / "heard",
            *common,
        ) as destination,
    ):
        device = virtual_radio.Device(f"driver=sdrwsn,emulator={address},node=source-1")
        device.setSampleRate(binding.TX, 0, 1e6)
        device.setFrequency(binding.TX, 0, 915.125e6)
        stream, left = device.setupStream(binding.TX, "CF32"), 60_000
        device.activateStream(stream)
        while left:
            left -= max(0, device.writeStream(stream, [np.full(left, 0.5, "c8")], left).ret)
        device.deactivateStream(stream)
        device.close()
        assert destination.wait(60) == 0
    samples = sdrwsn.open_iq(tmp_path / "heard").read()[:, 0]
    tone = samples[abs(samples) > 0.25]
    assert len(tone) == 60_000
    np.testing.assert_allclose(tone[1:] / tone[:-1], np.exp(2j * np.pi / 8), atol=0.01)


def test_warming_up_loads_every_kernel_that_the_receiver_will_call():
    """One that was loaded later would hold up a live radio."""
    code = """
import gc, sys, sdrwsn
from sdrwsn._jit import Kernel
from sdrwsn.receiver import warm_up
def loaded():
    kernels = [x for x in gc.get_objects() if type(x) is Kernel]
    return {(kernel.__name__, kind) for kernel in kernels for kind in kernel.signatures}
warm_up()
before = loaded()
sdrwsn.replay(sys.argv[1])
print(len(before) > 0, loaded() - before)
"""
    words = [sys.executable, "-c", code, ROOT / "captures" / "three-hop"]
    assert subprocess.check_output(words, text=True) == "True set()\n"


def test_a_node_whose_run_is_long_over_says_so():
    options = ["--set", "radio.device=driver=sdrwsn,emulator=", "--set", "network.sync=burst"]
    words = ["node", "direct", "source-1", "--frames", "5", "--epoch", "1", *options]
    result = CliRunner().invoke(app, [*words, *ALLOWED_OPTIONS], catch_exceptions=False)
    assert (result.exit_code, "the same --epoch" in result.stderr) == (2, True)


def doctor(*arguments):
    result = CliRunner().invoke(app, ["doctor", *arguments, "--json"], catch_exceptions=False)
    report = json.loads(result.stdout)
    assert result.exit_code == (not report["ok"])
    return {finding["check"]: finding for finding in report["findings"]}


@pytest.mark.usefixtures("virtual_radio")
def test_doctor_measures_the_cable_and_suggests_settings():
    device = "driver=sdrwsn,like=plutosdr,cable_gain_db=-50,cable_offset_hz=1500,cable_delay=7000"
    device += ",tx_latency_samples=0,rx_latency_samples=0"  # In place of the profile's.
    found = doctor(
        "--device", device, "--loopback", *ALLOWED_OPTIONS, "--set", "radio.tx_level_dbfs=-15"
    )
    assert found["level"]["value"] == pytest.approx(-15 + 20 - 50, abs=0.3)
    assert "+25 dB" in found["level"]["detail"]
    assert found["carrier offset"]["value"] == pytest.approx(1500, abs=40)
    assert found["turn-round"]["value"] == pytest.approx((7000 + 528 + 2048) / 1e6, abs=1e-5)
    assert "set radio.jitter_s" in found["turn-round"]["detail"]


@pytest.mark.usefixtures("virtual_radio")
def test_doctor_names_what_a_device_cannot_do_and_transmits_only_when_asked(tmp_path):
    device = f"driver=sdrwsn,like=plutosdr,log={tmp_path}/log"
    found = doctor("sync-burst", "--device", device, "--node", "relay-1-1", *ALLOWED_OPTIONS)
    assert all(finding["ok"] for finding in found.values())
    assert "tx on" not in (tmp_path / "log").read_text()
    assert "tx gain 20\ntx gain 0\nrx on" in (tmp_path / "log").read_text()
    found = doctor("--device", "driver=sdrwsn,like=rtlsdr", "--set", "radio.sample_rate_hz=4e6")
    assert "it offers 225000 to 300000" in found["device"]["detail"]
    found = doctor("--device", "driver=sdrwsn,cable_gain_db=-200", "--loopback", *ALLOWED_OPTIONS)
    assert "heard 0 of 5 bursts" in found["loopback"]["detail"]


@pytest.mark.usefixtures("virtual_radio")
def test_doctor_examines_each_of_two_plutos():
    options = ["--set", "network.sync=burst", *ALLOWED_OPTIONS]
    for port, node in enumerate(("source", "destination")):
        options += ["--set", f"nodes.{node}.device=driver=sdrwsn,like=plutosdr,uri=usb:2.{port}.5"]
    assert all(finding["ok"] for finding in doctor("direct", *options).values())


@pytest.mark.parametrize(
    ("rate_hz", "ok", "spare_time"),
    [(2e3, True, "ms at least"), (1e9, False, "lower radio.sample_rate_hz")],
)
def test_doctor_says_whether_the_host_keeps_up(rate_hz, ok, spare_time):
    """Any host manages the first rate, and none the second. No device is opened."""
    options = ["--set", f"radio.sample_rate_hz={rate_hz}", "--set", "radio.device=driver=absent"]
    found = doctor("direct", "--keep-up", "--node", "source-1", *options)
    assert found["load"]["ok"] == found["spare time"]["ok"] == ok
    assert found["spare time"]["detail"].endswith(spare_time)


@pytest.mark.usefixtures("virtual_radio")
@pytest.mark.slow
def test_on_the_wall_clock_a_relay_that_stalls_is_late(tmp_path):
    (tmp_path / "stall.py").write_text(
        "import time, sdrwsn\n"
        "class Stall(sdrwsn.Block):\n"
        "    stalled = False\n"
        "    def process(self, chunk):\n"
        "        if chunk.time > 110_000 and not self.stalled:\n"
        "            self.stalled = True\n"
        "            time.sleep(0.4)\n"
        "        yield chunk\n"
    )
    settings = ALLOWED | {
        "network.relays": [1],
        "network.sync": "burst",
        "channel.snr_db": 25,
        "channel.fading": "none",
        "radio.sample_rate_hz": 1e5,
        "radio.device": "driver=sdrwsn,clock=wall",
        "nodes.relay.rx_blocks": [{"block": f"{tmp_path}/stall.py:Stall"}],
    }
    for start_delay_s in (2, 8, 32):  # A busy host may miss a run that does not wait for it.
        result = run("direct", settings | {"radio.start_delay_s": start_delay_s}, frames=30)
        if result.frames_ok and result.nodes[1].bursts > 25:
            break
    assert result.frames_ok > 0
    assert result.nodes[1].late_bursts > 0
    assert result.nodes[1].least_spare_s < 0


@pytest.mark.testbed
@pytest.mark.usefixtures("virtual_radio")
def test_messages_end_a_run_on_the_wall_clock():
    settings = ALLOWED | {"network.sync": "burst", "radio.device": "driver=sdrwsn,clock=wall"}
    settings |= {"radio.sample_rate_hz": 1e5, "radio.start_delay_s": 2}
    result = run("direct", settings, send={"source-1": [b"a"] * 20})
    assert result.messages_delivered + result.messages_lost == 20  # A busy host may lose them.


def test_the_wall_clock_is_refused_where_parts_start_by_themselves():
    words = ["emulator", "direct", "--set", "radio.device=driver=sdrwsn,clock=wall"]
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert (result.exit_code, "needs sdrwsn run" in result.stderr) == (2, True)


@pytest.mark.usefixtures("virtual_radio")
def test_bladerfs_without_relays_lose_no_burst_to_padding():
    settings = ALLOWED | {"radio.device": "driver=sdrwsn,like=bladerf", "network.sync": "beacon"}
    settings |= {"channel.snr_db": 25, "channel.fading": "none"}
    result = run("direct", settings, frames=20)
    assert (result.frames_ok, result.nodes[0].late_bursts) == (20, 0)
    with pytest.warns(sdrwsn.InputWarning, match="set network.relay_delay_cycles = 4"):
        sdrwsn.load_flowgraph("direct", settings | {"network.relay_delay_cycles": 1})


@pytest.mark.usefixtures("virtual_radio")
def test_a_virtual_radio_and_a_hub_meet_on_ipv6_loopback(virtual_radio):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this host has no IPv6 loopback")
    hub = Hub(Endpoint("emulator", "tcp://[::1]:*", {}), ["relay"], np.ones(3))
    device = virtual_radio.Device(f"driver=sdrwsn,emulator={hub.address},node=relay")
    device.setSampleRate(binding.RX, 0, 1e6)
    device.activateStream(stream := device.setupStream(binding.RX, "CF32"))
    deadline = time.monotonic() + 60
    while "relay" not in hub and time.monotonic() < deadline:
        device.readStream(stream, [np.zeros(1, np.complex64)], 1, 0, 1000)
        list(hub.receive())
    joined = "relay" in hub
    device.close(), hub.close()
    assert joined


def test_without_the_binding_the_install_line_is_given(monkeypatch):
    monkeypatch.setitem(sys.modules, "SoapySDR", None)
    monkeypatch.setattr(binding, "_FOLDERS", [])
    assert "apt-get install python3-soapysdr" in doctor()["binding"]["detail"]
    with pytest.raises(sdrwsn.InputError, match="apt-get install python3-soapysdr"):
        run("direct", {"nodes.destination.device": "driver=sdrwsn"})
