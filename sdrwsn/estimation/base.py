"""The estimator's role, and what the built-in estimators share."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from sdrwsn._checks import check_count
from sdrwsn._errors import InputError
from sdrwsn._types import Array

_MAX_SIZE = 1024


class Smoothed(NamedTuple):
    """What `Estimator.smooth` gives, with a row for each symbol after the known ones."""

    channels: Array
    """(n, num_outputs, num_inputs)."""
    updated: Array
    """Which symbols had a say in the channels."""


class Estimator(ABC):
    """The role of `receiver.estimator`: H in received = H sent + noise, as the symbols come.

    H is `channel`, of shape (num_outputs, num_inputs). Further arguments of the class are the
    flowgraph's `estimator_options`. Any class with `channel`, `reset` and `update` will do; the
    other members are optional.

    >>> class Lms(Estimator):
    ...     def update(self, sent, received):
    ...         for s, r in zip(sent, received):
    ...             self.channel = self.channel + 0.5 * np.outer(r - self.channel @ s, s.conj())
    >>> lms = Lms(num_outputs=1, num_inputs=1)
    >>> lms.update(np.ones((2, 1)), np.full((2, 1), 4.0))
    >>> lms.channel
    array([[3.+0.j]])
    """

    channel: Array
    bound: float | None = None
    """For a set-membership estimator, the norm of the error beyond which it next updates."""
    whitener: Array | None = None
    """For one that follows the noise, a square matrix that makes the present noise white, with unit
    variance. The detector gets `channel` and `received` times it; `bound` is without it."""
    needs_every_symbol: bool = False
    """One with a `bound` is spared doubtful decisions, unless it counts symbols to keep time."""

    def __init__(self, num_outputs: int, num_inputs: int) -> None:
        self.num_outputs, self.num_inputs = num_outputs, num_inputs
        self.channel = np.zeros((num_outputs, num_inputs), complex)

    def reset(self, channel: Array) -> None:
        """A frame begins, and `channel` is the first guess.

        If this also takes `covariance`, it is given that of each row's error, (sum s s^H)^-1.
        """
        self.channel = channel

    @abstractmethod
    def update(self, sent: Array, received: Array) -> Array | None:
        """Take n symbols, of shapes (n, num_inputs) and (n, num_outputs).

        Returns n booleans that say which of them changed the estimate, or None for all.
        """

    def acquire(self, sent: Array, received: Array) -> None:  # noqa: B027
        """After `reset` to a fit, take the frame's known symbols themselves, shaped as in `update`.

        They end where the data begins. A fit cannot show how the channel moved during them.
        """

    def smooth(self, sent: Array, received: Array, num_known: int) -> Smoothed | None:
        """For `passes = 2`: the channel in hindsight, from known symbols and then decided ones.

        The data is detected again with it. With None, the frame is refitted and tracked again.
        """
        return None


class CheckedEstimator(Estimator):
    """What the built-in estimators share: they check their input, and count their updates.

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
    def channel(self) -> Array:  # type: ignore[override]
        """A copy of the estimate, of shape (num_outputs, num_inputs)."""

    @property
    def update_rate(self) -> float:
        """The share of the symbols offered since the last reset that changed the estimate."""
        return self.num_updates / max(self.num_symbols, 1)

    def update(self, sent: ArrayLike, received: ArrayLike) -> Array:
        """Offer n symbols, of shapes (n, num_inputs) and (n, num_outputs). State carries over.

        Returns n booleans: which symbols updated the estimate. Bad input changes nothing.
        """
        updated = self._update_if_finite(*self._pair(sent, received))
        self.num_symbols += len(updated)
        self.num_updates += int(np.count_nonzero(updated))
        return updated

    def reset(self, channel: ArrayLike | None = None, covariance: ArrayLike | None = None) -> None:
        """Start again, from `channel` or from zero.

        `covariance`, of shape (num_inputs, num_inputs), is (sum s s^H)^-1 over the symbols that
        `channel` was fitted to. It says how much the guess should weigh against what follows.
        """
        guess = self._matrix("channel", channel, self.num_outputs)
        self._start(guess, self._matrix("covariance", covariance, self.num_inputs))
        self.num_symbols = self.num_updates = 0

    @abstractmethod
    def _start(self, channel: Array | None, covariance: Array | None) -> None: ...

    @abstractmethod
    def _update(self, sent: Array, received: Array) -> Array: ...

    def _matrix(self, name: str, values: ArrayLike | None, height: int) -> Array | None:
        if values is None:
            return None
        matrix, shape = np.array(values, self.dtype, order="C"), (height, self.num_inputs)
        if matrix.shape != shape or not np.isfinite(matrix).all():
            raise InputError(
                f"{name} must be finite and of shape {shape}; its shape is {matrix.shape}"
            )
        return matrix

    def _update_if_finite(self, sent: Array, received: Array) -> Array:
        for name, rows in (("sent", sent), ("received", received)):
            if not np.isfinite(rows.view(rows.real.dtype)).all():
                row = int(np.flatnonzero(~np.isfinite(rows).all(axis=1))[0])
                raise InputError(f"{name} holds NaN or infinity in row {row}")
        return self._update(sent, received)

    @np.errstate(over="ignore")
    def _pair(self, sent: ArrayLike, received: ArrayLike) -> tuple[Array, Array]:
        inputs = self._rows("sent", sent, self.num_inputs)
        outputs = self._rows("received", received, self.num_outputs)
        if len(inputs) != len(outputs):
            raise InputError(f"sent has {len(inputs)} symbols, but received has {len(outputs)}")
        return inputs, outputs

    def _rows(self, name: str, values: ArrayLike, width: int) -> Array:
        rows = np.asarray(values, self.dtype, order="C")
        if not rows.flags.carray:  # Numba would compile again for read-only or unaligned rows.
            rows = rows.copy()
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
