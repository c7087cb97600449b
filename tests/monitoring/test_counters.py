"""Live counters never fall, and end at the result's figures."""

import pytest
from hypothesis import given, strategies as st
from support import ROOT, run

import sdrwsn
from sdrwsn.monitoring import snapshot
from sdrwsn.monitoring.health import Health
from sdrwsn.scoring.reception import Reception


@pytest.fixture
def lost(monkeypatch):
    """Each source's `frames_lost` at the worst moments: as each batch of packets is on its way."""
    seen, receptions, note = [], [], Reception._note_detections

    def look(reception, chunk):
        receptions.append(reception)
        if reception is receptions[0]:  # A diagnosis makes its own, after the run.
            sources = snapshot.figures(reception._derived, reception)["sources"]
            seen.append([source["frames_lost"] for source in sources])
        note(reception, chunk)

    monkeypatch.setattr(Reception, "_note_detections", look)
    return seen


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("two-hop", {"nodes.source-2.off_cycles": [10, 1000]}),
        ("two-hop", {"nodes.relay.off_cycles": [20, 1000]}),
        ("sync-burst", {"nodes.relay.off_cycles": [20, 1000]}),
    ],
)
def test_frames_on_their_way_are_not_lost(lost, name, settings):
    lines = []
    result = run(name, settings | {"channel.snr_db": 30}, frames=30, watch=lines.append)
    for index, source in enumerate(result.sources):
        counts = [row[index] for row in lost] + [lines[-1]["sources"][index]["frames_lost"]]
        assert counts == sorted(counts)
        assert counts[-1] == source.frames_sent - source.frames_ok
    if "nodes.source-2.off_cycles" in settings:  # A dead source is not only counted at the end.
        assert lost[-1][1] > 10


def test_a_replay_ends_at_its_result():
    lines = []
    result = sdrwsn.replay(
        ROOT / "captures" / "three-hop", {"receiver.estimator": "nlms"}, watch=lines.append
    )
    assert [(s["frames_ok"], s["frames_lost"]) for s in lines[-1]["sources"]] == [
        (s.frames_ok, s.frames_sent - s.frames_ok) for s in result.sources
    ]


@given(st.lists(st.tuples(st.sampled_from(["work", "restart", "monitor"]), st.integers(0, 9))))
def test_a_part_s_counters_carry_over_its_restarts_and_the_monitor_s(steps):
    health, boot, own, total = Health(["relay"]), 0, 0, 0
    list(health.hear("relay", {"boot": boot, "figures": {}}))
    for step, count in steps:
        if step == "restart":
            boot, own = boot + 1, 0
        elif step == "monitor":
            health = Health(["relay"], health.remember())
        own, total = own + count, total + count
        figures = {"bursts": own, "radio_faults": {"underflows": own}}
        list(health.hear("relay", {"boot": boot, "figures": figures}))
        (row,) = health.table()
        assert (row["bursts"], row["restarts"]) == (total, boot)
        assert row["radio_faults"] == {"underflows": total}
