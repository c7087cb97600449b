"""Complex matrix operations for kernels, as vectors that LLVM fits to any processor.

Numba's own vectoriser does nothing for rows of ten numbers. These operations work on a row in tiles
of `TILE` numbers, and on what is left one number at a time, so rows padded to whole tiles are the
fastest. Arrays must be contiguous and of one complex type; their sizes are not checked.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_PER_VECTOR = 4
# Three vectors give a product six independent sums, which hides the multipliers' latency.
TILE = 3 * _PER_VECTOR

_INDEX = ir.IntType(64)
# An instruction with no flag would be given the kernel's, which let it be reordered and fused.
_AS_WRITTEN = ("nsz",)


class _Operand(NamedTuple):
    data: Any
    shape: list[Any]


class _Lanes:
    """Emits instructions on vectors of `count` complex numbers, real and imaginary in turn."""

    def __init__(self, builder: Any, real: Any, count: int) -> None:
        self.builder, self._real, self._size = builder, real, 2 * count
        self._type = ir.VectorType(real, self._size)
        self._name = f"v{self._size}{real.intrinsic_name}"
        self._alignment = 4 if real == ir.FloatType() else 8
        self.zero = self.pairs(0, 0)

    def pairs(self, real: float, imag: float) -> Any:
        return self._type([float(real), float(imag)] * (self._size // 2))

    def load(self, array: _Operand, row: Any, column: Any) -> Any:
        return self.builder.load(self._pointer(array, row, column), align=self._alignment)

    def load_within(self, array: _Operand, row: Any, column: Any) -> Any:
        """As `load`, with zeros for what lies beyond the row's end; that is never read."""
        builder, word = self.builder, ir.IntType(32)
        left = self._spread(builder.trunc(builder.sub(array.shape[-1], column), word))
        mask = builder.icmp_signed("<", left.type([n // 2 for n in range(self._size)]), left)
        arguments = self._pointer(array, row, column), word(self._alignment), mask, self.zero
        return self._call(f"llvm.masked.load.{self._name}.p0", *arguments)

    def store(self, value: Any, array: _Operand, row: Any, column: Any) -> None:
        self.builder.store(value, self._pointer(array, row, column), align=self._alignment)

    def parts(self, array: _Operand, row: Any, column: Any) -> list[Any]:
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

    def doubles(self) -> "_Lanes":
        return _Lanes(self.builder, ir.DoubleType(), self._size // 2)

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

    def _pointer(self, array: _Operand, row: Any, column: Any) -> Any:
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


def _operation(emit: _Tile, result: Any, *kinds: Any) -> Any:
    """Apply `emit(lanes, columns, *arguments)` across the first argument, and sum its results."""
    arrays = [kind for kind in kinds if isinstance(kind, types.Array)]
    if any(kind.layout != "C" or kind.dtype != kinds[0].dtype for kind in arrays):
        return None

    def generate(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        def unpack(kind: Any, value: Any) -> Any:
            if kind not in arrays:
                return value
            array = context.make_array(kind)(context, builder, value)
            return _Operand(array.data, cgutils.unpack_tuple(builder, array.shape))

        arguments = [unpack(kind, value) for kind, value in zip(kinds, values, strict=True)]
        real = context.get_value_type(kinds[0].dtype.underlying_float)
        total = cgutils.alloca_once_value(builder, ir.DoubleType()(0))

        def sweep(start: Any, stop: Any, stride: int) -> None:
            count = min(stride, _PER_VECTOR)
            with cgutils.for_range_slice(builder, start, stop, _INDEX(stride)) as (first, _):
                columns = [builder.add(first, _INDEX(n)) for n in range(0, stride, count)]
                part = emit(_Lanes(builder, real, count), columns, *arguments)
                if part is not None:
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
        return context.get_dummy_value() if result == types.void else builder.load(total)

    return result(*kinds), generate


@contextmanager
def _each_row(lanes: _Lanes, matrix: _Operand) -> Iterator[Any]:
    with cgutils.for_range(lanes.builder, matrix.shape[0]) as loop:
        yield loop.index


def _weighted_rows(
    lanes: _Lanes, columns: list[Any], matrix: _Operand, weights: _Operand, n: Any, sign: int
) -> list[Any]:
    """weights[n] @ matrix; a `sign` of -1 conjugates the weights."""
    builder = lanes.builder
    sums = [[cgutils.alloca_once_value(builder, lanes.zero) for _ in range(2)] for _ in columns]
    with _each_row(lanes, matrix) as row:
        parts = lanes.parts(weights, n, row)
        for column, pair in zip(columns, sums, strict=True):
            values = lanes.load(matrix, row, column)
            for part, slot in zip(parts, pair, strict=True):
                builder.store(lanes.multiply_add(values, part, builder.load(slot)), slot)
    signs = lanes.pairs(-sign, sign)
    return [
        lanes.multiply_add(lanes.swap(builder.load(b)), signs, builder.load(a)) for a, b in sums
    ]


@intrinsic  # type: ignore[untyped-decorator]
def residual(_: Any, matrix: Any, sent: Any, received: Any, n: Any, out: Any) -> Any:
    """out = received[n] - sent[n] @ matrix; returns its energy, summed in the arrays' precision.

    `received` may be narrower than `matrix` and `out`, and then counts as padded with zeros.
    """

    def emit(lanes: _Lanes, columns: list[Any], *arguments: Any) -> Any:
        matrix, sent, received, n, out = arguments
        energy = lanes.zero
        expected = _weighted_rows(lanes, columns, matrix, sent, n, 1)
        for column, value in zip(columns, expected, strict=True):
            error = lanes.subtract(lanes.load_within(received, n, column), value)
            lanes.store(error, out, None, column)
            energy = lanes.multiply_add(error, error, energy)
        return lanes.total(energy)

    return _operation(emit, types.float64, matrix, sent, received, types.int64, out)


@intrinsic  # type: ignore[untyped-decorator]
def conjugate(_: Any, out: Any, vector: Any) -> Any:
    """out = conj(vector), padded with zeros."""

    def emit(lanes: _Lanes, columns: list[Any], out: _Operand, vector: _Operand) -> None:
        for column in columns:
            value = lanes.multiply(lanes.load_within(vector, None, column), lanes.pairs(1, -1))
            lanes.store(value, out, None, column)

    return _operation(emit, types.void, out, vector)


@intrinsic  # type: ignore[untyped-decorator]
def real_dot(_: Any, a: Any, b: Any) -> Any:
    """The real part of a @ b, in double precision. `b` may be the shorter."""

    def emit(lanes: _Lanes, columns: list[Any], a: _Operand, b: _Operand) -> Any:
        doubles = lanes.doubles()
        products = doubles.zero
        for column in columns:
            x, y = lanes.load(a, None, column), lanes.load_within(b, None, column)
            products = doubles.multiply_add(lanes.widen(x), lanes.widen(y), products)
        return doubles.total(doubles.multiply(products, doubles.pairs(1, -1)))

    return _operation(emit, types.float64, a, b)


@intrinsic  # type: ignore[untyped-decorator]
def conjugate_product(_: Any, matrix: Any, vector: Any, out: Any) -> Any:
    """out = vector^H matrix."""

    def emit(lanes: _Lanes, columns: list[Any], *arguments: Any) -> None:
        matrix, vector, out = arguments
        product = _weighted_rows(lanes, columns, matrix, vector, None, -1)
        for column, value in zip(columns, product, strict=True):
            lanes.store(value, out, None, column)

    return _operation(emit, types.void, matrix, vector, out)


@intrinsic  # type: ignore[untyped-decorator]
def add_outer(_: Any, matrix: Any, left: Any, right: Any, weight: Any) -> Any:
    """matrix += outer(weight left, weight right)."""

    def emit(lanes: _Lanes, columns: list[Any], *arguments: Any) -> None:
        matrix, left, right, weight = arguments
        weight = lanes.everywhere(weight)
        across = [lanes.multiply(lanes.load(right, None, column), weight) for column in columns]
        with _each_row(lanes, matrix) as row:
            real, imag = (lanes.multiply(part, weight) for part in lanes.parts(left, None, row))
            for column, value in zip(columns, across, strict=True):
                entry = lanes.multiply_add(real, value, lanes.load(matrix, row, column))
                entry = lanes.multiply_add(imag, lanes.times_j(value), entry)
                lanes.store(entry, matrix, row, column)

    return _operation(emit, types.void, matrix, left, right, types.float64)


@intrinsic  # type: ignore[untyped-decorator]
def downdate(_: Any, matrix: Any, vector: Any, weight: Any, scale: Any) -> Any:
    """matrix = scale (matrix - outer(conj(w), w)), for w = weight vector.

    No product is fused with a sum, so mirrored entries round alike and Hermitian stays Hermitian.
    """

    def emit(lanes: _Lanes, columns: list[Any], *arguments: Any) -> None:
        matrix, vector, weight, scale = arguments
        weight, scale = lanes.everywhere(weight), lanes.everywhere(scale)
        across = [lanes.multiply(lanes.load(vector, None, column), weight) for column in columns]
        with _each_row(lanes, matrix) as row:
            real, imag = (lanes.multiply(part, weight) for part in lanes.parts(vector, None, row))
            for column, value in zip(columns, across, strict=True):
                turned = lanes.multiply(imag, lanes.times_j(value, -1))
                change = lanes.add(lanes.multiply(real, value), turned)
                entry = lanes.subtract(lanes.load(matrix, row, column), change)
                lanes.store(lanes.multiply(entry, scale), matrix, row, column)

    return _operation(emit, types.void, matrix, vector, types.float64, types.float64)


@intrinsic  # type: ignore[untyped-decorator]
def borrowed(_: Any, array: Any) -> Any:
    """The same array, whose views and calls cost no atomic reference counts.

    It does not keep its memory alive, so borrow only a kernel's arguments, and never return them.
    """

    def generate(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        copy = context.make_array(array)(context, builder, values[0])
        copy.meminfo = cgutils.get_null_value(copy.meminfo.type)
        return copy._getvalue()

    return array(array), generate
