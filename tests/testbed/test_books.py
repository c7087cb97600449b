"""The soak's checks must be able to fail."""

import json

import pytest
from testbed.books import Books, Sample

import sdrwsn
from sdrwsn.config.flowgraph import Derived


def problems(*, leak=0, litter=0, air_frames=1000, restart=False, **last_counts):
    """A run that delivers 90 of each 100 frames, but for what is passed."""
    derived = Derived(sdrwsn.load_flowgraph("direct", {"radio.sample_rate_hz": 1e4}))
    books = Books(derived, budget_bytes=1000)
    books.steady_from = 0
    samples = (air_frames + derived.first_cycle) * derived.flowgraph.layout.cycle_samples
    for n in range(1, 11):
        counts = {"first_sequence": 0, "next_sequence": 100 * n, "corrupt_payloads": 0}
        counts |= {"frames_ok": 90 * n, "frames_lost": 10 * n}
        counts |= {"newly_lost": [[100 * n - 20, 100 * n - 11]]} | (last_counts if n == 10 else {})
        nodes = [{"name": "emulator", "samples": samples * n // 10}]
        line = {"time": n, "events": [], "sources": [counts], "nodes": nodes}
        books.add_metrics(json.dumps(line).encode() + b'\n{"half": ')
        memory = {(name, 1): 1000 + leak * n for name in ("source-1", "emulator")}
        memory["detector", n if restart else 1] = 1000
        books.samples.append(Sample(n, memory, {"south": litter * n}))
    return "\n".join(books.problems())


def test_sound_books_balance():
    assert not problems()


@pytest.mark.parametrize(
    ("flaw", "message"),
    [
        ({"corrupt_payloads": 1}, "corrupt payload"),
        ({"frames_ok": 899}, "1 frames before 1000 are not accounted for"),
        ({"frames_lost": 99}, "999 frames are counted"),
        ({"frames_lost": 89}, "frames_lost fell"),
        ({"air_frames": 1020}, "1020 were sent"),
        ({"leak": 10}, "the memory of emulator grew"),
        ({"restart": True}, "detector did not last"),
        ({"litter": 200}, "over its budget"),
    ],
)
def test_each_flaw_is_found(flaw, message):
    assert message in problems(**flaw)
