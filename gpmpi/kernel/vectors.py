"""Numba types for vectors of doubles and of 64-bit words.

Code written with them is vector code by construction: nothing is left to LLVM's loop vectoriser, which
gives up without a word. Arithmetic may be fused into multiply-adds, and is otherwise strict IEEE.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from gpmpi.kernel.target import host

Floats = Any
Words = Any
Pointer = Any
intrinsic: Any = extending.intrinsic

LANES = host().lanes
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inlined: Any = njit(forceinline=True, **_OPTIONS)
called: Any = njit(**_OPTIONS)


class Vector(types.Type):
    def __init__(self, name: str, scalar: types.Type, element: ir.Type) -> None:
        super().__init__(name)
        self.scalar, self.llvm = scalar, ir.VectorType(element, LANES)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


FLOATS = Vector("floats", types.float64, ir.DoubleType())
WORDS = Vector("words", types.int64, ir.IntType(64))


def _widen(context: Any, builder: Any, kinds: Any, values: Any, vector: Vector) -> list[Any]:
    """The values as vectors: a scalar is repeated in every lane."""

    def repeat(kind: types.Type, value: Any) -> Any:
        scalar = context.cast(builder, value, kind, vector.scalar)
        first = builder.insert_element(vector.llvm(ir.Undefined), scalar, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return [v if kind == vector else repeat(kind, v) for kind, v in zip(kinds, values, strict=True)]


def _define(function: Callable[..., Any], instructions: dict[Vector, str]) -> None:
    def result(left: Any, right: Any) -> Any:
        return next((kind for kind in (left, right) if kind in instructions), None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = signature.return_type
        operands = _widen(context, builder, signature.args, values, vector)
        return getattr(builder, instructions[vector])(*operands, flags=["contract"] * (vector == FLOATS))

    type_callable(function)(lambda context: result)
    for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *pair)(lower)


_define(operator.add, {FLOATS: "fadd", WORDS: "add"})
_define(operator.sub, {FLOATS: "fsub", WORDS: "sub"})
_define(operator.mul, {FLOATS: "fmul", WORDS: "mul"})
_define(operator.truediv, {FLOATS: "fdiv"})
_define(operator.and_, {WORDS: "and_"})
_define(operator.or_, {WORDS: "or_"})
_define(operator.xor, {WORDS: "xor"})
_define(operator.lshift, {WORDS: "shl"})
_define(operator.rshift, {WORDS: "lshr"})
type_callable(operator.neg)(lambda context: lambda x: FLOATS if x == FLOATS else None)
lower_builtin(operator.neg, Vector)(lambda context, builder, signature, values: builder.fneg(values[0]))


def _from_llvm(name: str) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(FLOATS.llvm, [FLOATS.llvm])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, values)

    return intrinsic(lambda typing, x: (FLOATS(FLOATS), lower))


def _reinterpret(source: Vector, result: Vector) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], result.llvm)

    return intrinsic(lambda typing, x: (result(source), lower))


def _repeater(vector: Vector) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _widen(context, builder, signature.args, values, vector)[0]

    return intrinsic(lambda typing, x: (vector(x), lower))


sqrt, fabs = _from_llvm("sqrt"), _from_llvm("fabs")
bits_of, from_bits = _reinterpret(FLOATS, WORDS), _reinterpret(WORDS, FLOATS)
floats, words = _repeater(FLOATS), _repeater(WORDS)


@intrinsic
def lane_numbers(typing: Any) -> Any:
    return WORDS(), lambda context, builder, signature, values: WORDS.llvm(list(range(LANES)))


@intrinsic
def below(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` where left < right, and `otherwise` elsewhere, which includes NaN."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, x, y = _widen(context, builder, signature.args, values, FLOATS)
        return builder.select(builder.fcmp_ordered("<", a, b), x, y)

    return FLOATS(left, right, then, otherwise), lower


def _address(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), FLOATS.llvm.as_pointer())


@intrinsic
def load(typing: Any, pointer: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(builder, *values), align=8)

    return FLOATS(pointer, types.int64), lower


@intrinsic
def store(typing: Any, pointer: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector,) = _widen(context, builder, signature.args[2:], values[2:], FLOATS)
        builder.store(vector, _address(builder, *values[:2]), align=8)
        return context.get_dummy_value()

    return types.none(pointer, types.int64, value), lower
