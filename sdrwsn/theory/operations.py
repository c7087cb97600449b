"""What the recursive estimators cost in arithmetic."""

from typing import NamedTuple

from sdrwsn._checks import check_count, check_number
from sdrwsn._errors import InputError
from sdrwsn.theory.updates import MAX_SIZE

COUNTED_ESTIMATORS = ("nlms", "sm-nlms", "rls", "beacon")


class OperationCounts(NamedTuple):
    """Mean operations per symbol. An operation on complex numbers counts as one."""

    multiplications: float
    additions: float
    divisions: float


def operation_counts(
    estimator: str, num_outputs: int, num_inputs: int, update_probability: float = 1.0
) -> OperationCounts:
    """The paper's Table II, for `estimator` "nlms", "sm-nlms", "rls" or "beacon".

    The multiplications for an M x N channel, with m = min(M, N) and P = `update_probability`:

        nlms     2MN + N + m        sm-nlms  MN + M + P (MN + N + m)
        rls      4N^2 + 2MN + N     beacon   N^2 + MN + M + N + P (2N^2 + MN + N + m)

    NLMS and RLS update on every symbol, whatever P is.

    >>> operation_counts("sm-nlms", num_outputs=9, num_inputs=10, update_probability=0.5)
    OperationCounts(multiplications=153.5, additions=148.0, divisions=2.0)
    """
    m = check_count("num_outputs", num_outputs, 1, MAX_SIZE)
    n = check_count("num_inputs", num_inputs, 1, MAX_SIZE)
    p = check_number("update_probability", update_probability, 0, 1)
    table = {
        "nlms": (2 * m * n + n + min(m, n), 2 * m * n + n - 1, 1),
        "sm-nlms": (m * n + m + p * (m * n + n + min(m, n)), m * n + m - 1 + p * (m * n + n), 2),
        "rls": (4 * n * n + 2 * m * n + n, 3 * n * n + 2 * m * n - n, 2),
        "beacon": (
            n * n + m * n + m + n + p * (2 * n * n + m * n + n + min(m, n)),
            n * n + m * n + m - 2 + p * (2 * n * n + m * n - n + 2),
            2,
        ),
    }
    if not isinstance(estimator, str) or estimator not in table:
        raise InputError(f"estimator must be one of {', '.join(table)}, not {estimator!r}")
    return OperationCounts(*map(float, table[estimator]))
