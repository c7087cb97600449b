"""Whether a replay is as good as the run that was recorded."""

from collections.abc import Iterator

from sdrwsn._errors import InputError
from sdrwsn.capture.format import Expected
from sdrwsn.iq.datatypes import parse_datatype
from sdrwsn.iq.reader import IqFile
from sdrwsn.iq.sigmf_fields import DATASET_BYTES_KEY, UNFINISHED_KEY
from sdrwsn.scoring.result import Result


def damage(file: IqFile) -> Iterator[str]:
    fields = file.metadata.get("global", {})
    if fields.get(UNFINISHED_KEY):
        yield "the capture is unfinished: its recorder was killed or ran out of disk"
        return
    if isinstance(recorded_bytes := fields.get(DATASET_BYTES_KEY), int):
        recorded = recorded_bytes // (parse_datatype(file.datatype).sample_bytes * file.channels)
        if file.samples < recorded:
            yield f"the capture is cut off: it holds {file.samples} of its {recorded} samples"
            return
    try:
        file.verify()
    except InputError as error:
        yield str(error)


def regressions(result: Result, expected: Expected, tolerance: float) -> Iterator[str]:
    """Totals may be worse by the fraction `tolerance`. Better is never a failure."""
    if result.frames_ok < expected.frames_ok * (1 - tolerance):
        worse = [
            f"{now.name} {now.frames_ok} of {then.frames_ok}"
            for now, then in zip(result.sources, expected.sources, strict=False)
            if now.frames_ok < then.frames_ok
        ]
        yield (
            f"{result.frames_ok} frames were delivered, where {expected.frames_ok} were when "
            f"recorded ({', '.join(worse)})"
        )
    if expected.bit_errors is None:
        pass
    elif result.bit_errors is None:
        yield "bit errors cannot be counted, since what was sent is not known"
    elif result.bit_errors > expected.bit_errors * (1 + tolerance):
        yield f"{result.bit_errors} bit errors, against {expected.bit_errors} when recorded"
    for now, then in zip(result.sources, expected.sources, strict=False):
        # Otherwise another choice of frames may have got through, which is no fault.
        all_delivered = now.frames_ok == then.frames_ok == now.frames_sent
        if all_delivered and now.payload_sha256 != then.payload_sha256:
            yield f"the payload of {now.name} differs from the one recorded"
