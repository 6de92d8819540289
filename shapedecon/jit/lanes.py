"""Eight numbers that a kernel handles at once, as the processor's vector units do.

The compiler vectorises only long loops, and neither sums nor multiply-adds, whose rounding that would change.
Here the order of the operations is written out, so it is the same in every call. Lanes take + - * and /,
with each other and with numbers. Each function's Python body is what runs under NUMBA_DISABLE_JIT.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from shapedecon.jit import Decorator, Function
from shapedecon.records import Floats

LANES = 8
# AVX-512 has twice the registers of other processors, and reads or writes part of a vector at no cost.
WIDE = bool(binding.get_host_cpu_features().get("avx512f"))
Lanes = Any
Index = int | tuple[int, ...]

VECTOR, _WORDS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_NUMBERS, _ALIGNMENT = _WORDS(list(range(LANES))), ir.IntType(32)(8)


class _LanesType(types.Type):
    pass


_TYPE = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))


def compiled_as(definition: Callable[..., Any]) -> Decorator:
    """In kernels, the numba intrinsic `definition` takes the place of the decorated function."""

    def decorate(plain: Function) -> Function:
        return plain if numba.config.DISABLE_JIT else cast(Function, intrinsic(definition))

    return decorate


def emit_call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments)


def emit_shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), LANES)(picks))


def emit_spread(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, ir.IntType(32)(0))
    return emit_shuffle(builder, vector, vector, [0] * LANES)


def emit_load(builder: Any, pointer: Any, count: Any) -> Any:
    """The first `count` lanes; the others are 0."""
    address, mask = builder.bitcast(pointer, VECTOR.as_pointer()), _below(builder, count)
    arguments = "masked.load.v8f64.p0", VECTOR, address, _ALIGNMENT, mask, VECTOR(None)
    if WIDE:
        return emit_call(builder, *arguments)
    loaded = cgutils.alloca_once(builder, VECTOR)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES))) as (whole, part):
        with whole:
            builder.store(builder.load(address, align=8), loaded)
        with part:
            builder.store(emit_call(builder, *arguments), loaded)
    return builder.load(loaded)


def emit_store(builder: Any, pointer: Any, count: Any, value: Any) -> None:
    address, mask = builder.bitcast(pointer, VECTOR.as_pointer()), _below(builder, count)
    is_whole = cgutils.false_bit if WIDE else builder.icmp_signed(">=", count, count.type(LANES))
    with builder.if_else(is_whole) as (whole, part):
        with whole:
            builder.store(value, address, align=8)
        with part:
            emit_call(builder, "masked.store.v8f64.p0", ir.VoidType(), value, address, _ALIGNMENT, mask)


def emit_place(context: Any, builder: Any, kind: Any, array: Any, index: list[Any]) -> tuple[Any, Any]:
    """The address of an element, and how many are left in its row."""
    view = context.make_array(kind)(context, builder, array)
    left = builder.sub(builder.extract_value(view.shape, kind.ndim - 1), index[-1])
    return cgutils.get_item_pointer(context, builder, kind, view, index), left


def _below(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", _NUMBERS, emit_spread(builder, count))


def _as_lanes(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return value if kind == _TYPE else emit_spread(builder, context.cast(builder, value, kind, types.float64))


def _on_lanes(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_as_lanes(context, builder, *pair) for pair in pairs))

    return lower


def _register_arithmetic() -> None:
    def typer(left: Any, right: Any) -> Any:
        return _TYPE if _TYPE in (left, right) else None

    for name, emit in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
        for operation in (getattr(operator, name), getattr(operator, f"i{name}")):
            type_callable(operation)(lambda _: typer)
            for pair in ((_TYPE, _TYPE), (_TYPE, types.Number), (types.Number, _TYPE)):
                lower_builtin(operation, *pair)(_on_lanes(getattr(ir.IRBuilder, emit)))


_register_arithmetic()


def _access(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index = signature.args[0], values[1]
    places = cgutils.unpack_tuple(builder, index) if kind.ndim > 1 else [index]
    place = emit_place(context, builder, kind, values[0], places)
    if len(values) == 2:
        return emit_load(builder, *place)
    emit_store(builder, *place, _as_lanes(context, builder, signature.args[2], values[2]))
    return context.get_dummy_value()


def _index_of(array: Any) -> Any:
    return types.UniTuple(types.intp, array.ndim) if array.ndim > 1 else types.intp


def _span(index: Index) -> tuple[Any, ...]:
    *outer, start = index if isinstance(index, tuple) else (index,)
    return *outer, slice(start, start + LANES)


@compiled_as(lambda _, array, index: (_TYPE(array, _index_of(array)), _access))
def load(array: Floats, index: Index) -> Lanes:
    """From `index` on along the last axis, which must have no gaps. Lanes beyond its end are 0."""
    values = array[_span(index)]
    return np.pad(values, (0, LANES - values.size))


@compiled_as(lambda _, array, index, values: (types.none(array, _index_of(array), values), _access))
def store(array: Floats, index: Index, values: Lanes) -> None:
    """Lanes beyond the end of the last axis are dropped."""
    array[_span(index)] = spread(values)[: array[_span(index)].size]


@compiled_as(lambda _, value: (_TYPE(value), _on_lanes(lambda _, lanes: lanes)))
def spread(value: float) -> Lanes:
    return np.full(LANES, value)


def _emit_fma(builder: Any, *values: Any) -> Any:
    return emit_call(builder, "fmuladd.v8f64", VECTOR, *values)


@compiled_as(lambda _, left, right, plus: (_TYPE(left, right, plus), _on_lanes(_emit_fma)))
def fma(left: Lanes, right: Lanes, plus: Lanes) -> Lanes:
    return spread(left * right + plus)


def _emit_at_least(builder: Any, values: Any, floor: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", values, floor), floor, values)


@compiled_as(lambda _, values, floor: (_TYPE(values, floor), _on_lanes(_emit_at_least)))
def at_least(values: Lanes, floor: Lanes) -> Lanes:
    return np.maximum(values, floor)


def _lower_from_lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.select(_below(builder, values[1]), VECTOR(None), values[0])


@compiled_as(lambda _, values, first: (_TYPE(values, types.intp), _lower_from_lane))
def from_lane(values: Lanes, first: int) -> Lanes:
    """With 0 in the lanes before number `first`."""
    return np.where(np.arange(LANES) < first, 0.0, values)


def _lower_lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_element(*values)


@compiled_as(lambda _, values, number: (types.float64(values, types.intp), _lower_lane))
def lane(values: Lanes, number: int) -> float:
    return float(values[number])


def _emit_total(builder: Any, values: Any) -> Any:
    for step in (4, 2, 1):
        values = builder.fadd(values, emit_shuffle(builder, values, values, [i ^ step for i in range(LANES)]))
    return builder.extract_element(values, ir.IntType(32)(0))


@compiled_as(lambda _, values: (types.float64(values), _on_lanes(_emit_total)))
def total(values: Lanes) -> float:
    return float(values.sum())


def _emit_power_of_two(builder: Any, exponents: Any) -> Any:
    # In a sum with 2^52, a whole number lies in the lowest bits.
    bits = builder.bitcast(builder.fadd(exponents, VECTOR([2.0**52 + 1023] * LANES)), _WORDS)
    return builder.bitcast(builder.shl(bits, _WORDS([52] * LANES)), VECTOR)


@compiled_as(lambda _, exponents: (_TYPE(exponents), _on_lanes(_emit_power_of_two)))
def power_of_two(exponents: Lanes) -> Lanes:
    """For whole exponents from -1022 to 1023."""
    return np.exp2(exponents)
