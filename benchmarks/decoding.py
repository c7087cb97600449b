"""A decoding relay with the direct link cut: a frame must survive each hop by itself."""

import sdrwsn

FRAMES = 2000
ONE_HOP = {"channel.snr_db": 11}
RELAYED = ONE_HOP | {
    "network.relays": [1],
    "network.relay_gain": "auto",
    "channel.links": [{"from": "source", "to": "destination", "gain_db": -200}],
}


def delivered(keys, seed):
    result = sdrwsn.run(sdrwsn.load_flowgraph("direct", keys), frames=FRAMES, seed=seed)
    return result.frames_ok / result.frames_sent


def checks(seed):
    one_hop = delivered(ONE_HOP, seed)
    yield "share delivered over one hop at 11 dB", one_hop, None, None
    decoded = delivered(RELAYED | {"network.relay": "decode"}, seed)
    yield "through a decoding relay", decoded, one_hop**2 - 0.06, one_hop**2 + 0.06
    yield "through an amplifying relay", delivered(RELAYED, seed), None, None
