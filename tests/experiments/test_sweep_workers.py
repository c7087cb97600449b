"""However the work is shared out or interrupted, a sweep gives the same numbers."""

import contextlib
import json
import pickle
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
from unittest.mock import Mock

import psutil
import pytest
from support import ROOT

import sdrwsn
from sdrwsn.experiments.sweep import cluster, levels
from sdrwsn.experiments.sweep.driver import sweep
from sdrwsn.experiments.sweep.plan import make_plan
from sdrwsn.experiments.sweep.schedule import Schedule
from sdrwsn.experiments.sweep.workers import carry_out

VARY = {"channel.snr_db": [0, 12], "receiver.estimator": ["beacon", "ls"]}
OPTIONS = {"level": "symbol", "frames": 75, "batch_frames": 2, "precision": 0.16, "seed": 4}
COMMAND = [
    *(sys.executable, "-c", "import typer, sdrwsn.cli.sweep as m; typer.run(m.sweep)", "direct"),
    *(f"--vary={key}={','.join(map(str, values))}" for key, values in VARY.items()),
    *(f"--{key.replace('_', '-')}={value}" for key, value in OPTIONS.items()),
]
DASK_WORKER = """
import asyncio, sys
def loopback_only(event, arguments):
    if event in ("socket.connect", "socket.bind"):
        assert arguments[1][0] == "127.0.0.1", arguments
sys.addaudithook(loopback_only)
from distributed import Worker
async def main():
    options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with Worker(sys.argv[1], name=sys.argv[2], nthreads=1, **options) as worker:
        await worker.finished()
asyncio.run(main())
"""


@pytest.fixture(scope="module")
def alone():
    result = sweep("direct", VARY, workers=1, **OPTIONS)
    # Both ways of stopping are in play, and the last batch is a short one.
    assert [point.frames == 75 for point in result.points] == [False, False, True, True]
    return result


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def has_ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_two_workers(alone):
    before, children = set(psutil.Process().children()), set()

    def note_children(now):
        if 0 < now.frames < 10:
            children.update(set(psutil.Process().children()) - before)

    assert sweep("direct", VARY, workers=2, progress=note_children, **OPTIONS) == alone
    assert [has_ended(child) for child in children] == [True, True]


def test_many_workers_answering_in_any_order(alone):
    schedule = Schedule(make_plan("direct", VARY, "symbol", 4, 2), 75, 0.16)
    running, rng = [], random.Random(0)
    while not schedule.finished:
        running += iter(schedule.take, None)
        chosen = running.pop(rng.randrange(len(running)))
        schedule.add(chosen, carry_out(schedule.orders(chosen)))
    assert schedule.progress.frames > sum(point.frames for point in alone.points)
    assert schedule.results == alone.points


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_interrupted_and_resumed(alone, tmp_path, ending):
    journal = tmp_path / "batches.jsonl"
    command = [*COMMAND, f"--out={tmp_path}", "--workers=2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_until(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 5)
            process.send_signal(signal.SIGSTOP)
            children = psutil.Process(process.pid).children()
            process.send_signal(ending)
            process.send_signal(signal.SIGCONT)
            said = process.communicate(timeout=200)[1]
        finally:
            process.kill()
    assert len(children) == 2
    wait_until(lambda: all(map(has_ended, children)))
    assert "Traceback" not in said
    assert not (tmp_path / "sweep.csv").exists()
    if ending == signal.SIGINT:
        assert (process.returncode, "to resume" in said) == (130, True)

    kept = journal.read_bytes()[:-20]
    journal.write_bytes(kept)
    seen = []
    assert sweep("direct", VARY, out=tmp_path, workers=1, progress=seen.append, **OPTIONS) == alone
    assert seen[0].frames == 2 * (kept.count(b"\n") - 1)
    batches = [(e["point"], e["batch"]) for e in map(json.loads, journal.read_text().split()[1:])]
    assert len(batches) == len(set(batches))


def test_a_local_worker_that_dies_is_reported():
    before = set(psutil.Process().children())

    def kill_workers(now):
        for child in set(psutil.Process().children()) - before:
            child.kill()

    with pytest.raises(sdrwsn.RunError, match="worker ended with status -9"):
        sweep("direct", {}, workers=2, progress=kill_workers, **OPTIONS)


FAILURES = [
    (ZeroDivisionError("by 0"), sdrwsn.RunError, "ZeroDivisionError: by 0"),
    (sdrwsn.RunError("one\ntwo"), sdrwsn.RunError, "one\ntwo"),
    (sdrwsn.InputError("one\ntwo"), sdrwsn.InputError, "one\ntwo"),
]


@pytest.mark.parametrize(("error", "kind", "text"), FAILURES)
def test_a_failing_batch_is_reported_with_its_point(monkeypatch, error, kind, text):
    monkeypatch.setattr(levels, "count_symbols", Mock(side_effect=error))
    with pytest.raises(kind) as caught:
        sweep("direct", {"channel.snr_db": [0]}, workers=1, **OPTIONS)
    assert str(caught.value) == f"the sweep failed in batch 0 at channel.snr_db=0: {text}"


@pytest.mark.parametrize(("error", "kind", "text"), FAILURES)
def test_a_failure_keeps_its_kind_on_the_way_back_from_a_cluster(monkeypatch, error, kind, text):
    monkeypatch.setattr(cluster, "carry_out", Mock(side_effect=error))
    failure = cluster.read_answer(cluster.answer(sdrwsn.__version__, pickle.dumps(None)))
    assert (type(failure), str(failure)) == (kind, text)


def test_each_batch_in_this_process_gets_a_flowgraph_of_its_own(monkeypatch):
    count = Mock(wraps=levels.count_symbols)
    monkeypatch.setattr(levels, "count_symbols", count)
    sweep("direct", {}, level="symbol", frames=2, batch_frames=1, workers=1)
    first, second = (call.args[0] for call in count.call_args_list)
    assert first == second
    assert first.receiver is not second.receiver


def test_a_worker_of_another_release_refuses_before_it_unpickles():
    assert "install 0.0.0" in str(cluster.read_answer(cluster.answer("0.0.0", b"no pickle")))


@pytest.fixture
def dask_cluster(monkeypatch):
    """A scheduler with no workers. Dask looks for its outside address unless given a host."""
    distributed = pytest.importorskip("distributed")
    connect = socket.socket.connect

    def loopback_only(self, address):
        assert address[0] == "127.0.0.1"
        return connect(self, address)

    monkeypatch.setattr(socket.socket, "connect", loopback_only)
    with distributed.LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as local:
        yield local


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(alone, dask_cluster):
    address, known = dask_cluster.scheduler_address, dask_cluster.scheduler.workers
    workers = [subprocess.Popen([sys.executable, "-c", DASK_WORKER, address, n]) for n in "01"]
    killed = []

    def kill_a_busy_worker(now):
        busy = [worker.name for worker in list(known.values()) if worker.processing]
        if now.frames > 20 and busy and not killed:
            killed.append(busy[0])
            workers[int(busy[0])].kill()

    try:
        wait_until(lambda: len(known) == 2)
        result = sweep("direct", VARY, scheduler=address, progress=kill_a_busy_worker, **OPTIONS)
        assert len(known) == len(killed) == 1
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    assert result == alone


@pytest.mark.slow
def test_a_dask_worker_needs_none_of_the_users_files(dask_cluster, tmp_path):
    shutil.copy(ROOT / "examples" / "nlms.py", tmp_path / "beside.py")
    (tmp_path / "mine.py").write_text("import beside\nclass Nlms(beside.Nlms): pass")
    vary = {"receiver.estimator": ["nlms", f"{tmp_path}/mine.py:Nlms"]}
    keys = {"frame.symbols": 200, "channel.snr_db": 5, "receiver.estimator_options.step": 0.5}
    address = dask_cluster.scheduler_address

    def remove_the_files(_):
        for path in tmp_path.glob("*.py"):
            path.unlink()

    with subprocess.Popen([sys.executable, "-c", DASK_WORKER, address, "0"]) as worker:
        try:
            wait_until(lambda: dask_cluster.scheduler.workers)
            options = {"level": "symbol", "frames": 4, "progress": remove_the_files}
            builtin, own = sweep(keys, vary, scheduler=address, **options).points
        finally:
            worker.kill()
    assert own.bit_errors == builtin.bit_errors > 0


def test_a_scheduler_that_goes_away_is_reported(dask_cluster, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    address = dask_cluster.scheduler_address
    with pytest.raises(sdrwsn.RunError, match="check that it is running"):
        sweep("direct", {}, scheduler=address, progress=lambda _: dask_cluster.close(), **OPTIONS)


def test_an_address_where_nothing_listens(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(sdrwsn.InputError, match="no Dask scheduler answers"):
            sweep("direct", {}, scheduler=address, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("tcp://127.0.0.1:port", "port"),
        ("foo://127.0.0.1:0", "foo"),
        ("tls://127.0.0.1:0", "certif"),
    ],
)
def test_an_address_that_dask_cannot_use(address, cause):
    pytest.importorskip("distributed")
    with pytest.raises(sdrwsn.InputError, match=rf"answers at \S+ \(.*{cause}"):
        sweep("direct", {}, scheduler=address)


def test_without_dask_the_error_gives_the_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(sdrwsn.InputError, match="pip install distributed"):
        sweep("direct", {}, scheduler="tcp://127.0.0.1:0")
