"""Each mistake in a user's part is named, with the file and the class."""

import sys
import threading

import pytest
from support import run, sdrwsn_cli

import sdrwsn

SMALL = {"network.relays": [1], "frame.symbols": 200, "channel.snr_db": 20}


def faulty(role, fault):
    if role.endswith("blocks"):
        return {f"nodes.relay.{role}": [{"block": "mine.py:Faulty", "fault": fault}]}
    key = "network.relay" if role == "relay" else f"receiver.{role}"
    return {key: "mine.py:Faulty", f"{key}_options.fault": fault}


def refusal(keys, kind=sdrwsn.InputError, **options):
    with pytest.raises(kind) as caught:
        run("direct", SMALL | keys, frames=2, **options)
    return str(caught.value)


@pytest.mark.parametrize("role", ["estimator", "detector", "relay", "rx_blocks", "tx_blocks"])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [("nan", "gave NaN in"), ("shape", "of shape (1, "), ("text", "gave str as")],
)
def test_wrong_output_gets_one_line(here, role, fault, cause):
    message = refusal(faulty(role, fault))
    assert role in message
    assert " mine.py:Faulty " in message
    assert cause in message
    assert "\n" not in message


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (faulty("estimator", "returns"), "return a boolean for each"),
        (faulty("estimator", "no channel"), "has no attribute channel"),
        (faulty("detector", "returns"), "not (symbols, llr)"),
        (faulty("tx_blocks", "returns"), "not a Chunk; yield chunk.with_data"),
        (faulty("rx_blocks", "time"), "went back in time"),
        ({"receiver.estimator": "absent.py:Nlms"}, "absent.py:Nlms cannot be read"),
        ({"receiver.estimator": "nlms.py:NLMS"}, "no class NLMS; did you mean Nlms?"),
        ({"receiver.estimator": "nlms.py"}, 'such as "mine.py:Class", not "nlms.py"'),
        ({"receiver.estimator": "no_such.module:Nlms"}, "has no module no_such"),
        ({"receiver.estimator": "mine.py:Scale"}, "mine.py:Scale has no method update"),
        ({"receiver.detector": "mine.py:Gain"}, "mine.py:Gain has no method detect"),
        ({"network.relay": "mine.py:double"}, "so write a class with forward"),
        (
            {"receiver.estimator": "mine.py:SmNlms", "receiver.estimator_options.step": 1},
            "--set 'receiver.estimator_options={}' drops all options",
        ),
        ({"network.relay": "sdrwsn:Relay"}, "has no method forward"),
        ({"nodes.relay.rx_blocks": ["mine.py:Scale"]}, "mine.py:Scale needs the option by"),
        ({"nodes.relay.rx_blocks": [{"by": 2}]}, "nodes.relay.rx_blocks[0].block must be a class"),
        ({"nodes.source.relay": "amplify"}, "nodes.source is no relay"),
        ({"radio.rx_blocks": []}, "did you mean nodes.NAME.rx_blocks?"),
        ({"receiver.estimator_options.step": 7}, "estimator_options.step must be a number from"),
        ({"network.relay_options.gain": "loud"}, "relay_options.gain must be a number from"),
        ({"receiver.estimator": sdrwsn.NLMS(5, 1)}, "of shape (5, 1)"),
        ({"receiver.estimator": "perfect", "network.relay": "mine.py:Gain"}, "of your own"),
        (
            {"receiver.estimator": "nlms.py:Nlms", "receiver.estimator_options.stp": 1},
            "nlms.py:Nlms has no option stp; did you mean step?",
        ),
        (
            {"receiver.estimator": sdrwsn.NLMS(2, 1), "receiver.estimator_options.step": 1},
            "is an instance, so it cannot be given step",
        ),
    ],
)
def test_other_mistakes_get_one_line(here, keys, cause):
    message = refusal(keys, (sdrwsn.InputError, sdrwsn.RunError))
    assert cause in message
    assert "\n" not in message


@pytest.mark.parametrize("role", ["estimator", "detector", "relay", "tx_blocks"])
def test_an_exception_shows_the_users_lines_and_none_of_ours(here, role):
    first, *lines = refusal(faulty(role, "raises"), sdrwsn.RunError).splitlines()
    assert "mine.py:Faulty failed while running" in first
    assert "ZeroDivisionError" in first
    assert [line.split('"')[1] for line in lines[::2]] == ["mine.py", "mine.py"]
    assert lines[-1].strip() == "return array * (1 // len(array[:0]))"


@pytest.mark.slow
def test_the_command_shows_them_from_another_process_too(here):
    options = [
        "--set",
        "network.relay=mine.py:Faulty",
        "--set",
        "network.relay_options.fault=raises",
    ]
    done = sdrwsn_cli("run", "direct", "--set", "network.relays=[1]", "--processes", *options)
    assert done.returncode == 1
    assert "relay-1-1: network.relay: mine.py:Faulty failed" in done.stderr
    assert 'File "mine.py", line' in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("x = 1\nclass Broken(:\n", 'File "bad.py", line 2'),
        ("import no_such_library", "No module named 'no_such_library'"),
        ("import sys; sys.exit(3)", "SystemExit"),
    ],
)
def test_a_file_that_cannot_be_imported_touches_no_output(here, source, cause):
    (here / "bad.py").write_text(source)
    assert cause in refusal({"network.relay": "bad.py:Broken"}, record="capture")
    assert not (here / "capture").exists()


def test_a_script_that_names_itself_is_not_imported_for_ever(here):
    script = "import sdrwsn\nsdrwsn.run({'receiver.estimator': 'nlms.py:Nlms'}, frames=1)\n"
    source = (here / "nlms.py").read_text()
    (here / "nlms.py").write_text(source + script)
    assert 'if __name__ == "__main__":' in refusal({"receiver.estimator": "nlms.py:Nlms"})
    (here / "nlms.py").write_text(source)
    assert run("direct", SMALL | {"receiver.estimator": "nlms.py:Nlms"}, frames=1).frames_ok == 1


@pytest.mark.parametrize("role", ["estimator", "detector", "relay"])
def test_a_part_that_exits_is_named(here, role):
    assert "mine.py:Faulty failed while" in refusal(faulty(role, "exits"), sdrwsn.RunError)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"nodes.source.tx_blocks": ["mine.py:InPlace"]}, "InPlace gave no samples at all"),
        ({"receiver.estimator": sdrwsn.Beacon}, "starts a frame with a bound of 0, which noise"),
        (
            {"receiver.estimator": "nlms.py:Nlms", "receiver.step": 0.5},
            r"not given receiver\.step; set receiver\.estimator_options\.step",
        ),
    ],
)
def test_parts_that_will_not_do_what_is_meant_draw_a_warning(here, keys, advice):
    with pytest.warns(sdrwsn.InputWarning, match=advice):
        run("direct", SMALL | keys, frames=1)


def test_a_sweep_over_a_key_that_the_class_is_not_given_draws_a_warning(here):
    flowgraph, vary = SMALL | {"receiver.estimator": "nlms.py:Nlms"}, {"receiver.step": [0.1]}
    with pytest.warns(sdrwsn.InputWarning, match=r"not given receiver\.step"):
        sdrwsn.sweep(flowgraph, vary, level="symbol", frames=1, workers=1)


def test_a_constructor_that_refuses_is_bad_input(here):
    assert "being made: ValueError: not today" in refusal(faulty("estimator", "refuses"))


def test_an_instance_that_cannot_be_pickled_is_named():
    relay = sdrwsn.AmplifyAndForward(sdrwsn.load_flowgraph(SMALL))
    relay.lock = threading.Lock()
    assert run("direct", SMALL | {"network.relay": relay}, frames=1).frames_ok == 1
    message = refusal({"network.relay": relay}, processes=True)
    assert "AmplifyAndForward cannot be sent to another process" in message


def test_a_file_named_like_a_standard_module_replaces_nothing(here):
    (here / "nlms.py").rename(here / "signal.py")
    before = sys.modules["signal"]
    assert run("direct", SMALL | {"receiver.estimator": "signal.py:Nlms"}, frames=1).frames_ok == 1
    assert sys.modules["signal"] is before


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"receiver.estimator_options.mu": 1}, 'estimator_options.mu is ignored by "beacon"'),
        ({"nodes.destination.tx_blocks": ["a.py:B"]}, "the destination sends nothing"),
        ({"nodes.source.rx_blocks": ["a.py:B"]}, "source receives nothing"),
        ({"network.relay": "a.py:B"}, "network.relays is empty"),
    ],
)
def test_parts_that_would_do_nothing_draw_a_warning(keys, advice):
    with pytest.warns(sdrwsn.InputWarning, match=advice):
        sdrwsn.load_flowgraph("direct", keys)
