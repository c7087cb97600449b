"""Describing the installed sdrwsn from outside, and comparing that with an earlier release.

A description maps a subject to its facts. A fact is a call, as in `read(count=None, start=0)`, or
any other text. Only public names are used, so that the private modules are free to move.
"""

import inspect
import json
import re
import subprocess
import time
import warnings
from contextlib import ExitStack, contextmanager
from http.client import HTTPConnection
from pathlib import Path

import msgspec
import numpy as np
import typer
from support import ROOT, command
from typer.testing import CliRunner

import sdrwsn
import sdrwsn.testing
from sdrwsn.cli.app import app

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
CAPTURE = ROOT / "captures" / "three-hop"

_PROTOCOLS = ("__call__", "__enter__", "__exit__", "__iter__", "__len__")
# Their arguments are private objects: `load_flowgraph` and `open_iq` make them.
_NOT_MADE_BY_USERS = ("Flowgraph", "IqFile")
# Some values are allowed only beside others.
_CONTEXTS = ({}, {"channel.trace": "trace.npy"}, {"network.sync": "burst"})


def invoke(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@contextmanager
def started(*words, **options):
    with subprocess.Popen(command(*words), text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def recorded(release, section):
    return json.loads((release / "surface.json").read_text())[section]


def broken(old, new):
    """The facts of `old` that `new` does not keep. Additions break nothing."""
    return [
        f"{subject}: {fact}"
        for subject, facts in old.items()
        for fact in facts
        if not any(_keeps(fact, other) for other in new.get(subject, ()))
    ]


def _keeps(old, new):
    calls = [re.fullmatch(r"(\w*)\((.*)\)", fact) for fact in (old, new)]
    if not all(calls) or calls[0][1] != calls[1][1]:
        return old == new
    (old_order, old_defaults), (new_order, new_defaults) = (_parameters(c[2]) for c in calls)
    added = new_defaults.keys() - old_defaults.keys()
    return (
        new_order[: len(old_order)] == old_order
        and all(name in new_defaults for name in old_defaults)
        and all(value in ("", new_defaults[name]) for name, value in old_defaults.items())
        and all(new_defaults[name] or name.startswith("*") for name in added)
        and ("/" in old_defaults or "/" not in new_defaults)
    )


def _parameters(text):
    """The positional names in order, and each name's default, which is empty if it has none."""
    order, defaults, positional = [], {}, True
    for parameter in filter(None, re.split(r", (?![^(\[]*[)\]])", text)):
        name, _, default = parameter.partition("=")
        if name != "*":
            defaults[name] = default
            if positional and not name.startswith("**"):
                order.append(name)
        positional = positional and not name.startswith("*")
    return order, defaults


def outline(value, path=""):
    """Every key of a JSON value, alone and with its type. A null may later be of any type."""
    facts = {path} - {""}
    if isinstance(value, dict):
        return facts.union(*(outline(item, f"{path}.{key}") for key, item in value.items()))
    if isinstance(value, list):
        return facts.union(*(outline(item, f"{path}[]") for item in value))
    kind = {bool: "boolean", int: "number", float: "number", str: "text"}.get(type(value))
    return facts | {f"{path}: {kind}"} if kind else facts


def python_names(scratch):
    """The public names, and the members of each public class and of what those hand out."""
    description = {}
    for module in (sdrwsn, sdrwsn.testing):
        description[module.__name__] = module.__all__
        for name in module.__all__:
            value = getattr(module, name)
            facts = description[name] = _bases(value) if inspect.isclass(value) else []
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            if callable(value) and not is_error and name not in _NOT_MADE_BY_USERS:
                facts.insert(0, _call("", value))
            if inspect.isclass(value) and not is_error:
                facts += _members(value)
    with ExitStack() as stack:
        for name, value in _objects(stack, scratch).items():
            description[name] = list(dict.fromkeys([*description.get(name, ()), *_members(value)]))
    return {name: facts for name, facts in description.items() if facts}


def _bases(kind):
    public = [base for base in kind.__mro__[1:-1] if base.__name__ in sdrwsn.__all__]
    public += [base for base in kind.__mro__[1:-1] if base.__module__ == "builtins"]
    return [f"is a {base.__name__}" for base in public]


def _call(name, function):
    class Shown(str):
        __repr__ = str.__str__

    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        if inspect.isclass(default) and default is not parameter.empty:
            default = Shown(
                np.dtype(default).name if parameter.name == "dtype" else default.__name__
            )
        if parameter.name != "self" and not parameter.name.startswith("_"):
            parameters.append(parameter.replace(annotation=parameter.empty, default=default))
    return f"{name}{inspect.Signature(parameters)}"


def _members(value):
    if isinstance(value, tuple):  # It may be unpacked, so the order counts.
        return [f"[{index}] is {name}" for index, name in enumerate(value._fields)]
    facts = [name for name in _PROTOCOLS if name in dir(value)]
    for name in dir(value):
        if not name.startswith("_"):
            member = getattr(value, name)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            facts.append(_call(name, member) if is_method else name)
    return facts


def _blocks():
    flowgraph = sdrwsn.load_flowgraph({"network": {"sources": 2, "relays": [2], "destinations": 3}})
    layout = flowgraph.layout
    plain = ("Framer", "Modulator", "PulseShaper", "BurstStream", "Amplifier", "Limiter")
    plain += ("Synchroniser", "SlotStacker", "Deframer")
    return [
        *(getattr(sdrwsn, name)(layout) for name in plain),
        *(getattr(sdrwsn, name)(layout, 1) for name in ("SlotGate", "BurstGate", "Forwarder")),
        sdrwsn.PacketSource(layout, b"data"),
        sdrwsn.Detector(flowgraph),
        sdrwsn.Receiver(flowgraph),
        sdrwsn.Resampler(2e6, 1e6),
    ]


def _objects(stack, scratch):
    """One of each, since attributes that are set on construction do not show on a class."""

    class LeastBlock(sdrwsn.Block):
        def process(self, chunk):
            yield chunk

    class LeastSource(sdrwsn.Source):
        def __iter__(self):
            yield from ()

    flowgraph = sdrwsn.load_flowgraph("two-hop", {"nodes.relay-1.dc_dbfs": -60})
    progress, sweep_progress = [], []
    result = sdrwsn.run(flowgraph, frames=2, progress=progress.append)
    quick = {"level": "symbol", "frames": 2, "batch_frames": 2, "workers": 1}
    swept = sdrwsn.sweep("direct", {"channel.snr_db": [9]}, progress=sweep_progress.append, **quick)
    word, pulse = np.exp(2j * np.pi * np.random.default_rng(1).random(64)), sdrwsn.Pulse()
    correlator = sdrwsn.Correlator(word, pulse)
    file = stack.enter_context(sdrwsn.open_iq(CAPTURE))
    edges = ("ZmqSink", "ZmqSource", "GnuRadioSink", "GnuRadioSource")
    made = [
        *_blocks(),
        *(
            stack.enter_context(getattr(sdrwsn, e)(f"ipc://{scratch}/{e}", bind=True))
            for e in edges
        ),
        *(getattr(sdrwsn, e)(2, 3) for e in ("Beacon", "SMNLMS", "NLMS", "RLS", "LeastSquares")),
        sdrwsn.MMSE(2, 3, 0.1),
        sdrwsn.AutoBound(),
        sdrwsn.VaryingBound(0.1),
        sdrwsn.Chain(),
        sdrwsn.Graph(),
        sdrwsn.Tap(print),
        sdrwsn.IqFileSource(file),
    ]
    tables = ("network", "frame", "channel", "receiver", "radio", "payload", "layout")
    return {
        **{type(value).__name__: value for value in made},
        **{f"Flowgraph.{table}": getattr(flowgraph, table) for table in tables},
        "Flowgraph": flowgraph,
        "Flowgraph.nodes[]": flowgraph.nodes["relay-1"],
        "Flowgraph.channel.links[]": flowgraph.channel.links[0],
        "Block": LeastBlock(),
        "Source": LeastSource(),
        "Result": result,
        "Result.sources[]": result.sources[0],
        "Result.links[]": result.links[0],
        "Result.nodes[]": result.nodes[0],
        "run's progress": progress[-1],
        "SweepResult": swept,
        "SweepResult.points[]": swept.points[0],
        "sweep's progress": sweep_progress[-1],
        "Correlator": correlator,
        "Correlator.find()[]": correlator.find(np.pad(pulse.shape(word), 200))[0],
        "IqFile": file,
        "IqFile.segments[]": file.segments[0],
        "linear_detector()": sdrwsn.linear_detector(np.eye(2), np.eye(2)),
        "operation_counts()": sdrwsn.operation_counts("rls", 2, 3),
    }


def ports(_):
    description = {}
    for block in _blocks():
        for side in ("input", "output"):
            if port := getattr(block, side, None):
                fields = {name: port.dtype[name] for name in port.dtype.names or ()}
                fields = fields or {"item": np.dtype((port.dtype, port.shape))}
                description[f"{type(block).__name__}.{side}"] = [
                    f"{name}: {kind.base}{list(kind.shape) or ''}" for name, kind in fields.items()
                ]
        if isinstance(block, sdrwsn.Receiver):
            description["Receiver.blocks"] = [" ".join(type(b).__name__ for b in block.blocks)]
    return description


def commands(_):
    """Each command as a call: arguments are positional, and flags follow the star."""

    def walk(name, group):
        arguments, flags = [], []
        for parameter in group.params:
            default = "" if parameter.required else f"={parameter.default}"
            if parameter.param_type_name == "argument":
                arguments.append(
                    (parameter.metavar or parameter.name).strip("[]").upper() + default
                )
                continue
            takes = "" if parameter.is_flag else " EACH" if parameter.multiple else " VALUE"
            flags += [flag + takes + default for flag in parameter.opts + parameter.secondary_opts]
        yield name, [f"({', '.join([*arguments, '*', *flags])})"]
        for word, below in getattr(group, "commands", {}).items():
            yield from walk(f"{name} {word}", below)

    return dict(walk("sdrwsn", typer.main.get_command(app)))


def live_page(_):
    """What the page's server answers at each route that the page names."""
    words = ("run", "two-hop", "--frames", 10**9, "--watch")
    with started(*words, stderr=subprocess.PIPE) as process:
        address = next(m[1] for line in process.stderr if (m := re.search(r"//(.+)/$", line)))

        def get(route):
            connection = HTTPConnection(address, timeout=60)
            connection.request("GET", route)
            with connection.getresponse() as answer:
                kind = answer.headers.get_content_type()
                return f"{answer.status} {kind}", answer.read().decode()

        while not json.loads(get("/snapshot.json")[1]):
            time.sleep(0.02)
        routes = {"/", "/snapshot.json", "/live.css", "/live.js"}
        routes |= {f"/{name}" for name in re.findall(r'(?:src|href)="/?([\w.]+)"', get("/")[1])}
        description = {route: [get(route)[0]] for route in sorted(routes)}
        description["/snapshot.json"] += json.loads(get("/snapshot.json")[1])
    return description


def flat(table, prefix=""):
    keys = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and value
        keys |= flat(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return keys


def load_with(key, value):
    """A flowgraph's keys with this one set, or the text of the refusal."""
    if key.startswith("channel.links[]."):
        link = {"from": "source", "to": "destination", key.rpartition(".")[2]: value}
        key, value = "channel.links", [link]
    refusals = []
    for context in _CONTEXTS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sdrwsn.InputWarning)
                return sdrwsn.load_flowgraph({}, context | {key: value}).to_dict()
        except sdrwsn.InputError as error:
            refusals.append(str(error))
    return refusals[0]


def flowgraph_defaults():
    keys = flat(sdrwsn.load_flowgraph({}).to_dict())
    keys |= flat({"nodes": load_with("nodes.destination", {})["nodes"]})
    link = load_with("channel.links[].to", "destination")["channel"]["links"][0]
    return keys | flat(link, "channel.links[].")


def inventory_refusal(scratch, key, value):
    """Why an inventory with this key set is refused; empty if it is not. No host is asked."""
    top, host = {"flowgraph": "direct"}, {"nodes": ["source", "destination", "emulator"]}
    (host if key.startswith("hosts.") else top)[key.rpartition(".")[2]] = value
    lines = [f"{name} = {json.dumps(item)}" for name, item in top.items()]
    lines += [f"hosts.localhost.{name} = {json.dumps(item)}" for name, item in host.items()]
    (scratch / "lab.toml").write_text("\n".join(lines))
    ran = invoke("deploy", "up", scratch / "lab.toml", "--dry-run")
    return ran.output if ran.exit_code else ""


def inventory_keys(scratch):
    """Some defaults show only on a host, so they are read from the schema, wherever that lives."""

    def tables(base):
        for table in base.__subclasses__():
            yield table
            yield from tables(table)

    def as_call(*known_keys):
        table = next(t for t in tables(msgspec.Struct) if {*known_keys} <= {*t.__struct_fields__})
        keys = []
        for field in msgspec.structs.fields(table):
            made = field.default_factory is not msgspec.NODEFAULT
            default = json.dumps(field.default_factory() if made else field.default, default=str)
            keys.append(field.encode_name if field.required else f"{field.encode_name}={default}")
        return [f"(*, {', '.join(keys)})"]

    assert not inventory_refusal(scratch, "version", 1)  # This also imports the schema.
    return {"": as_call("flowgraph", "hosts", "port"), "hosts.NAME.": as_call("radios", "ssh")}


DESCRIBERS = {
    describe.__name__: describe
    for describe in (python_names, ports, commands, live_page, inventory_keys)
}
