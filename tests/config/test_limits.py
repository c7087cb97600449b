import pytest

from sdrwsn import InputError, InputWarning, load_flowgraph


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


@pytest.mark.parametrize(
    "keys",
    [
        {"receiver.bound": 0.8},
        {"receiver.bound": 0, "receiver.estimator": "sm-nlms"},
        {"receiver.estimator_options.bound": 2.0},
        {"receiver.bound": "varying", "receiver.alpha": 0.05},
        {"receiver.noise_probability": 0.95},
    ],
)
def test_a_bound_that_noise_nearly_always_passes_draws_advice(keys):
    # The paper's noise has variance 30 * 0.185 / 90 on each output, so 0.8 is 3.22 whitened.
    with pytest.warns(InputWarning, match=r"noise alone passes.*whitened.*paper's 0\.8 is 3\.2"):
        load_flowgraph("three-hop", keys)


@pytest.mark.filterwarnings("error")
def test_a_sound_or_unused_bound_draws_none():
    for keys in ({"bound": 3.2}, {"bound": "varying"}, {"bound": 0.8, "estimator": "rls"}):
        assert load_flowgraph("three-hop", {"receiver": keys}).receiver.bound == keys["bound"]
