"""A result as tables for the terminal."""

from collections.abc import Iterator
from itertools import groupby

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from sdrwsn._text import printable
from sdrwsn.scoring.result import FileResult, LinkResult, MessageResult, Result, SourceResult

_RANGES_SHOWN = 8
_WEAK_LINK_DB = 10.0  # Under a tenth of its group's best, a sender adds little.
_FIGURES = (
    ("Frame errors", "fer", ".3g", 1, ""),
    ("Outage", "outage", ".3g", 1, ""),
    ("Goodput", "goodput_bps", ".1f", 1e-3, " kbit/s"),
    ("Energy", "energy_per_bit", ".3g", 1, " symbol energies per delivered bit"),
    ("NMSE", "nmse", ".2e", 1, ""),
    ("Update rate", "update_rate", ".4f", 1, ""),
    ("Operations", "operations_per_symbol", ".1f", 1, " per symbol"),
)


def summary(result: Result) -> RenderableType:
    # Text, not markup: names and paths come from the user.
    speed = result.air_seconds / max(result.wall_seconds, 1e-9)
    lines = [
        *_figures_of_merit(result),
        f"Speed        {result.air_seconds:.2f} s of air in {result.wall_seconds:.2f} s "
        f"({speed:.2f} times real time)",
        f"Payload      sha256 {result.payload_sha256[:16]}",
        *_notes(result),
    ]
    seed = "" if result.seed is None else f", seed {result.seed}"
    title = Text(printable(f"{result.flowgraph}{seed}"), style="bold")
    notes = (Text(printable(line), overflow="fold") for line in lines)
    return Group(title, _sources(result), _links(result.links), *notes)


def _figures_of_merit(result: Result) -> Iterator[str]:
    for label, name, spec, scale, unit in _FIGURES:
        value, low, high = (getattr(result, name + end) for end in ("", "_low", "_high"))
        value, low, high = (_shown(x and x * scale, spec) for x in (value, low, high))
        interval = f" (95%: {low} to {high})" if "-" not in (low, high) and low != high else ""
        yield f"{label:<13}{value}{'' if value == '-' else unit}{interval}"


def _table(first: str, *others: str) -> Table:
    table = Table(first, box=box.SIMPLE, pad_edge=False)
    for heading in others:
        table.add_column(heading, justify="right")
    return table


def _sources(result: Result) -> Table:
    table = _table("Source", "Sent", "Detected", "Delivered", "BER", "SINR dB", "Offset Hz")

    def counts(row: Result | SourceResult) -> list[str]:
        share = f" ({row.frames_ok / row.frames_sent:.1%})" if row.frames_sent else ""
        ber = "0" if row.ber == 0 else _shown(row.ber, ".2e")
        return [
            _shown(row.frames_sent, "d"),
            str(row.frames_detected),
            f"{row.frames_ok}{share}",
            ber,
        ]

    for source in result.sources:
        quality = _fixed(source.sinr_db, 1), _fixed(source.cfo_hz, 0)
        table.add_row(source.name, *counts(source), *quality)
    if len(result.sources) > 1:
        table.add_row("all", *counts(result), style="bold")
    return table


def _links(links: list[LinkResult]) -> Table:
    rows = {sender: list(row) for sender, row in groupby(links, lambda link: link.sender)}
    antennas = [link.listener for link in next(iter(rows.values()))]
    table = _table("Link SNR (gain), dB", *antennas, "")
    best = {
        sender: max((link.snr_db for link in row if link.snr_db is not None), default=None)
        for sender, row in rows.items()
    }
    for sender, row in rows.items():
        group = sender.rpartition("-")[0]
        peers = [
            snr for name, snr in best.items() if name.startswith(f"{group}-") and snr is not None
        ]
        if (own := best[sender]) is None:
            verdict = "not heard"
        else:
            verdict = "weak" if own < max(peers) - _WEAK_LINK_DB else ""
        cells = [
            "-"
            if link.snr_db is None
            else f"{_fixed(link.snr_db, 1)} ({_fixed(link.gain_db, 1, '+')})"
            for link in row
        ]
        table.add_row(sender, *cells, verdict, style="yellow" if verdict else None)
    return table


def _notes(result: Result) -> Iterator[str]:
    if keys := [f"{key} = {value:.4g}" for key, value in result.resolved.items()]:
        yield f"Automatic    {', '.join(keys)}"
    if result.tx_power_db:
        yield f"Power        {_powers(result)}"
    yield from _decoding(result)
    losses = [("destination", result.gaps, result.lost_samples)]
    for name, gaps, lost in losses + [(n.name, n.gaps, n.lost_samples) for n in result.nodes]:
        if gaps:
            length = f"{lost} samples" if lost else "length unknown"
            yield f"Lost samples {name}: {gaps} gap(s), {length}"
    for tone in result.tones:
        yield (
            f"Tone         {tone.listener}: removed at {_fixed(tone.offset_hz, 0, '+')} Hz for "
            f"{tone.seconds:.2f} s, {_fixed(tone.level_dbfs, 1)} dBFS "
            f"({_fixed(tone.relative_db, 1, '+')} dB against the rest)"
        )
    locks = [node.lock_cycle for node in result.nodes if node.lock_cycle is not None]
    if locks:
        yield f"Beacon       {len(locks)} node(s) locked, the last in its cycle {max(locks)}"
    advances = [node.advance_samples for node in result.nodes if node.advance_samples]
    if advances:
        least, most = f"{min(advances):.1f}", f"{max(advances):.1f}"
        span = least if least == most else f"{least} to {most}"
        yield f"Latency      {len(advances)} node(s) send {span} samples early"
    for node in result.nodes:
        if node.late_bursts:
            yield f"Late         {node.name}: {node.late_bursts} burst(s)"
        if node.least_spare_s is not None and node.mean_spare_s is not None:
            yield (
                f"Spare time   {node.name}: {1000 * node.mean_spare_s:.1f} ms on average, "
                f"{1000 * node.least_spare_s:.1f} ms at least"
            )
        if not node.bursts and not node.frames_damaged and not node.name.startswith("destination"):
            yield f"Silent       {node.name} sent nothing: it heard nothing to follow or forward"
    for name, faults in [
        ("destination", result.radio_faults),
        *((n.name, n.radio_faults) for n in result.nodes),
    ]:
        if faults:
            counts = (f"{count} {kind.replace('_', ' ')}" for kind, count in faults.items())
            yield f"Radio        {name}: {', '.join(counts)}"
    for name, count in result.lost_in_transit.items():
        yield f"Network      {name}: {count} message(s) lost on the way"
    with_repair = any(source.file and source.file.coded for source in result.sources)
    for source in result.sources:
        if source.messages:
            yield f"Messages     {source.name}: {_messages(source, source.messages)}"
        if source.output:
            aside = " (no file, so no repair)" if with_repair and not source.file else ""
            yield f"Received     {source.name}{aside} in {source.output}: {_missing(source)}"
        if source.file and (source.file.coded or not source.file.whole):
            yield f"File         {source.name}: {file_verdict(source.file)}"


def _decoding(result: Result) -> Iterator[str]:
    """A replay, or a receiver on a host of its own, knows only what it heard."""
    nodes = {node.name: node for node in result.nodes}
    for name, heard in result.frames_heard_from.items():
        if node := nodes.get(name):
            yield (
                f"Decoding     {name} forwarded {node.frames_forwarded} frame(s), "
                f"{node.frames_damaged} failed its CRC; {heard} heard"
            )
        else:
            yield f"Decoding     {name} was heard to forward {heard} frame(s)"


def _powers(result: Result) -> str:
    """Neighbours of equal power are given together."""
    parts = []
    for power, run in groupby(result.tx_power_db.items(), lambda item: _fixed(item[1], 1, "+")):
        first, *others = (name for name, _ in run)
        parts.append(
            f"{first} to {others[-1]} {power} dB each" if others else f"{first} {power} dB"
        )
    total = result.total_power_db
    return ", ".join(parts) + ("" if total is None else f"; {_fixed(total, 1, '+')} dB in all")


def file_verdict(file: FileResult) -> str:
    if file.whole and not file.coded:
        return "whole"
    if file.whole:
        return f"whole, {file.length_bytes} bytes, {file.frames_repaired} frame(s) repaired"
    if file.suggested_repair:
        return f"DAMAGED: {file.problem}; send it with --repair {file.suggested_repair:g}"
    return f"DAMAGED: {file.problem}"


def _messages(source: SourceResult, figures: MessageResult) -> str:
    text = f"{figures.delivered} of {figures.sent} delivered, {figures.lost} lost"
    if figures.dropped:
        text += f" ({figures.dropped} dropped: too long, or a queue was full)"
    if figures.latency_mean_s is not None and figures.latency_max_s is not None:
        mean_ms, max_ms = 1000 * figures.latency_mean_s, 1000 * figures.latency_max_s
        return f"{text}; latency {mean_ms:.0f} ms, at most {max_ms:.0f} ms"
    if not source.frames_ok:
        return f"{text}; none of its frames arrived intact"
    if figures.lost > figures.dropped:
        return f"{text}; a message is lost if any of its frames is"
    return text if figures.sent else f"{text}; it had nothing to send"


def _missing(source: SourceResult) -> str:
    ranges = source.missing_frames
    if not ranges:
        return "complete" if source.file is None or source.file.whole else "DAMAGED"
    shown = [
        f"{low} to the end" if high is None else str(low) if low == high else f"{low}-{high}"
        for low, high in ranges[:_RANGES_SHOWN]
    ]
    more = ", ... (--json lists all)" if len(ranges) > _RANGES_SHOWN else ""
    count = sum((high or low) - low + 1 for low, high in ranges)
    at_least = "at least " if ranges[-1][1] is None else ""
    return f"INCOMPLETE, {at_least}{count} frame(s) missing: {', '.join(shown)}{more}"


def _shown(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def _fixed(value: float | None, decimals: int, sign: str = "") -> str:
    """Never -0.0, which adding zero mends. Python 3.10 has no `z` format for that."""
    return "-" if value is None else f"{round(value, decimals) + 0.0:{sign}.{decimals}f}"
