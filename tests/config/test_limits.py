import pytest

from sdrwsn import InputError, load_flowgraph


@pytest.mark.parametrize(("code", "least"), [("none", 48), ("convolutional", 102)])
def test_the_shortest_frame_holds_one_byte(code, least):
    settings = {"frame.code": code, "frame.symbols": 100 + least}
    assert load_flowgraph("direct", settings).layout.payload_bytes == 1
    with pytest.raises(InputError, match=f"by at least {least}, to hold"):
        load_flowgraph("direct", settings | {"frame.symbols": 99 + least})


def test_joint_detection_names_its_limit_on_sources():
    settings = {"receiver.detector": "ml", "receiver.passes": 2}
    assert load_flowgraph("three-hop", settings | {"network.sources": 4}).layout.num_sources == 4
    with pytest.raises(InputError, match="limit is 4 sources, not 5"):
        load_flowgraph("three-hop", settings | {"network.sources": 5})


@pytest.mark.parametrize(("key", "value"), [("frame.code", "turbo"), ("receiver.passes", 3)])
def test_other_choices_are_refused_by_name(key, value):
    with pytest.raises(InputError, match=f"{key} must be"):
        load_flowgraph("direct", {key: value})
