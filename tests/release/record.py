"""Record the installed sdrwsn in a folder named for its version, beside the earlier releases.

    cd tests && python -m release.record

It takes a minute or two. Record each release once, and never change its folder afterwards.
"""

import json
import re
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import tomli_w
import zmq
from release import files, surface
from support import ROOT

import sdrwsn

_EVERY_TABLE = {
    "network.sync": "beacon",
    "frame.code": "convolutional",
    "channel.multipath_db": -20,
    "receiver.bound": "varying",
    "radio.preset": "usrp",
    "nodes.relay-1-2": {"ppm": 1.5, "off_cycles": [30, 40]},
}


def words_accepted(attempt):
    """Those that `attempt` takes, of the names and limits in its refusal of a wrong value."""
    refusal = attempt([["?"]]) or ""
    found = re.findall(r'"[\w-]+"|(?<![\w.])-?\d[\d.]*(?:e[+-]\d+)?|true|false', refusal)
    return [value for value in map(json.loads, dict.fromkeys(found)) if not attempt(value)]


def flowgraph_keys():
    """Each key's default, then the other values that are known to load."""

    def values(key, default):
        def refusal(value):
            answer = surface.load_with(key, value)
            return answer if isinstance(answer, str) else ""

        return [default, *(value for value in words_accepted(refusal) if value != default)]

    return {key: values(key, default) for key, default in surface.flowgraph_defaults().items()}


def inventory_values(scratch):
    accepted = {
        key: words_accepted(lambda value, key=key: surface.inventory_refusal(scratch, key, value))
        for table, (call,) in surface.inventory_keys(scratch).items()
        for key in (table + name for name in re.findall(r"(\w+)=", call))
    }
    return {key: values for key, values in accepted.items() if values}


def write_lines(path, sections):
    """JSON with a line for each subject."""

    def lines(section):
        return ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in section.items())

    text = ",\n".join(f"{json.dumps(name)}: {{\n{lines(s)}\n}}" for name, s in sections.items())
    path.write_text(f"{{\n{text}\n}}\n")


def record_wire(out, scratch):
    address = f"ipc://{scratch}/hub"
    words = ["node", "direct", "source-1", "--emulator", address, *files.SLOW_LINK]
    with files.plain_socket(zmq.ROUTER) as hub:
        hub.bind(address)
        with surface.started(*words, "--detector", f"ipc://{scratch}/detector"):
            _, *hello = hub.recv_multipart()
    messages = {"edge": files.edge_messages(), "hello": [hello]}
    as_text = {
        kind: {str(n): [frame.decode("latin-1") for frame in m] for n, m in enumerate(each)}
        for kind, each in messages.items()
    }
    write_lines(out / "wire.json", as_text)


def record_state(out, scratch):
    """A run that lost frames and was then killed, and the marks that it leaves once finished."""
    late_start = ["--set", "nodes.source-1.off_cycles=[0,6]"]
    status = scratch / "state" / "status.json"
    for stage in ("killed", "finished"):
        with files.slow_link(scratch, files.MESSAGE) as start:
            parts = [start("destination", *files.KEEPING_STATE), start("source-1")]
            length = ["--frames", files.MESSAGE_FRAMES]
            parts.append(start("emulator", "--state", "state", *length, *late_start))
            while not status.exists() or files.read_json(status)["sources"][0]["frames_ok"] < 3:
                time.sleep(0.02)
            for part in parts if stage == "finished" else ():
                part.wait()
        if stage == "killed":
            for name in ("state", "received"):
                shutil.copytree(scratch / name, out / name)
    (out / "state-finished").mkdir()
    for mark in (scratch / "state").glob("*.finished"):
        shutil.copy(mark, out / "state-finished")


def without_nulls(value):
    if isinstance(value, dict):
        return {key: without_nulls(item) for key, item in value.items() if item is not None}
    return list(map(without_nulls, value)) if isinstance(value, list) else value


def record(out, scratch):
    sections = {name: describe(scratch) for name, describe in surface.DESCRIBERS.items()}
    sections["flowgraph_keys"] = flowgraph_keys()
    sections["inventory_values"] = inventory_values(scratch)
    sections["bundled"] = {"flowgraphs": sorted(p.stem for p in ROOT.glob("flowgraphs/*.toml"))}

    for code in files.CODES:
        np.savez_compressed(out / f"air-{code}.npz", samples=files.air(code))
    record_wire(out, scratch)
    flowgraph = sdrwsn.load_flowgraph("two-hop", _EVERY_TABLE)
    (out / "flowgraph.toml").write_text(tomli_w.dumps(without_nulls(flowgraph.to_dict())))
    (out / "deployment.txt").write_text(files.deployment_plan(out.parent / "inventory.toml"))

    (run := scratch / "run").mkdir()
    files.write_run(run)
    inputs = shutil.ignore_patterns("note.txt", "gains.npy", "part.*", "received")
    shutil.copytree(run, out / "run", ignore=inputs)

    files.printed(*files.SWEEP, "--out", out / "sweep")
    (out / "sweep" / "sweep.png").unlink()
    files.printed("paper", "--quick", "--out", scratch / "paper")
    sections["paper_files"] = files.paper_files(scratch / "paper")
    (out / "paper.json").write_text(json.dumps(files.read_json(scratch / "paper/results.json")))

    # Of the keys, only the names are kept.
    files.printed("keys", "direct", scratch / "keys")
    sections["keys"] = {"direct": sorted(path.name for path in (scratch / "keys").iterdir())}
    record_state(out, scratch)
    write_lines(out / "surface.json", sections)


if __name__ == "__main__":
    folder = Path(__file__).parent / sdrwsn.__version__
    folder.mkdir()
    with tempfile.TemporaryDirectory() as temporary:
        record(folder, Path(temporary))
