import pytest

import sdrwsn


@pytest.mark.parametrize("level", ["symbol", "waveform"])
def test_the_code_delivers_frames_that_would_be_lost(level):
    vary = {"frame.code": ["none", "convolutional"]}
    plain, coded = sdrwsn.sweep("coded", vary, level=level, frames=20, workers=1).points
    assert (plain.bits, coded.bits) == (40 * 1800, 40 * 894)
    assert plain.frames_ok < 30
    assert coded.frames_ok >= 38


@pytest.mark.parametrize("level", ["symbol", "waveform"])
def test_coded_frames_never_heard_count_half_their_bits(level):
    flowgraph = sdrwsn.load_flowgraph("coded", {"nodes.source.off_cycles": [0, 99]})
    point = sdrwsn.sweep(flowgraph, {}, level=level, frames=2, workers=1).points[0]
    assert (point.bits, point.ber, point.fer) == (4 * 894, 0.5, 1)
