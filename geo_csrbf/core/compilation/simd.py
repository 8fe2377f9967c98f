"""Vectors of eight numbers for compiled loops, where the compiler would not find them by itself.

They are LLVM's portable vectors: one register with AVX-512, two with AVX2, four with NEON or SSE.
They have the four operators of arithmetic, with one another and with numbers. Loads and stores
take flat arrays and check no bounds.

Each function here is a numba intrinsic. It is given the types of its arguments, and returns its
signature and a function that generates its code. Callers leave out the ``typing_context``.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_intrinsic: Any = intrinsic
"""numba's decorator, without the annotations that would have callers pass a typing context."""

LANES = 8
"""A vector holds this many doubles, which fill the widest registers in common use."""
_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_LLVM_INDEX = ir.IntType(32)
_ALIGNMENT = 8
"""A vector may start at any entry of an array, so it is aligned only to the bytes of a double."""


class _VectorType(types.Type):
    """The type of a vector, as numba knows it."""

    def __init__(self) -> None:
        super().__init__(name="geo_csrbf.vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells numba which of LLVM's types stands for a vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


_vector = _VectorType()


def _entry_pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(data, [index])


def _vector_pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    entry = _entry_pointer(context, builder, array_type, array, index)
    return builder.bitcast(entry, _LLVM_VECTOR.as_pointer())


def _broadcast(builder: Any, number: Any) -> Any:
    """Generate a vector that has ``number`` in every lane."""
    in_first_lane = builder.insert_element(_LLVM_VECTOR(None), number, _LLVM_INDEX(0))
    all_from_first = ir.VectorType(_LLVM_INDEX, LANES)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first)


def _call_llvm(builder: Any, name: str, vectors: Any) -> Any:
    """Generate a call of one of LLVM's own functions, which takes vectors and returns one."""
    function_type = ir.FunctionType(_LLVM_VECTOR, [_LLVM_VECTOR] * len(vectors))
    full_name = f"llvm.{name}.v{LANES}f64"
    function = cgutils.get_or_insert_function(builder.module, function_type, full_name)
    return builder.call(function, vectors)


def _define_operator(operation: Any, instruction: str) -> None:
    """Make a Python operator compile to an LLVM instruction, if either operand is a vector."""

    @_intrinsic
    def apply(typing_context: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = [
                operand if operand.type == _LLVM_VECTOR else _broadcast(builder, operand)
                for operand in arguments
            ]
            return getattr(builder, instruction)(*operands, flags=["contract"])

        operand_types = [_vector if given == _vector else types.float64 for given in (a, b)]
        return _vector(*operand_types), generate

    # This has no annotations, because numba compares its signature with the lambda's.
    @overload(operation, jit_options={"forceinline": True})
    def choose(a, b):  # type: ignore[no-untyped-def]
        return (lambda a, b: apply(a, b)) if _vector in (a, b) else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@_intrinsic
def root(typing_context: Any, value: Any) -> Any:
    """Return the square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call_llvm(builder, "sqrt", arguments)

    return _vector(_vector), generate


@_intrinsic
def positive_part(typing_context: Any, value: Any) -> Any:
    """Return the greater of each lane and zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (vector,) = arguments
        zero = _LLVM_VECTOR(None)
        return builder.select(builder.fcmp_ordered(">", vector, zero), vector, zero)

    return _vector(_vector), generate


@_intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """Return ``array[index : index + LANES]`` as a vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_vector_pointer(context, builder, array, *arguments), align=_ALIGNMENT)

    return _vector(array, types.intp), generate


@_intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector to ``array[index : index + LANES]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        destination, position, vector = arguments
        pointer = _vector_pointer(context, builder, array, destination, position)
        builder.store(vector, pointer, align=_ALIGNMENT)

    return types.void(array, types.intp, _vector), generate


@_intrinsic
def spread(typing_context: Any, array: Any, index: Any) -> Any:
    """Return a vector that has ``array[index]`` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = builder.load(_entry_pointer(context, builder, array, *arguments))
        return _broadcast(builder, entry)

    return _vector(array, types.intp), generate


@_intrinsic
def zeros(typing_context: Any) -> Any:
    """Return a vector of zeros."""
    return _vector(), lambda *_: _LLVM_VECTOR(None)


@_intrinsic
def less_product(typing_context: Any, total: Any, a: Any, b: Any) -> Any:
    """Return total − a · b, by one fused instruction if the processor has it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        minuend, left, right = arguments
        return _call_llvm(builder, "fmuladd", [builder.fneg(left), right, minuend])

    return _vector(_vector, _vector, _vector), generate


@_intrinsic
def lane_sum(typing_context: Any, value: Any) -> Any:
    """Return the sum of the lanes, found by adding the vector's halves until one lane is left."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (total,) = arguments
        width = LANES
        while width := width // 2:
            lanes = ir.VectorType(_LLVM_INDEX, width)
            first_half = builder.shuffle_vector(total, total, lanes(list(range(width))))
            second_half = builder.shuffle_vector(total, total, lanes(list(range(width, 2 * width))))
            total = builder.fadd(first_half, second_half)
        return builder.extract_element(total, _LLVM_INDEX(0))

    return types.float64(_vector), generate
