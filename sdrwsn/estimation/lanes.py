"""Writing LLVM for rows of complex numbers: the means by which `vectors` is fast."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils

_PER_VECTOR = 4
# Three vectors give a product six independent sums, which hides the multipliers' latency.
TILE = 3 * _PER_VECTOR

_INDEX = ir.IntType(64)
# An instruction with no flag would be given the kernel's, which let it be reordered and fused.
_AS_WRITTEN = ("nsz",)


class Operand(NamedTuple):
    data: Any
    shape: list[Any]


class Lanes:
    """Emits instructions on vectors of `count` complex numbers, real and imaginary in turn."""

    def __init__(self, builder: Any, real: Any, count: int) -> None:
        self.builder, self._real, self._size = builder, real, 2 * count
        self._type = ir.VectorType(real, self._size)
        self._name = f"v{self._size}{real.intrinsic_name}"
        self._alignment = 4 if real == ir.FloatType() else 8
        self.zero = self.pairs(0, 0)

    def pairs(self, real: float, imag: float) -> Any:
        return self._type([float(real), float(imag)] * (self._size // 2))

    def load(self, array: Operand, row: Any, column: Any) -> Any:
        return self.builder.load(self._pointer(array, row, column), align=self._alignment)

    def load_within(self, array: Operand, row: Any, column: Any) -> Any:
        """As `load`, with zeros for what lies beyond the row's end; that is never read."""
        builder, word = self.builder, ir.IntType(32)
        left = self._spread(builder.trunc(builder.sub(array.shape[-1], column), word))
        mask = builder.icmp_signed("<", left.type([n // 2 for n in range(self._size)]), left)
        arguments = self._pointer(array, row, column), word(self._alignment), mask, self.zero
        return self._call(f"llvm.masked.load.{self._name}.p0", *arguments)

    def store(self, value: Any, array: Operand, row: Any, column: Any) -> None:
        self.builder.store(value, self._pointer(array, row, column), align=self._alignment)

    def parts(self, array: Operand, row: Any, column: Any) -> list[Any]:
        """One number's real part in every lane, and its imaginary part likewise."""
        builder = self.builder
        first = builder.bitcast(self._pointer(array, row, column), self._real.as_pointer())
        return [self._spread(builder.load(builder.gep(first, [_INDEX(n)]))) for n in (0, 1)]

    def everywhere(self, double: Any) -> Any:
        return self._spread(self.builder.fptrunc(double, self._real))

    def swap(self, value: Any) -> Any:
        return self._shuffle(value, [n ^ 1 for n in range(self._size)])

    def times_j(self, value: Any, sign: int = 1) -> Any:
        return self.multiply(self.swap(value), self.pairs(-sign, sign))

    def widen(self, value: Any) -> Any:
        return self.builder.fpext(value, ir.VectorType(ir.DoubleType(), self._size))

    def doubles(self) -> "Lanes":
        return Lanes(self.builder, ir.DoubleType(), self._size // 2)

    def add(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=_AS_WRITTEN)

    def subtract(self, a: Any, b: Any) -> Any:
        return self.builder.fsub(a, b, flags=_AS_WRITTEN)

    def multiply(self, a: Any, b: Any) -> Any:
        return self.builder.fmul(a, b, flags=_AS_WRITTEN)

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self._call(f"llvm.fmuladd.{self._name}", a, b, c)

    def total(self, value: Any) -> Any:
        """The sum of the lanes, as a double."""
        for shift in (1 << bit for bit in reversed(range(self._size.bit_length() - 1))):
            value = self.add(value, self._shuffle(value, [n ^ shift for n in range(self._size)]))
        return self.builder.fpext(self.builder.extract_element(value, _INDEX(0)), ir.DoubleType())

    def _pointer(self, array: Operand, row: Any, column: Any) -> Any:
        builder = self.builder
        index = column if row is None else builder.add(builder.mul(row, array.shape[1]), column)
        return builder.bitcast(builder.gep(array.data, [index]), self._type.as_pointer())

    def _spread(self, scalar: Any) -> Any:
        empty = ir.VectorType(scalar.type, self._size)(ir.Undefined)
        return self._shuffle(
            self.builder.insert_element(empty, scalar, _INDEX(0)), [0] * self._size
        )

    def _shuffle(self, value: Any, order: list[int]) -> Any:
        mask = ir.VectorType(ir.IntType(32), self._size)(order)
        return self.builder.shuffle_vector(value, value, mask)

    def _call(self, name: str, *arguments: Any) -> Any:
        kind = ir.FunctionType(self._type, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, arguments)


_Tile = Callable[..., Any]


def across_columns(emit: _Tile) -> Callable[..., Any]:
    """Apply `emit(lanes, columns, *arguments)` across the first argument; add up its sums."""

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        kinds, result = signature.args, signature.return_type
        arrays = [kind for kind in kinds if isinstance(kind, types.Array)]
        if any(kind.layout != "C" or kind.dtype != kinds[0].dtype for kind in arrays):
            raise TypeError("vectors need contiguous arrays of one type")

        def unpack(kind: Any, value: Any) -> Any:
            if kind not in arrays:
                return value
            array = context.make_array(kind)(context, builder, value)
            return Operand(array.data, cgutils.unpack_tuple(builder, array.shape))

        arguments = [unpack(kind, value) for kind, value in zip(kinds, values, strict=True)]
        real = context.get_value_type(kinds[0].dtype.underlying_float)
        count = 0 if result == types.void else getattr(result, "count", 1)
        totals = [cgutils.alloca_once_value(builder, ir.DoubleType()(0)) for _ in range(count)]

        def sweep(start: Any, stop: Any, stride: int) -> None:
            size = min(stride, _PER_VECTOR)
            with cgutils.for_range_slice(builder, start, stop, _INDEX(stride)) as (first, _):
                columns = [builder.add(first, _INDEX(n)) for n in range(0, stride, size)]
                parts = emit(Lanes(builder, real, size), columns, *arguments) or []
                for part, total in zip(parts, totals, strict=True):
                    builder.store(builder.fadd(builder.load(total), part), total)

        width = arguments[0].shape[-1]
        tiled = builder.sub(width, builder.urem(width, _INDEX(TILE)))
        # Rows of one tile are the usual case, and a constant width spares them a loop's overhead.
        with builder.if_else(builder.icmp_signed("==", width, _INDEX(TILE)), True) as (one, other):
            with one:
                sweep(_INDEX(0), _INDEX(TILE), TILE)
            with other:
                sweep(_INDEX(0), tiled, TILE)
                sweep(tiled, width, 1)
        sums = [builder.load(total) for total in totals]
        if count > 1:
            return context.make_tuple(builder, result, sums)
        return sums[0] if sums else context.get_dummy_value()

    return generate


@contextmanager
def each_row(lanes: Lanes, matrix: Operand) -> Iterator[Any]:
    with cgutils.for_range(lanes.builder, matrix.shape[0]) as loop:
        yield loop.index


def weighted_rows(
    lanes: Lanes, columns: list[Any], matrix: Operand, weights: Operand, picks: list[Any], sign: int
) -> list[list[Any]]:
    """weights[n] @ matrix, for each n of `picks`. A `sign` of -1 conjugates the weights."""
    builder, signs = lanes.builder, lanes.pairs(-sign, sign)
    # By the weights' real parts, and by their imaginary parts.
    sums = [
        [[cgutils.alloca_once_value(builder, lanes.zero) for _ in columns] for _ in range(2)]
        for _ in picks
    ]
    with each_row(lanes, matrix) as row:
        values = [lanes.load(matrix, row, column) for column in columns]
        for n, pair in zip(picks, sums, strict=True):
            for part, slots in zip(lanes.parts(weights, n, row), pair, strict=True):
                for value, slot in zip(values, slots, strict=True):
                    builder.store(lanes.multiply_add(value, part, builder.load(slot)), slot)
    return [
        [
            lanes.multiply_add(lanes.swap(builder.load(b)), signs, builder.load(a))
            for a, b in zip(*pair, strict=True)
        ]
        for pair in sums
    ]
