"""Vectors of eight numbers for compiled loops, where the compiler would not find them by itself.

They are LLVM's portable vectors: one register with AVX-512, two with AVX2, four with NEON or SSE.
They have the four operators of arithmetic, with one another and with numbers. Loads and stores
take flat arrays and check no bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_intrinsic: Any = intrinsic
LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="geo_csrbf.vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_vector = _VectorType()


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _in_every_lane(builder: Any, number: Any) -> Any:
    one = builder.insert_element(_VECTOR(None), number, _INDEX(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INDEX, LANES)(None))


def _define(operation: Any, instruction: str) -> None:
    @_intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            both = (v if v.type == _VECTOR else _in_every_lane(builder, v) for v in given)
            return getattr(builder, instruction)(*both, flags=["contract"])

        return _vector(*(own if own == _vector else types.float64 for own in (a, b))), build

    @overload(operation, jit_options={"forceinline": True})
    def choose(a, b):  # type: ignore[no-untyped-def]  # numba compares it with the lambda's.
        return (lambda a, b: apply(a, b)) if _vector in (a, b) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@_intrinsic
def root(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        name = f"llvm.sqrt.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)

    return _vector(_vector), build


@_intrinsic
def positive_part(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        zero = _VECTOR(None)
        return builder.select(builder.fcmp_ordered(">", given[0], zero), given[0], zero)

    return _vector(_vector), build


@_intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *given), align=8)

    return _vector(array, types.intp), build


@_intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        builder.store(given[2], _pointer(context, builder, array, *given[:2]), align=8)

    return types.void(array, types.intp, _vector), build


@_intrinsic
def spread(typing: Any, array: Any, index: Any) -> Any:
    """One entry, in every lane."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        data = context.make_array(array)(context, builder, given[0]).data
        return _in_every_lane(builder, builder.load(builder.gep(data, [given[1]])))

    return _vector(array, types.intp), build


@_intrinsic
def zeros(typing: Any) -> Any:
    return _vector(), lambda *_: _VECTOR(None)


@_intrinsic
def less_product(typing: Any, total: Any, a: Any, b: Any) -> Any:
    """total − a·b"""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        return builder.call(fused, [builder.fneg(given[1]), given[2], given[0]])

    return _vector(_vector, _vector, _vector), build


@_intrinsic
def lane_sum(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        total, width = given[0], LANES
        while width := width // 2:
            lanes = ir.VectorType(_INDEX, width)
            low, high = (lanes(list(range(k, k + width))) for k in (0, width))
            halves = (builder.shuffle_vector(total, total, half) for half in (low, high))
            total = builder.fadd(*halves)
        return builder.extract_element(total, _INDEX(0))

    return types.float64(_vector), build
