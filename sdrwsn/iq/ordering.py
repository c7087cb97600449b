"""Recordings whose values do not lie in the usual order, I0 Q0 I1 Q1."""

from dataclasses import replace

from sdrwsn._errors import InputError
from sdrwsn.iq.file_map import FileMap

CHANNEL_ORDERS = "interleaved", "planar", "iiqq"


def reordered(file_map: FileMap, swap_iq: bool, channel_order: str) -> FileMap:
    """`file_map`, for a file in that order. The arguments are those of `open_iq`."""
    if channel_order not in CHANNEL_ORDERS:
        raise InputError(
            f"the channel order must be interleaved, planar or iiqq, not {channel_order!r}"
        )
    if channel_order == "interleaved" and not swap_iq:
        return file_map
    label, datasets = file_map.label, file_map.datasets
    if not file_map.datatype.is_complex and (swap_iq or channel_order == "iiqq"):
        raise InputError(f"{label}: its samples are real, so there is no Q to move")
    if channel_order == "planar":
        if len(datasets) != 1 or len(datasets[0].run_bytes) != 1:
            raise InputError(f"{label}: is stored in several pieces, so it cannot be planar")
        (whole,), plane_bytes = datasets, file_map.samples * file_map.datatype.sample_bytes
        datasets = tuple(
            replace(whole, channels=1, run_bytes=(whole.run_bytes[0] + channel * plane_bytes,))
            for channel in range(whole.channels)
        )
    orders = (replace(each, swap_iq=swap_iq, iiqq=channel_order == "iiqq") for each in datasets)
    return replace(file_map, datasets=tuple(orders), channel_order=channel_order)
