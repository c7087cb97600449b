"""The receiver from IQ to checked payload: one antenna beside the peers, and recordings alone."""

import ctypes
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import sdrwsn
from sdrwsn._types import Array
from timing.figures import Figure, require, rounded
from timing.gnuradio_peer import gnuradio_receiver
from timing.native import liquid_builds, pointer
from timing.race import Contender, best_rates, timed
from timing.scenes import BURST_KEYS, frames, through_air

_EXAMPLES = Path(__file__).parents[2] / "examples"
_RECORDED = "{} recorded frames; per antenna and CPU-second"
_CHUNK_SAMPLES = 65_536
_NUM_FRAMES, _NUM_EMPTY_FRAMES = 400, 120
# High enough that a sound receiver delivers nearly every frame, so that a broken one shows.
_ES_N0_DB, _LEAST_DELIVERED = 15, 0.98
_LIQUID_GAP_SAMPLES, _LIQUID_SAMPLES_PER_SYMBOL = 64, 2


def measure_one_antenna(scratch: Path) -> Iterator[Figure]:
    flowgraph, liquids = sdrwsn.load_flowgraph("direct"), liquid_builds(scratch)
    layout = flowgraph.layout
    sent = frames(layout, _NUM_FRAMES)
    contenders: dict[str, Contender] = {}
    # The empty channel ends with one frame, which shows that the receiver was still listening.
    scenes = {"frames": (0, _NUM_FRAMES), "empty channel": (_NUM_EMPTY_FRAMES, 1)}
    for scene, (num_empty, count) in scenes.items():
        expected, silence = sent.payloads[:count], ((num_empty, 0), (0, 0))
        samples = through_air(np.pad(sent.cycles[:count], silence), _ES_N0_DB)
        contenders[f"{scene}: sdrwsn"] = partial(_one_antenna, flowgraph, samples, expected)
        for name, library in liquids.items():
            own = np.stack([_liquid_frame(library, payload) for payload in expected])
            samples = through_air(np.pad(own, silence), _ES_N0_DB)
            contenders[f"{scene}: {name}"] = partial(_liquid, library, samples, expected)
    samples = through_air(sent.cycles, _ES_N0_DB)
    with gnuradio_receiver(layout, samples, sent.data_symbols, scratch) as gnuradio:
        rates = best_rates(contenders | {"frames: GNU Radio": gnuradio}, num_rounds=7)

    def ratio(scene: str, label: str, peers: list[str]) -> tuple[str, str, float, str]:
        peer = max(peers, key=lambda name: rates[f"{scene}: {name}"])
        return _ratio(label, peer, rates[f"{scene}: sdrwsn"], rates[f"{scene}: {peer}"])

    yield Figure(*ratio("frames", "following slots", ["GNU Radio"]), "at least", 5.8)
    yield Figure(*ratio("frames", "following slots", list(liquids)), "above", 1)
    yield Figure(*ratio("empty channel", "empty channel", list(liquids)), "above", 1)


def measure_searching(scratch: Path) -> Iterator[Figure]:
    """As in `measure_one_antenna`, but bursts keep no strict time, so both sides must search."""
    flowgraph = sdrwsn.load_flowgraph("direct", BURST_KEYS)
    jitter_samples = BURST_KEYS["radio.jitter_s"] * flowgraph.radio.sample_rate_hz
    sent = frames(flowgraph.layout, _NUM_FRAMES, jitter_samples)
    samples = through_air(sent.cycles, _ES_N0_DB)
    ours = partial(_one_antenna, flowgraph, samples, sent.payloads)
    with gnuradio_receiver(flowgraph.layout, samples, sent.data_symbols, scratch) as gnuradio:
        rates = best_rates({"ours": ours, "theirs": gnuradio}, num_rounds=7)
    yield Figure(*_ratio("searching", "GNU Radio", *rates.values()), "at least", 3)


def _ratio(work: str, peer: str, ours: float, theirs: float) -> tuple[str, str, float, str]:
    basis = f"{rounded(ours)} and {rounded(theirs)} MS per CPU-second"
    return f"One antenna, {work} / {peer}", basis, ours / theirs, "times"


def measure_recorded(scratch: Path) -> Iterator[Figure]:
    rates = _recorded("three-hop", 200, scratch, {"auto": {}, "one": {"receiver.taps": 1}})
    yield Figure(
        "`three-hop` receiver", _RECORDED.format(200), rates["auto"], "MS/s", "at least", 5
    )
    basis = f"{rounded(rates['auto'])} and {rounded(rates['one'])} MS/s"
    ratio = rates["auto"] / rates["one"]
    yield Figure("The same / with `taps = 1`", basis, ratio, "times", "at least", 0.85)
    for name in ("sync-beacon", "sync-burst"):
        rate = _recorded(name, 200, scratch, {"": {}})[""]
        yield Figure(f"`{name}` receiver", _RECORDED.format(200), rate, "MS/s")


def measure_hard_channels(scratch: Path) -> Iterator[Figure]:
    """The `three-hop` network with the receivers for echoes and for fast fading."""
    kalman = {"receiver.estimator": "sm-kalman"}
    for label, name, keys, target in [
        ("`multipath` receiver", "multipath", {}, 1),
        ("`three-hop` with `sm-kalman`", "three-hop", kalman, 1),
        ("`fast-fading` receiver", "fast-fading", {}, 1),
        ("`multipath` with `sm-kalman`", "multipath", kalman, None),
    ]:
        rate = _recorded(name, 100, scratch, {"": {}}, keys)[""]
        yield Figure(label, _RECORDED.format(100), rate, "MS/s", "at least", target)


def measure_own_estimator(scratch: Path) -> Iterator[Figure]:
    """The example's NLMS in the plain receiver, beside the built-in one in the fast receiver."""
    keys = {"receiver.estimator": "nlms", "receiver.estimator_options.step": 0.05}
    flowgraph, num_frames = sdrwsn.load_flowgraph("fading", keys), 30
    live = sdrwsn.run(flowgraph, frames=num_frames, record=scratch / "own", overwrite=True)
    samples = sdrwsn.open_iq(scratch / "own").read()

    def frames_per_second(estimator: str) -> float:
        chosen = sdrwsn.load_flowgraph(flowgraph, {"receiver.estimator": estimator})
        delivered, rate = _receive(chosen, samples)
        require(len(delivered) == live.frames_ok > 0, f"{estimator} gave {len(delivered)} frames")
        return num_frames * rate * 1e6 / len(samples)

    names = {"own": f"{_EXAMPLES}/nlms.py:Nlms", "built-in": "nlms"}
    rates = best_rates({k: partial(frames_per_second, v) for k, v in names.items()}, num_rounds=3)
    basis = f"per CPU-second, on `fading`; the built-in `nlms` does {rounded(rates['built-in'])}"
    yield Figure("Receiver with `examples/nlms.py`", basis, rates["own"], "frames/s")


def _recorded(
    name: str, num_frames: int, scratch: Path, keys: dict[str, dict], common: dict | None = None
) -> dict[str, float]:
    """The rate with each of these `keys`, on one recording that was made with the `common` ones."""
    flowgraph = sdrwsn.load_flowgraph(name, common)
    layout, rng = flowgraph.layout, np.random.default_rng(0)
    files, payloads = [], []
    for source in range(1, layout.num_sources + 1):
        own = [rng.bytes(layout.payload_bytes) for _ in range(num_frames)]
        path = scratch / f"payload-{source}"
        path.write_bytes(b"".join(own))
        files.append(str(path))
        payloads += own
    capture = scratch / "capture"
    sending = sdrwsn.load_flowgraph(flowgraph, {"payload.files": files})
    live = sdrwsn.run(sending, record=capture, overwrite=True)
    require(live.frames_ok > 0.8 * len(payloads), f"the run delivered {live.frames_ok} frames")
    samples = sdrwsn.open_iq(capture).read()

    def run(own: dict) -> float:
        delivered, rate = _receive(sdrwsn.load_flowgraph(flowgraph, own), samples)
        _check("sdrwsn", delivered, payloads, live.frames_ok)
        return rate

    return best_rates({label: partial(run, own) for label, own in keys.items()}, num_rounds=5)


def _check(name: str, delivered: list[bytes], sent: list[bytes], at_least: float) -> None:
    require(set(delivered) <= set(sent), f"{name} delivered a payload that was not sent")
    count = len(set(delivered))
    require(count >= at_least, f"{name} delivered {count} of {len(sent)} frames")


def _receive(flowgraph: sdrwsn.Flowgraph, samples: Array) -> tuple[list[bytes], float]:
    receiver = sdrwsn.Receiver(flowgraph)
    starts = range(0, len(samples), _CHUNK_SAMPLES)
    chunks = [sdrwsn.Chunk(samples[at : at + _CHUNK_SAMPLES], at) for at in starts]

    def work() -> list[bytes]:
        packets = (packet for chunk in receiver.stream(chunks) for packet in chunk.data)
        return [sdrwsn.payload_of(packet) for packet in packets if packet["intact"]]

    delivered, seconds = timed(work)
    return delivered, len(samples) / seconds / 1e6


def _one_antenna(flowgraph: sdrwsn.Flowgraph, samples: Array, sent: list[bytes]) -> float:
    delivered, rate = _receive(flowgraph, samples[:, None])
    _check("sdrwsn", delivered, sent, _LEAST_DELIVERED * len(sent))
    return rate


def _liquid_frame(library: ctypes.CDLL, payload: bytes) -> Array:
    length = library.make_frame(payload, len(payload), None, 0)
    samples = np.zeros(length + _LIQUID_GAP_SAMPLES, np.complex64)
    library.make_frame(payload, len(payload), pointer(samples), length)
    return samples / np.sqrt(_LIQUID_SAMPLES_PER_SYMBOL * np.mean(np.abs(samples[:length]) ** 2))


def _liquid(library: ctypes.CDLL, samples: Array, sent: list[bytes]) -> float:
    rows = np.zeros((_NUM_FRAMES, len(sent[0])), np.uint8)
    arguments = pointer(samples), len(samples), pointer(rows), rows.shape[1], len(rows)
    count, seconds = timed(partial(library.receive, *arguments))
    _check(
        "liquid-dsp", [row.tobytes() for row in rows[:count]], sent, _LEAST_DELIVERED * len(sent)
    )
    return len(samples) / seconds / 1e6
