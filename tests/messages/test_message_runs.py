"""Messages over emulated networks."""

import itertools
import json
import random
import runpy
import signal
import subprocess
import threading
import time

import pytest
from support import ROOT, command, run, sdrwsn_cli

import sdrwsn
from sdrwsn import InputError, RunError

CLEAN = {"channel.snr_db": 30}
PAIR = CLEAN | {"network.sources": 2, "network.destinations": 3}


def readings(count, seed=0, longest=900):
    rng = random.Random(seed)
    return [rng.randbytes(rng.randint(1, longest)) for _ in range(count)]


def data_of(messages, source="source-1"):
    return [message.data for message in messages if message.source == source]


@pytest.mark.parametrize("count", [30, pytest.param(400, marks=pytest.mark.testbed)])
def test_two_generators_cross_three_hops_whole_in_order_and_as_they_come(count):
    sent = {"source-1": readings(count, 1), "source-2": [b"", *readings(count - 2, 2), b""]}
    got, arrived_before_last = [], []

    def generate(messages):
        yield from messages[:-1]
        arrived_before_last.append(len(got))
        yield messages[-1]

    send = {name: generate(messages) for name, messages in sent.items()}
    result = run("three-hop", {"channel.snr_db": 25}, send=send, on_message=got.append)
    assert {name: data_of(got, name) for name in sent} == sent
    assert min(arrived_before_last) > 0
    assert (result.messages_delivered, result.messages_lost) == (2 * count, 0)
    # Each of two relay groups waits four cycles and a slot, and a source works as far ahead.
    assert all(0.057 < message.latency_s < 0.15 for message in got)


def test_on_a_lossy_link_the_books_balance_and_a_replay_agrees(tmp_path):
    sent, got, again = readings(60, longest=300), [], []
    options = {"record": tmp_path / "c", "metrics": tmp_path / "m", "on_message": got.append}
    result = run("direct", {"channel.snr_db": 10.5}, send={"source-1": sent}, **options)
    figures = result.sources[0].messages
    assert 5 < len(got) == figures.delivered < 55
    assert figures.delivered + figures.lost == figures.sent == 60
    assert all(message.data == sent[message.number] for message in got)
    lost = [n for first, last in figures.missing for n in range(first, last + 1)]
    assert sorted([*lost, *(message.number for message in got)]) == list(range(60))
    assert sum(message.lost_before + 1 for message in got) == got[-1].number + 1
    lines = [json.loads(line)["sources"][0]["messages"] for line in (tmp_path / "m").open()]
    assert (lines[-1]["delivered"], lines[-1]["lost"]) == (figures.delivered, figures.lost)

    replayed = sdrwsn.replay(tmp_path / "c", on_message=again.append, check=True)
    assert again == got
    assert (replayed.sources[0].messages, replayed.check_failures) == (figures, [])
    assert replayed.frames_sent == result.frames_sent


def test_messages_that_are_all_lost_are_counted_in_the_run_and_in_its_replay(tmp_path):
    result = run("direct", {"channel.snr_db": -10}, send={"source-1": [b"a"] * 9}, record=tmp_path)
    for each in result, sdrwsn.replay(tmp_path):
        assert (each.messages_sent, each.messages_delivered, each.messages_lost) == (9, 0, 9)


DEAF = [{"from": "source-1", "to": "source-2", "gain_db": -150}]


@pytest.mark.parametrize(
    "fault",
    [{"network.sync": "beacon", "channel.links": DEAF}, {"nodes.source-2.off_cycles": [0, 10**9]}],
)
def test_a_source_that_never_gets_on_the_air_lets_the_run_end(fault, monkeypatch):
    monkeypatch.setattr("sdrwsn.network.messaging._PATIENCE_CYCLES", 30)
    result = run("direct", PAIR | fault, send={"source-2": [b"a"] * 9})
    assert (result.messages_delivered, result.messages_lost) == (0, 9)


def test_a_source_that_is_busy_with_a_long_message_is_not_given_up(monkeypatch):
    monkeypatch.setattr("sdrwsn.network.messaging._PATIENCE_CYCLES", 30)
    result = run("direct", CLEAN, send={"source-1": [bytes(12_000), b"a", b"b"]})
    assert (result.messages_delivered, result.messages_lost) == (3, 0)


def test_a_blocked_iterable_holds_up_nobody_and_idle_air_keeps_to_real_time():
    heard, got = threading.Event(), []

    def blocked():
        assert heard.wait(60)
        time.sleep(0.5)
        yield b"late"

    def note(message):
        got.append(message)
        heard.set()

    settings = PAIR | {"radio.sample_rate_hz": 1e5, "channel.fading": "block"}
    result = run(
        "direct", settings, send={"source-1": blocked(), "source-2": [b"early"]}, on_message=note
    )
    assert [message.data for message in got] == [b"early", b"late"]
    assert result.air_seconds < result.wall_seconds + 0.6  # The lead, and the last empty frames.


@pytest.mark.testbed
def test_messages_a_file_and_the_pattern_share_the_air_in_threads_and_processes(tmp_path):
    (tmp_path / "a.bin").write_bytes(content := random.Random(0).randbytes(9000))
    settings = PAIR | {"network.sources": 3, "channel.fading": "block", "network.destinations": 4}
    settings["payload.files"] = [tmp_path / "a.bin"]
    sent, outcomes = readings(5), []
    for processes in False, True:
        got, out = [], tmp_path / str(processes)
        options = {"receive": out, "processes": processes, "on_message": got.append}
        result = run("direct", settings, send={"source-2": iter(sent)}, per_frame=True, **options)
        assert data_of(got, "source-2") == sent
        assert sorted(path.name for path in out.iterdir()) == ["source-1.bin", "source-3.bin"]
        assert (out / "source-1.bin").read_bytes() == content
        pattern = result.sources[2]
        assert (pattern.frames_sent, pattern.frames_ok, pattern.bit_errors) == (43, 43, 0)
        outcomes.append((got, result.payload_sha256))
    assert outcomes[0] == outcomes[1]


def test_an_endless_iterable_is_read_lazily_and_frames_ends_it():
    numbers = itertools.count()
    result = run("direct", CLEAN, send={"source-1": (b"%0190d" % n for n in numbers)}, frames=20)
    assert result.messages_delivered == 20
    assert result.messages_delivered + result.messages_lost == next(numbers) < 35


def test_an_iterable_that_fails_ends_the_others_after_what_it_gave_has_arrived():
    def failing():
        yield b"a"
        raise OSError("sensor unplugged")

    got, send = [], {"source-1": failing(), "source-2": itertools.repeat(b"b")}
    with pytest.raises(RunError, match=r"send\['source-1'\] failed: OSError: sensor unplugged"):
        run("direct", PAIR | {"channel.fading": "block"}, send=send, on_message=got.append)
    assert data_of(got) == [b"a"]


def test_a_callback_that_fails_stops_the_run_and_all_its_threads():
    before = set(threading.enumerate())
    with pytest.raises(RunError, match="on_message failed: ZeroDivisionError"):
        run("direct", CLEAN, send={"source-1": itertools.repeat(b"a")}, on_message=lambda _: 1 / 0)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"send": [b"a"]}, "must map sources"),
        ({"send": {"source1": []}}, "no source 'source1'.*source-1"),
        ({"send": {"source-1": b"abc"}}, "iterable of bytes"),
        ({"send": {"source-1": readings}}, "has been called"),
        ({"send": {"source-1": ["a"]}}, "message 0 is str.*encode"),
        ({"send": {"source-1": [bytes(65_537)]}}, "65537 bytes; the limit is 65536"),
        ({"send": {"source-1": []}, "on_message": 3}, "must be a function"),
        ({"send": {"source-1": []}, "settings": {"frame.symbols": 200}}, "raise frame.symbols"),
        ({"send": {"source-1": []}, "settings": {"payload.files": [__file__]}}, "one or the other"),
    ],
)
def test_mistakes_are_named(options, problem):
    with pytest.raises(InputError, match=problem):
        run("direct", **options)


@pytest.mark.testbed
def test_lines_go_in_and_json_lines_come_out():
    arguments = "run", "direct", "--set", "channel.snr_db=30", "--messages-from", "-", "--json"
    done = sdrwsn_cli(*arguments, input="one\n\ntwo")
    *lines, result = map(json.loads, done.stdout.splitlines())
    assert [(line["number"], line["text"]) for line in lines] == [(0, "one"), (1, ""), (2, "two")]
    assert (done.returncode, result["messages_delivered"]) == (0, 3)


@pytest.mark.testbed
@pytest.mark.parametrize("ending", ["pipe", "interrupt"])
def test_a_closed_pipe_or_an_interrupt_stops_the_command(ending):
    with subprocess.Popen(
        command("run", "direct", "--set", "channel.snr_db=30", "--messages-from", "-"),
        **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE),
        bufsize=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stdin.write(b"one\n")
        assert json.loads(process.stdout.readline())["text"] == "one"
        if ending == "pipe":
            process.stdout.close()
            process.stdin.write(b"two\n")
        else:
            process.send_signal(signal.SIGINT)
        status, errors = process.wait(60), process.stderr.read().decode()
    expected = {"pipe": (1, "its reader has closed it"), "interrupt": (130, "1 of 1 delivered")}
    assert status == expected[ending][0]
    assert expected[ending][1] in errors
    assert "Messages     source-1: 1 of " in errors
    assert "Traceback" not in errors


@pytest.mark.testbed
def test_the_example_prints_its_readings(capsys):
    runpy.run_path(ROOT / "examples" / "sensors.py", run_name="__main__")
    *lines, last = capsys.readouterr().out.splitlines()
    assert (len(lines), last) == (14, "14 delivered, 0 lost")
    assert any(line.endswith("source-2 #3: rain 0.8 mm") for line in lines)
