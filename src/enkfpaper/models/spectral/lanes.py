"""Turn plain Python arithmetic into straight-line SIMD code inside a Numba function.

A `Real` stands for one number of each of LANES members. Adding two emits an LLVM vector
instruction in place of computing, so running a formula once writes its machine code. Numba's own
vectoriser does not cope with loop bodies of a thousand operations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8
VECTOR = ir.VectorType(ir.DoubleType(), LANES)
INDEX = ir.IntType(64)


def _constant(value: float) -> Any:
    return ir.Constant(VECTOR, [value] * LANES)


@dataclass(frozen=True)
class Real:
    """scale * value. Constant factors wait in `scale` until a multiply-add takes them for free."""

    builder: Any = None
    value: Any = None
    scale: float = 1.0

    def emit(self) -> Any:
        if self.scale == 1:
            return self.value
        return self.builder.fmul(self.value, _constant(self.scale), flags=["contract"])

    def __mul__(self, other: Real | float) -> Real:
        if not isinstance(other, Real):
            return Real(self.builder, self.value, self.scale * other)
        product = self.builder.fmul(self.value, other.value, flags=["contract"])
        return Real(self.builder, product, self.scale * other.scale)

    def __add__(self, other: Real) -> Real:
        if self.scale == 0 or other.scale == 0:
            return other if self.scale == 0 else self
        base, term = sorted((self, other), key=lambda x: (abs(abs(x.scale) - 1), x.scale < 0))
        scaled = Real(self.builder, term.value, term.scale / base.scale).emit()
        total = self.builder.fadd(base.value, scaled, flags=["contract"])
        return Real(self.builder, total, base.scale)

    def __sub__(self, other: Real) -> Real:
        return self + other * -1


@dataclass(frozen=True)
class Complex:
    real: Real
    imag: Real

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Complex | Real | complex) -> Complex:
        if isinstance(other, Real):
            return Complex(self.real * other, self.imag * other)
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def conjugate(self) -> Complex:
        return Complex(self.real, self.imag * -1)

    def squared(self) -> Complex:
        return Complex(self.real * self.real - self.imag * self.imag, self.real * self.imag * 2)


ZERO = Complex(Real(scale=0), Real(scale=0))


@dataclass(frozen=True)
class Memory:
    """An array from some offset on, as complex numbers: LANES real parts, then the imaginary."""

    builder: Any
    start: Any

    def _vector(self, index: int) -> Any:
        address = self.builder.gep(self.start, [INDEX(index * LANES)])
        return self.builder.bitcast(address, VECTOR.as_pointer())

    def __getitem__(self, index: int) -> Complex:
        real, imag = (self.builder.load(self._vector(2 * index + i), align=8) for i in (0, 1))
        return Complex(Real(self.builder, real), Real(self.builder, imag))

    def __setitem__(self, index: int, number: Complex) -> None:
        for i, part in enumerate((number.real, number.imag)):
            self.builder.store(part.emit(), self._vector(2 * index + i), align=8)

    def broadcast(self, index: int) -> Real:
        """The plain float at `index`, the same in every lane."""
        scalar = self.builder.load(self.builder.gep(self.start, [INDEX(index)]))
        first = self.builder.insert_element(_constant(0.0), scalar, ir.IntType(32)(0))
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        return Real(self.builder, self.builder.shuffle_vector(first, first, everywhere))


def straight_line(formula: Callable[..., None]) -> Any:
    """Let Numba call `formula(constant, *memories)` with `(constant, (array, offset), ...)`.

    The constant must be known at compile time. Offsets count floats.
    """

    def typing(_context: Any, constant: Any, *places: Any) -> Any:
        if not isinstance(constant, types.IntegerLiteral):
            return None

        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
            memories = []
            for kind, place in zip(places, cgutils.unpack_tuple(builder, values[1]), strict=True):
                array, offset = cgutils.unpack_tuple(builder, place)
                data = context.make_array(kind[0])(context, builder, array).data
                memories.append(Memory(builder, builder.gep(data, [offset])))
            formula(constant.literal_value, *memories)

        return types.void(constant, types.StarArgTuple.from_types(places)), generate

    return intrinsic(prefer_literal=True)(typing)
