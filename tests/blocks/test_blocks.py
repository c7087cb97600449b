import numpy as np
import pytest
from support import ROOT, complex_normal, delivered, through, transmitted

import sdrwsn
from sdrwsn import Chunk
from sdrwsn.blocks.shift import FrequencyShift
from sdrwsn.testing import assert_chunk_size_is_irrelevant

SMALL = {"network.relays": [1], "network.relay_delay_cycles": 1, "frame.symbols": 200}
FLOWGRAPH = sdrwsn.load_flowgraph("direct", SMALL)
LAYOUT = FLOWGRAPH.layout
DIRECT = sdrwsn.load_flowgraph("direct")


def noisy(samples, level=0.05, seed=0):
    noise = level * complex_normal(np.random.default_rng(seed), *samples.shape)
    return (samples + noise).astype(np.complex64)


def frames(flowgraph, count):
    return transmitted(flowgraph.layout, [b"frame %d" % n for n in range(count)])


def relayed(samples):
    relay = sdrwsn.Chain(
        sdrwsn.SlotGate(LAYOUT, 0), sdrwsn.Forwarder(LAYOUT, 1), sdrwsn.BurstStream(LAYOUT)
    )
    return relay(samples)


def test_no_block_depends_on_chunk_size():
    packets = np.concatenate([chunk.data for chunk in sdrwsn.PacketSource(LAYOUT, bytes(60))])
    stream = [Chunk(packets)]
    for block in [
        sdrwsn.Framer(LAYOUT),
        sdrwsn.Modulator(LAYOUT),
        sdrwsn.PulseShaper(LAYOUT),
        sdrwsn.BurstStream(LAYOUT),
        FrequencyShift(0.001),
        sdrwsn.SlotGate(LAYOUT, 0),
        sdrwsn.Amplifier(LAYOUT, "auto"),
        sdrwsn.Forwarder(LAYOUT, 1),
        sdrwsn.Limiter(LAYOUT, 0.9),
        sdrwsn.BurstStream(LAYOUT),
        sdrwsn.BurstGate(LAYOUT, 1),
        sdrwsn.BurstStream(LAYOUT),
        *sdrwsn.Receiver(FLOWGRAPH).blocks,
    ]:
        assert_chunk_size_is_irrelevant(block, stream)
        block.reset()
        stream = [Chunk(np.concatenate([chunk.data for chunk in through(block, stream)]))]
        if block.output == sdrwsn.Port.iq():
            stream = [Chunk(noisy(stream[0].data))]
    assert delivered(stream[0].data) == [(0, sequence) for sequence in range(len(packets))]


@pytest.mark.parametrize("sync", ["shared", "burst"])
def test_the_receiver_ignores_chunk_size_across_gaps_and_separate_radios(sync):
    settings = {"network.sync": sync, "network.destinations": 2, "frame.guard": 150}
    flowgraph = sdrwsn.load_flowgraph(FLOWGRAPH, settings | {"network.separate_destinations": True})
    clean = frames(flowgraph, 8)
    samples = noisy(np.hstack([clean, np.roll(clean, 77)]))
    stream = [
        Chunk(samples[:4000], 50),
        Chunk(samples[4300:9000], 4350, gap=True),
        Chunk(samples[9123:], 9050, gap=True),
    ]
    assert_chunk_size_is_irrelevant(sdrwsn.Receiver(flowgraph), stream)


@pytest.mark.parametrize(
    "flowgraph", [sdrwsn.load_flowgraph("direct", {"frame.symbols": 200}), FLOWGRAPH]
)
def test_long_steady_streams_ignore_chunk_size_and_follow_a_drifting_clock(flowgraph):
    sent = frames(flowgraph, 60)
    if flowgraph.layout.relay_groups:
        sent = relayed(sent) + np.pad(sent, ((0, LAYOUT.hop_delay_samples), (0, 0)))
    slow = sdrwsn.Resampler(1e6, 1e6 + 150)(sent)
    samples = noisy(slow + 0.2)
    stream = [Chunk(samples[:20_000]), Chunk(samples[20_040:], 20_040)]
    assert_chunk_size_is_irrelevant(sdrwsn.Receiver(flowgraph), stream)
    packets = np.concatenate([chunk.data for chunk in through(sdrwsn.Receiver(flowgraph), stream)])
    assert len(delivered(packets)) >= 59
    assert np.mean((abs(packets["symbols"].real) - 0.5**0.5) ** 2) < 0.003


@pytest.mark.parametrize("scale", [1e-4, 1e-12, 1e8])
def test_level_does_not_matter_and_the_last_frame_arrives(scale):
    samples = noisy(frames(DIRECT, 6), level=0.33)
    usual, scaled = (sdrwsn.Receiver(DIRECT)(samples * np.float32(s)) for s in (1, scale))
    assert len(usual) == 6
    np.testing.assert_array_equal(scaled["payload"], usual["payload"])
    np.testing.assert_allclose(scaled["symbols"], usual["symbols"], atol=0.01)


TIMES = np.arange(60_000)[:, None]
NO_FRAMES = {
    "nothing": TIMES[:0],
    "silence": 0 * TIMES,
    "noise": noisy(0 * TIMES, level=1),
    "dc": 0 * TIMES + 0.3 - 0.2j,
    "tone": np.exp(0.03j * TIMES),
    "tone in noise": noisy(np.exp(0.6j * TIMES)),
    "clicks": TIMES % 5000 == 0,
    "nan": np.where(TIMES % 7 == 0, np.nan, noisy(0 * TIMES)),
}


@pytest.mark.parametrize("kind", NO_FRAMES)
def test_no_frames_come_from_what_holds_none(kind):
    samples = NO_FRAMES[kind].astype(np.complex64)
    assert len(sdrwsn.Receiver(sdrwsn.load_flowgraph("three-hop"))(samples.repeat(3, axis=1))) == 0
    assert len(sdrwsn.BurstGate(LAYOUT, 0, max_cfo=0.1)(samples)) == 0
    # After frames, the receiver is locked and at its most willing.
    packets = sdrwsn.Receiver(DIRECT)(np.r_[frames(DIRECT, 2), np.zeros((50, 1), "c8"), samples])
    assert len(packets) == 2
    assert np.isfinite(packets["symbols"]).all()


def test_dc_as_strong_as_the_signal_is_removed():
    packets = sdrwsn.Receiver(DIRECT)(noisy(frames(DIRECT, 4) + 0.7))
    assert delivered(packets) == [(0, sequence) for sequence in range(4)]


@pytest.mark.parametrize("loss", ["timed", "marked", "unnoticed", "nan", "an hour"])
def test_frames_decode_again_after_lost_samples(loss):
    samples = noisy(frames(DIRECT, 8))
    at = 3 * DIRECT.layout.cycle_samples + 900
    before, after = Chunk(samples[:at]), samples[at + 500 :]
    stream = {
        "timed": [before, Chunk(after, at + 500)],
        "marked": [before, Chunk(after, at, gap=True)],
        "unnoticed": [before, Chunk(after, at)],
        "nan": [before, Chunk(samples[:500] * np.nan, at), Chunk(after, at + 500)],
        "an hour": [before, Chunk(after, at + 3_600_000_000)],
    }[loss]
    packets = np.concatenate([chunk.data for chunk in through(sdrwsn.Receiver(DIRECT), stream)])
    assert [sequence for _, sequence in delivered(packets)] == [0, 1, 2, 4, 5, 6, 7]


def test_time_that_runs_backwards_is_refused():
    chunk = Chunk(np.ones((10, 1), np.complex64))
    with pytest.raises(sdrwsn.InputError, match="went back from 10 to 0"):
        through(sdrwsn.Receiver(DIRECT), [chunk, chunk])


@pytest.mark.parametrize("start", np.linspace(0, LAYOUT.cycle_samples, 7, dtype=int)[1:-1])
def test_slots_are_told_apart_from_anywhere_in_a_cycle(start):
    sent = frames(FLOWGRAPH, 6)
    air = relayed(sent)
    air[: len(sent)] += sent
    slots = sdrwsn.Synchroniser(LAYOUT)(noisy(air[LAYOUT.cycle_samples + start :], level=0.3))
    numbers = (slots["time"] + start) / LAYOUT.slot_samples
    np.testing.assert_allclose(numbers, np.round(numbers), atol=0.3 / LAYOUT.slot_samples)
    np.testing.assert_array_equal(slots["hop"], np.round(numbers) % 2)
    assert slots["heard"].sum() >= 9


def test_a_relay_forwards_what_it_heard_behind_its_own_pilots():
    heard = noisy(frames(FLOWGRAPH, 1))
    sent = relayed(heard)[LAYOUT.cycle_samples + LAYOUT.slot_samples :, 0]
    np.testing.assert_array_equal(sent[90:], heard[90:, 0])
    filtered = np.convolve(sent, LAYOUT.pulse.taps)[2 * LAYOUT.pulse.delay :: 2]
    np.testing.assert_allclose(filtered[:32], LAYOUT.pilot_symbols[1][:, 0], atol=0.05)


@pytest.mark.parametrize("level", [1e-5, 30])
def test_automatic_gain_gives_a_source_s_power_and_the_limiter_holds_it(level):
    bursts = sdrwsn.SlotGate(LAYOUT, 0)(noisy(frames(FLOWGRAPH, 1), level=1) * np.float32(level))
    amplified = sdrwsn.Amplifier(LAYOUT, "auto", amplitude=0.8)(bursts)
    assert np.mean(abs(amplified["samples"][0, 90:-12]) ** 2) == pytest.approx(0.32, rel=0.01)
    limited = sdrwsn.Limiter(LAYOUT)(amplified)["samples"]
    assert abs(amplified["samples"]).max() > 1 > abs(limited).max()
    np.testing.assert_allclose(np.angle(limited), np.angle(amplified["samples"]), atol=1e-5)


def test_a_burst_relay_does_not_forward_its_own_hop():
    assert len(sdrwsn.BurstGate(LAYOUT, 0)(noisy(relayed(frames(FLOWGRAPH, 3))))) == 0


@pytest.mark.parametrize("name", ["three-hop", "sync-burst"])
def test_a_flowgraph_will_do_in_place_of_a_layout(name):
    flowgraph, iq = sdrwsn.load_flowgraph(name), sdrwsn.open_iq(ROOT / "captures" / name).read()
    stages = sdrwsn.Synchroniser, sdrwsn.SlotStacker, sdrwsn.Detector, sdrwsn.Deframer
    assert sdrwsn.Chain(*(stage(flowgraph) for stage in stages))(iq)["intact"].sum() >= 2
    assert np.array_equal(transmitted(flowgraph, b"hello"), transmitted(flowgraph.layout, b"hello"))
    for block, *arguments in [
        (sdrwsn.SlotGate, 0),
        (sdrwsn.BurstGate, 0),
        (sdrwsn.Amplifier, "auto"),
        (sdrwsn.Forwarder, 1),
        (sdrwsn.Limiter,),
    ]:
        assert block(flowgraph, *arguments).output == block(flowgraph.layout, *arguments).output
        with pytest.raises(sdrwsn.InputError, match="layout must be a flowgraph"):
            block(name, *arguments)
