"""The commands that work on IQ files."""

import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdrwsn._errors import InputError
from sdrwsn._text import printable_line
from sdrwsn._units import FREQUENCY, RATE
from sdrwsn.cli.common import Force, Json, print_json, quantity, reporting_errors, tell
from sdrwsn.cli.pipes import ending_on_interrupt, path_or_pipe

if TYPE_CHECKING:
    from sdrwsn.iq.excerpt import Piece
    from sdrwsn.iq.file_map import FileMap
    from sdrwsn.iq.reader import IqFile
    from sdrwsn.iq.summary import Observer

_BREAKS_SHOWN = 4

Format = Annotated[
    str | None,
    typer.Option(
        "--format",
        metavar="F",
        help="The input's sample type: cu8, cs8, cs16, cf32 or a SigMF datatype.",
    ),
]
Rate = Annotated[
    float | None,
    typer.Option(
        "--rate", metavar="HZ", parser=quantity(RATE), help="The input's sample rate, such as 2.4M."
    ),
]
Frequency = Annotated[
    float | None,
    typer.Option(
        "--frequency",
        metavar="HZ",
        parser=quantity(FREQUENCY),
        help="The input's centre frequency, such as 915MHz.",
    ),
]
Channels = Annotated[
    int | None,
    typer.Option("--channels", metavar="N", help="How many channels are interleaved in the input."),
]
ChannelOrder = Annotated[
    str,
    typer.Option(
        "--channel-order",
        metavar="ORDER",
        help="interleaved; planar, each channel whole; or iiqq, every I before every Q.",
    ),
]
SwapIq = Annotated[
    bool,
    typer.Option("--swap-iq/--no-swap-iq", show_default=False, help="The input has Q before I."),
]
Offset = Annotated[
    float | None,
    typer.Option(
        "--offset",
        metavar="HZ",
        parser=quantity(FREQUENCY),
        help="How far above the input's centre the signal lies, such as 700k or -250k.",
    ),
]
Recording = Annotated[
    str | None,
    typer.Option(
        "--recording",
        metavar="NAME",
        help="Which recording of an archive or folder, or variable of a .mat.",
    ),
]


def info(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            parser=path_or_pipe,
            help="SigMF, raw, WAV, File Meta, .sdriq, .mat, .npy or CSV; - for a pipe.",
        ),
    ],
    datatype: Format = None,
    rate: Rate = None,
    frequency: Frequency = None,
    channels: Channels = None,
    channel_order: ChannelOrder = "interleaved",
    swap_iq: SwapIq = False,
    recording: Recording = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Draw the spectrum and waterfall.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Describe an IQ file, measure its power and check its checksum."""
    from sdrwsn.diagnosis.glance import Glance
    from sdrwsn.iq.reader import open_iq
    from sdrwsn.iq.storage import warn
    from sdrwsn.iq.summary import summarise

    with reporting_errors():
        opened = open_iq(
            file,
            datatype=datatype,
            sample_rate=rate,
            frequency=frequency,
            channels=channels,
            recording=recording,
            swap_iq=swap_iq,
            channel_order=channel_order,
        )
        file_map = opened._file_map
        glance = Glance(file_map)
        with opened, ending_on_interrupt(opened):
            if plot:
                facts = _plot(file_map, opened, glance.add, plot, force)
            else:
                facts = summarise(file_map, opened, inspect=glance.add)
            facts["warnings"] = glance.warnings()
        for warning in facts["warnings"]:
            warn(f"{file_map.label}: {warning}")
        if as_json:
            print_json(facts)
        else:
            # In one write, or a reader such as `head` could leave before the last line.
            print("".join(f"{name:<13}{text}\n" for name, text in _describe(facts)), end="")


def convert(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="IN", parser=path_or_pipe, help="The recording to read; - for a pipe."
        ),
    ],
    target: Annotated[
        Path,
        typer.Argument(
            metavar="OUT",
            help="Its suffix sets the format: .sigmf-meta, .sigmf[.gz|.xz|.zip], .wav, "
            ".cu8, .cs8, .cs16, .cf32 or .raw.",
        ),
    ],
    to: Annotated[
        str | None,
        typer.Option(metavar="F", help="The output's sample type; by default the input's."),
    ] = None,
    channel: Annotated[
        list[int] | None, typer.Option(metavar="N", help="Keep this channel, from 0. Repeatable.")
    ] = None,
    start: Annotated[int, typer.Option(metavar="N", help="The first input sample to keep.")] = 0,
    count: Annotated[
        int | None, typer.Option(metavar="N", help="How many input samples to keep.")
    ] = None,
    resample: Annotated[
        float | None,
        typer.Option(metavar="HZ", parser=quantity(RATE), help="The output's sample rate."),
    ] = None,
    offset: Offset = None,
    datatype: Format = None,
    rate: Rate = None,
    frequency: Frequency = None,
    channels: Channels = None,
    channel_order: ChannelOrder = "interleaved",
    swap_iq: SwapIq = False,
    recording: Recording = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Convert any IQ file to SigMF, raw or WAV."""
    from sdrwsn.iq.convert import convert as write_excerpt
    from sdrwsn.iq.excerpt import Excerpt
    from sdrwsn.iq.reader import open_iq
    from sdrwsn.iq.summary import checksums_match

    with reporting_errors():
        opened = open_iq(
            source,
            datatype=datatype,
            sample_rate=rate,
            frequency=frequency,
            channels=channels,
            recording=recording,
            swap_iq=swap_iq,
            channel_order=channel_order,
        )
        file_map = opened._file_map
        for key in file_map.inferred_from_name:
            value = file_map.datatype.name if key == "datatype" else _hertz(getattr(file_map, key))
            tell(f"{source}: {key.replace('_', ' ')} {value}, from the file name")
        with opened, ending_on_interrupt(opened):
            excerpt = Excerpt(file_map, opened, start=start, count=count, channels=channel or ())
            if offset:
                excerpt.recentre(offset)
            if resample is not None:
                excerpt.resample(resample, _make_resampler)
            written = write_excerpt(excerpt, target, datatype=to, overwrite=force)
            # The output has a fresh checksum, which must not hide damage to the input.
            checksums_match(file_map, opened)
        if as_json:
            print_json(written)
        else:
            tell("wrote {path}: {samples} samples x {channels}, {datatype}".format(**written))


def _make_resampler(
    input_rate_hz: float, output_rate_hz: float, channels: int
) -> "Callable[[Iterable[Piece]], Iterator[Piece]]":
    from sdrwsn.blocks.resample import Resampler
    from sdrwsn.stream.block import Chain
    from sdrwsn.stream.chunk import Chunk

    chain = Chain(Resampler(input_rate_hz, output_rate_hz, channels))

    def resample(pieces: "Iterable[Piece]") -> "Iterator[Piece]":
        for chunk in chain.stream(Chunk(*piece) for piece in pieces):
            yield chunk.data, chunk.time, chunk.gap

    return resample


def _plot(
    file_map: "FileMap", file: "IqFile", inspect: "Observer", path: Path, force: bool
) -> dict[str, Any]:
    """Summarise `file`, and draw it from the same pass."""
    from sdrwsn.iq.pipes import IqPipe
    from sdrwsn.iq.staging import staged
    from sdrwsn.iq.summary import summarise
    from sdrwsn.report.spectrum import Spectrogram, save_spectrum

    if path.suffix.lower() != ".png":
        raise InputError(f"{path}: --plot writes a PNG; give a name that ends in .png")
    file.read(0)  # Refuses metadata that has no samples.
    with staged([path], file_map, overwrite=force) as folder:
        title, of_pipe = printable_line(Path(file_map.label).name), None
        if isinstance(file, IqPipe):  # Its rows cannot be laid out before its length is known.
            of_pipe, file = summarise(file_map, file, inspect=inspect), file.kept()
            title += f", first {file.samples} samples" if file.samples < of_pipe["samples"] else ""
        spectrogram = Spectrogram(file.samples, file.channels)
        facts = summarise(file_map, file, spectrogram.add, None if of_pipe else inspect)
        save_spectrum(folder / path.name, spectrogram, file, title)
    return of_pipe or facts


def _describe(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    def origin(key: str) -> str:
        return " (from the file name)" if key in facts["inferred_from_name"] else ""

    yield "container", facts["container"]
    yield "datatype", facts["datatype"] + origin("datatype")
    yield "sample rate", _hertz(facts["sample_rate"]) + origin("sample_rate")
    yield "frequency", _hertz(facts["frequency"]) + origin("frequency")
    yield "channels", str(facts["channels"])
    duration = f" ({facts['seconds']:.6g} s)" if facts["seconds"] else ""
    yield "samples", f"{facts['samples'] or 'none'}{duration}"
    if (power := facts["mean_power"]) is not None:
        level = f" ({10 * math.log10(power):.1f} dBFS)" if power else ""
        yield "mean power", f"{power:.6g}{level}"
        yield "peak", f"{facts['peak']:.6g}"
    gaps = [f"{gap['lost'] or 'some'} lost at sample {gap['at']}" for gap in facts["gaps"]]
    retunes = [
        f"to {_hertz(step['frequency'])} at sample {step['at']}" for step in facts["retunes"]
    ]
    for name, events in (("gaps", gaps), ("retunes", retunes)):
        if events:
            more = ", ..." if len(events) > _BREAKS_SHOWN else ""
            yield name, f"{len(events)}: {', '.join(events[:_BREAKS_SHOWN])}{more}"
    if facts["annotations"]:
        yield "annotations", str(facts["annotations"])
    if facts["sha512_ok"] is not None:
        yield "sha512", "matches" if facts["sha512_ok"] else "DOES NOT MATCH"


def _hertz(value: float | None) -> str:
    if value is None:
        return "unknown"
    for scale, unit in ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz")):
        if abs(value) >= scale:
            return f"{value / scale:.12g} {unit}"
    return f"{value:.12g} Hz"
