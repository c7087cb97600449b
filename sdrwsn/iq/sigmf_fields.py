"""SigMF's names, this project's extension to them, and checked access to their values."""

from collections.abc import Sequence
from typing import Any

from sdrwsn._checks import check_count, check_number
from sdrwsn._errors import InputError
from sdrwsn.iq.file_map import MAX_HZ

META_SUFFIX, DATA_SUFFIX, COLLECTION_SUFFIX = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
MAX_INDEX = 2**63 - 1

EXTENSION = {"name": "sdrwsn", "version": "1.0.0", "optional": True}
GAP_KEY = "sdrwsn:gap"
UNFINISHED_KEY = "sdrwsn:unfinished"
# Tells a dataset that was cut between two samples from a whole one, without hashing it.
DATASET_BYTES_KEY = "sdrwsn:dataset_bytes"
# These hold only for the whole of a run, from its first sample and with all its antennas.
RUN_KEY, EXPECTED_KEY = "sdrwsn:run", "sdrwsn:expected"

# The global fields that describe one particular dataset file, and so cannot pass to another.
DATASET_KEYS = frozenset(
    {
        "core:collection",
        "core:dataset",
        "core:datatype",
        "core:metadata_only",
        "core:num_channels",
        "core:offset",
        "core:sample_rate",
        "core:sha512",
        "core:trailing_bytes",
        "core:version",
        UNFINISHED_KEY,
        DATASET_BYTES_KEY,
    }
)


def base_name(name: str) -> str:
    """`name` without the suffix of either half of a SigMF pair."""
    return name.rpartition(".")[0] if name.endswith((META_SUFFIX, DATA_SUFFIX)) else name


class Fields:
    """One JSON object of the file `label`. A null counts as absent."""

    def __init__(self, label: str, section: str, values: object) -> None:
        if not isinstance(values, dict):
            raise InputError(f"{label}: {section} must be a JSON object; repair the metadata")
        self.label, self._section = label, section
        self.values: dict[str, Any] = values

    def index(self, key: str, low: int = 0, high: int = MAX_INDEX) -> int | None:
        value = self.values.get(key)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        return None if value is None else check_count(self._name(key), value, low, high)

    def hertz(self, key: str, *, positive: bool = False) -> float | None:
        value = self.values.get(key)
        if value is None:
            return None
        if isinstance(value, int) and abs(value) > MAX_INDEX:
            value = float("inf")  # float() overflows on the longest integers.
        low = 0 if positive else -MAX_HZ
        return check_number(self._name(key), value, low, MAX_HZ, above=positive)

    def text(self, key: str) -> str | None:
        value = self.values.get(key)
        if value is not None and not isinstance(value, str):
            raise InputError(f"{self._name(key)} must be text, not {value!r}")
        return value

    def items(self, key: str) -> Sequence[Any]:
        value = self.values.get(key)
        if value is not None and (isinstance(value, str) or not isinstance(value, Sequence)):
            raise InputError(f"{self._name(key)} must be a JSON array; repair the metadata")
        return value or ()

    def _name(self, key: str) -> str:
        return f"{self.label}: {key} in {self._section}"
