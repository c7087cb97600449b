"""What a soak has seen, and whether it adds up."""

import itertools
import json
import math
import statistics
from typing import NamedTuple

# The emulator's last word and the detector's are not of one moment, and frames are on their way.
SLACK_SECONDS = 2
# A backlog after a pause may leave the heap larger, once.
MEMORY_GROWTH = 0.05


class Sample(NamedTuple):
    time: float
    memory: dict
    """Resident bytes, by a process's name and id."""
    disk: dict
    """Bytes, by host."""


class Books:
    def __init__(self, derived, budget_bytes):
        self._derived, self._budget_bytes = derived, budget_bytes
        self._lines = {}
        self.samples = []
        self.steady_from = math.inf
        """From this time on, no part is meant to restart."""

    def add_metrics(self, content):
        """Files rotate, so they are read again and again."""
        for line in content.splitlines(keepends=True):
            if line.endswith(b"\n") and line not in self._lines:
                self._lines[line] = json.loads(line)

    @property
    def lines(self):
        return sorted(self._lines.values(), key=lambda line: line["time"])

    def summary(self):
        if self.lines:
            end, minutes = self.lines[-1], (self.lines[-1]["time"] - self.lines[0]["time"]) / 60
            yield (
                "In {:.1f} minutes, {frames_ok} frames were delivered and {frames_lost} lost, from "
                "frame {first_sequence} on; {corrupt_payloads} were corrupt. By the emulator's "
                "clock, {} had been sent."
            ).format(minutes, self._frames_sent(), **end["sources"][0])
        for name, (before, after) in self._memory().items():
            yield f"Memory of {name}: {before / 1e6:.1f} MB, then {after / 1e6:.1f} MB"
        for host, growth in self._disk_growth().items():
            yield f"Disk of {host}: at most {growth / 1e6:.2f} MB more than at the start"

    def problems(self):
        yield from self._frame_problems() if self.lines else ["there are no metrics"]
        memory = self._memory()
        for part in [*self._derived.topology.transmitters, "emulator", "detector"]:
            if part not in memory:
                yield f"{part} did not last through the second half, so its memory is not known"
        for name, (before, after) in memory.items():
            if after > before * (1 + MEMORY_GROWTH):
                yield f"the memory of {name} grew by {after / before - 1:.0%}"
        for host, growth in self._disk_growth().items():
            if growth > self._budget_bytes:
                yield f"the disk of {host} grew by {growth} bytes, which is over its budget"

    def _frame_problems(self):
        lines = self.lines
        for before, now in itertools.pairwise(lines):
            old, new = before["sources"][0], now["sources"][0]
            for key in ("frames_ok", "frames_lost"):
                if new[key] < old[key]:
                    yield f"{key} fell from {old[key]} to {new[key]}"
            listed = sum(last - first + 1 for first, last in new["newly_lost"])
            passed = new["next_sequence"] - max(old["next_sequence"], new["first_sequence"])
            unexplained = max(passed, 0) - (new["frames_ok"] - old["frames_ok"]) - listed
            # What a killed detector had yet to write is counted, but no longer listed.
            if unexplained < 0 or (unexplained and "detector has restarted" not in now["events"]):
                yield f"{unexplained} frames before {new['next_sequence']} are not accounted for"
        if any(line["sources"][0]["corrupt_payloads"] for line in lines):
            yield "a corrupt payload was delivered"
        end, flowgraph = lines[-1]["sources"][0], self._derived.flowgraph
        counted = end["first_sequence"] + end["frames_ok"] + end["frames_lost"]
        slack = SLACK_SECONDS * flowgraph.radio.sample_rate_hz / flowgraph.layout.cycle_samples
        if counted < end["next_sequence"] or abs(counted - self._frames_sent()) > slack:
            yield f"{counted} frames are counted, and {self._frames_sent()} were sent"

    def _frames_sent(self):
        nodes = [node for line in self.lines for node in line.get("nodes", ())]
        samples = max(node.get("samples", 0) for node in nodes if node["name"] == "emulator")
        return samples // self._derived.flowgraph.layout.cycle_samples - self._derived.first_cycle

    def _memory(self):
        """For each process that lasted: its median in the first and last third of that time."""
        steady = [sample.memory for sample in self.samples if sample.time > self.steady_from]
        if not (third := len(steady) // 3):
            return {}
        return {
            key[0]: [
                statistics.median(sizes[key] for sizes in part if key in sizes)
                for part in (steady[:third], steady[-third:])
            ]
            for key in sorted(steady[0].keys() & steady[-1].keys())
        }

    def _disk_growth(self):
        first = self.samples[0].disk if self.samples else {}
        return {host: max(s.disk[host] for s in self.samples) - first[host] for host in first}
