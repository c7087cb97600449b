"""The account of lost frames, as the metrics and a received file give it."""

import pytest

import sdrwsn
from sdrwsn.scoring.ledger import Account, Ledger
from sdrwsn.scoring.received_file import ReceivedFile

LAYOUT = sdrwsn.load_flowgraph("direct").layout


def write(file, sequences):
    packets = [chunk.data[0] for chunk in sdrwsn.PacketSource(LAYOUT, [b"x"] * 10)]
    for sequence in sequences:
        file.write(packets[sequence])
    file.close()


def test_counts_carry_over_a_restart_and_each_lost_run_is_stated_once():
    first, second = Ledger(), Ledger()
    first.open_at(2)
    first.deliver(4, last=False)
    second.resume(before := first.statement(num_due=6))
    second.open_at(7)
    second.deliver(8, last=False)
    after = second.statement(num_due=0)
    assert (before["frames_ok"], before["frames_lost"], before["newly_lost"]) == (1, 3, [(2, 3)])
    assert (after["frames_ok"], after["frames_lost"], after["newly_lost"]) == (2, 5, [(5, 7)])
    assert second.statement(num_due=0)["newly_lost"] == []
    assert second.frames_ok == 1


def test_a_file_lists_more_lost_runs_than_the_metrics_keep():
    ledger = Ledger.for_file(None)
    for sequence in range(1, 10_000, 2):
        ledger.deliver(sequence, last=False)
    assert ledger.missing(10_000) == [(n, n) for n in range(0, 10_000, 2)]


@pytest.mark.parametrize(
    ("exists", "sequences", "frames_sent", "missing"),
    [
        (True, [3, 6, 9], None, [(1, 2), (4, 5), (7, 8)]),
        (True, [4], 10, [(1, 2), (5, 9)]),
        (True, [], None, [(1, 2), (4, None)]),
        (False, [6, 9], 10, [(0, 5), (7, 8)]),
    ],
)
def test_a_file_carries_on_its_account_unless_it_has_gone(
    tmp_path, exists, sequences, frames_sent, missing
):
    if exists:
        (tmp_path / "out").touch()
    file = ReceivedFile(tmp_path / "out", 1, Account([(1, 2)], 4, False))
    write(file, sequences)
    assert file.ledger.missing(frames_sent) == missing
