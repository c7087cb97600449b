import io
import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest
import tomli_w
from support import need_system_package

from sdrwsn import InputError, load_flowgraph
from sdrwsn.testbed import plan, units
from sdrwsn.testbed.attendant import Care
from sdrwsn.testbed.deployment import Deployment
from sdrwsn.testbed.inventory import load_inventory, read_inventory_keys
from sdrwsn.testbed.sites import Site, Sites
from sdrwsn.testbed.ssh import Remote
from sdrwsn.testbed.wheel import build_wheel

AWKWARD = """a "b" 'c' $HOME `id` \\n 100% ; <i>"""
RADIOS = {"source-1": "driver=uhd,serial=1", "relay-1-1": "driver=uhd,serial=2"}
ALLOWED = {"radio": {"frequency_hz": 868e6, "tx_gain_db": 10}}


def inventory(folder, hosts=None, **keys):
    hosts = hosts or {
        "a": {"radios": RADIOS},
        "b": {"address": "192.0.2.2", "radios": {"destination": "driver=rtlsdr"}},
    }
    path = folder / "lab.toml"
    path.write_text(tomli_w.dumps({"flowgraph": "sync-burst", "hosts": hosts} | keys), "utf-16")
    return load_inventory(path)


def test_hosts_get_the_flowgraph_with_their_radios_and_files(tmp_path):
    (tmp_path / "note.txt").write_text("hello")
    settings = ALLOWED | {"payload.files": ["note.txt"]}
    for name, content in plan.shared_files(inventory(tmp_path, settings=settings)).items():
        (tmp_path / name).write_bytes(content)
    sent = load_flowgraph(tmp_path / "sync-burst.toml")
    assert (sent.radio.frequency_hz, sent.nodes["relay-1-1"].device) == (868e6, RADIOS["relay-1-1"])
    assert sent.payload.files == (str(tmp_path / "source-1.txt"),)
    assert (tmp_path / "source-1.txt").read_text() == "hello"


def test_radios_are_not_deployed_until_frequency_and_gain_are_set(tmp_path):
    with pytest.raises(InputError, match=r"set radio\.frequency_hz and radio\.tx_gain_db"):
        Deployment(inventory(tmp_path), print).up()


@pytest.mark.parametrize(
    ("hosts", "message"),
    [
        ({"a": {"nodes": ["source", "relay", "emulator"]}}, "destination is on 0 host"),
        ({"a": {"nodes": ["sauce"]}}, "there is no node 'sauce'; did you mean source"),
        ({"a": {"node": []}}, "unknown key hosts.a.node; did you mean hosts.a.nodes"),
        ({"a": {"radios": RADIOS, "nodes": ["destination"]}}, "cannot hear it"),
        (
            {"a": {"radios": RADIOS | {"destination": RADIOS["source-1"]}}},
            "hosts.a: source-1 and destination-1 both use",
        ),
        (
            {"a": {"nodes": ["source", "relay", "emulator"]}, "b": {"nodes": ["destination"]}},
            "hosts.a.address is missing",
        ),
        (
            {"a": {"nodes": ["source", "relay", "emulator", "destination"], "root": "x\ny"}},
            "control character",
        ),
    ],
)
def test_a_bad_inventory_is_named(tmp_path, hosts, message):
    with pytest.raises(InputError, match=f"lab.toml: .*{message}"):
        inventory(tmp_path, hosts)


def test_down_needs_no_flowgraph_and_reaches_hosts_that_left_the_inventory(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(Site, "ask", lambda site, action: asked.append((site.host, action)) or {})
    path = inventory(tmp_path).path
    Sites(path, read_inventory_keys(path), print).take_up()
    path.write_text(tomli_w.dumps({"flowgraph": "gone.toml", "hosts": {"b": {}}}))
    Sites(path, read_inventory_keys(path), print).down()
    assert sorted(asked) == [("a", "down"), ("b", "down")]


def test_hosts_that_share_a_home_get_folders_of_their_own(tmp_path):
    lab = inventory(tmp_path)
    sites = Sites(lab.path, lab.keys, print).by_host.values()
    assert len({(site.root, site.folder) for site in sites}) == 2


def test_users_text_reaches_the_remote_shell_as_text():
    *_, separator, target, remote = Remote("x", "-oProxyCommand=x", None).command(
        'printf %s "$1"', [AWKWARD]
    )
    assert (separator, target) == ("--", "-oProxyCommand=x")
    assert subprocess.check_output(["sh", "-c", remote], text=True) == AWKWARD


def test_names_that_differ_get_folders_that_differ():
    slugs = [plan.slug(name) for name in ("lab", "lab 1", "lab/1", "lab-1", "..", "é")]
    assert len(set(slugs)) == 6
    assert all(slug.replace("-", "").isalnum() and slug.isascii() for slug in slugs)


def test_the_wheel_holds_this_code_and_its_data_and_is_repeatable():
    wheel = build_wheel()
    names = set(zipfile.ZipFile(io.BytesIO(wheel)).namelist())
    wanted = [
        "testbed/agent.py",
        "flowgraphs/direct.toml",
        "profiles/usrp.toml",
        "report/page/live.js",
    ]
    assert {f"sdrwsn/{name}" for name in wanted} <= names
    assert wheel == build_wheel()


def test_units_pass_systemd_s_own_check_and_keep_text_as_it_is(tmp_path):
    need_system_package(shutil.which("systemd-analyze"), "systemd")
    unit = tmp_path / "sdrwsn-lab-relay.service"
    care = Care(tmp_path / "log", 1000, 25)
    text = units.unit_text(
        AWKWARD, [sys.executable, AWKWARD], tmp_path / AWKWARD, care, {"A": AWKWARD}
    )
    unit.write_text(text)
    verify = ["systemd-analyze", "verify", unit]
    assert subprocess.run(verify, capture_output=True, text=True, check=True).stderr == ""
    debug = os.environ | {"SYSTEMD_LOG_LEVEL": "debug"}
    dump = subprocess.run(verify, capture_output=True, text=True, check=True, env=debug).stdout
    assert f"Environment: A={AWKWARD}\n" in dump
    assert "Restart: on-failure" in dump
    assert "WatchdogSec: 25s" in dump


def test_with_systemd_each_part_gets_a_unit_until_down(tmp_path, monkeypatch):
    """systemctl is a stand-in here: the tests' machine has no running systemd."""
    from sdrwsn.stream.keys import Keys
    from sdrwsn.testbed import agent

    need_system_package(shutil.which("systemd-analyze"), "systemd")
    active = set()

    def systemctl(verb, unit=None):
        {"start": active.add, "stop": active.discard}.get(verb, id)(unit)
        return subprocess.CompletedProcess([], 0, "active" if unit in active else "inactive", "")

    monkeypatch.setattr(units, "_systemctl", systemctl)
    monkeypatch.setattr(units.Systemd, "is_usable", lambda: True)
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    lab, keys = inventory(tmp_path, name=AWKWARD, settings=ALLOWED), Keys(tmp_path / "keys")
    keys.create(plan.part_names(lab.derived))
    order = json.loads(json.dumps(plan.order(lab, "a", "version", 1, keys)))

    assert agent.up(order) == {"started": ["source-1", "relay-1-1"]}
    assert agent.up(order) == {"started": []}
    written = list((tmp_path / ".config/systemd/user").iterdir())
    assert {path.name for path in written} == active
    assert not subprocess.run(
        ["systemd-analyze", "verify", *written], capture_output=True, check=True
    ).stderr
    agent.down({})
    assert not active
    assert not any(path.exists() for path in written)
