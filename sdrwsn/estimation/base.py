"""What all channel estimators share."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from sdrwsn._checks import check_count
from sdrwsn._errors import InputError
from sdrwsn._types import Array

_MAX_SIZE = 1024


class Estimator(ABC):
    """Estimates the (num_outputs, num_inputs) matrix H in received = H sent + noise.

    `dtype` is the working precision, complex128 or complex64; input is converted to it.
    """

    def __init__(self, num_outputs: int, num_inputs: int, dtype: DTypeLike) -> None:
        self.num_outputs = check_count("num_outputs", num_outputs, 1, _MAX_SIZE)
        self.num_inputs = check_count("num_inputs", num_inputs, 1, _MAX_SIZE)
        self.dtype = np.dtype(dtype)
        if self.dtype not in (np.complex64, np.complex128):
            raise InputError(f"dtype must be complex64 or complex128, not {self.dtype}")
        self.reset()

    @property
    @abstractmethod
    def channel(self) -> Array:
        """A copy of the estimate, of shape (num_outputs, num_inputs)."""

    @property
    def update_rate(self) -> float:
        """The share of the symbols offered since the last reset that changed the estimate."""
        return self.num_updates / max(self.num_symbols, 1)

    def update(self, sent: ArrayLike, received: ArrayLike) -> Array:
        """Offer n symbols, of shapes (n, num_inputs) and (n, num_outputs). State carries over.

        Returns n booleans: which symbols updated the estimate. Bad input changes nothing.
        """
        inputs = self._rows("sent", sent, self.num_inputs)
        outputs = self._rows("received", received, self.num_outputs)
        if len(inputs) != len(outputs):
            raise InputError(f"sent has {len(inputs)} symbols, but received has {len(outputs)}")
        updated = self._update_if_finite(inputs, outputs)
        self.num_symbols += len(updated)
        self.num_updates += int(np.count_nonzero(updated))
        return updated

    def reset(self) -> None:
        """Start again from a zero estimate."""
        self.num_symbols = 0
        self.num_updates = 0

    @abstractmethod
    def _update(self, sent: Array, received: Array) -> Array: ...

    def _update_if_finite(self, sent: Array, received: Array) -> Array:
        for name, rows in (("sent", sent), ("received", received)):
            if not np.isfinite(rows.view(rows.real.dtype)).all():
                row = int(np.flatnonzero(~np.isfinite(rows).all(axis=1))[0])
                raise InputError(f"{name} holds NaN or infinity in row {row}")
        return self._update(sent, received)

    def _rows(self, name: str, values: ArrayLike, width: int) -> Array:
        with np.errstate(over="ignore"):
            rows = np.require(values, self.dtype, ["C", "A", "W", "E"])
        if rows.shape == (width,) or (rows.ndim == 1 and width == 1):
            rows = rows.reshape(-1, width)
        if rows.ndim != 2 or rows.shape[1] != width:
            raise InputError(f"{name} must have shape (n, {width}), not {rows.shape}")
        return rows

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.num_outputs}x{self.num_inputs} {self.dtype}, "
            f"{self.num_symbols} symbols, update rate {self.update_rate:.3f}>"
        )
