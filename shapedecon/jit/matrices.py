"""Products of small matrices, on which BLAS spends more time in copying than in arithmetic.

Each element is summed in one fixed order. A left factor may be any view, such as `matrix.T`. A right factor
and a result must have no gaps within their rows; `transposed` makes such a copy. A left factor may
have spare rows and columns, which are ignored.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from shapedecon.jit import kernel, kernel_for
from shapedecon.jit.borrowing import borrowed
from shapedecon.jit.lanes import (
    LANES,
    VECTOR,
    WIDE,
    compiled_as,
    emit_call,
    emit_load,
    emit_place,
    emit_shuffle,
    emit_spread,
    emit_store,
    fma,
    load,
    spread,
    store,
    total,
)
from shapedecon.records import Floats

_TALL = 8 if WIDE else 6  # rows of a tile that is one vector wide; its sums must stay in the registers
_SHORT = _TALL // 2  # and of one that is two wide
_VIEW, _MATRIX = types.Array(types.float64, 2, "A", readonly=True), types.Array(types.float64, 2, "A")
_LINE = types.Array(types.float64, 1, "A", readonly=True)


def _rows_from(builder: Any, view: Any, first: Any, count: int) -> list[Any]:
    """The last row stands in for those beyond it."""
    last = builder.sub(builder.extract_value(view.shape, 0), first.type(1))
    return [
        emit_call(builder, "smin.i64", first.type, builder.add(first, first.type(i)), last)
        for i in range(count)
    ]


def _tile(height: int, width: int) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        out, left, right, row, column, keep, factor = values
        rows = _rows_from(builder, context.make_array(_MATRIX)(context, builder, out), row, height)
        depth = builder.extract_value(context.make_array(_VIEW)(context, builder, right).shape, 0)
        columns = [builder.add(column, column.type(LANES * j)) for j in range(width)]
        sums = {(i, j): cgutils.alloca_once_value(builder, VECTOR(None)) for i in rows for j in columns}
        with cgutils.for_range(builder, depth) as loop:
            lanes = {
                j: emit_load(builder, *emit_place(context, builder, _VIEW, right, [loop.index, j]))
                for j in columns
            }
            for (i, j), cell in sums.items():
                number = builder.load(emit_place(context, builder, _VIEW, left, [i, loop.index])[0])
                terms = emit_spread(builder, number), lanes[j], builder.load(cell)
                builder.store(emit_call(builder, "fmuladd.v8f64", VECTOR, *terms), cell)
        places = {index: emit_place(context, builder, _MATRIX, out, list(index)) for index in sums}
        # All are read before any is written, since rows may repeat.
        old = [
            emit_load(builder, at, builder.select(keep, count, count.type(0)))
            for at, count in places.values()
        ]
        for (index, cell), kept in zip(sums.items(), old, strict=True):
            terms = builder.load(cell), emit_spread(builder, factor), kept
            emit_store(builder, *places[index], emit_call(builder, "fmuladd.v8f64", VECTOR, *terms))
        return context.get_dummy_value()

    def plain(
        out: Floats, left: Floats, right: Floats, row: int, column: int, keep: bool, factor: float
    ) -> None:
        rows, columns = slice(row, min(row + height, len(out))), slice(column, column + LANES * width)
        out[rows, columns] = factor * (left[rows, : len(right)] @ right[:, columns]) + (
            out[rows, columns] if keep else 0.0
        )

    signature = types.none(_MATRIX, _VIEW, _VIEW, types.intp, types.intp, types.boolean, types.float64)
    return compiled_as(lambda _, out, left, right, row, column, keep, factor: (signature, lower))(plain)


_tall_tile, _short_tile = _tile(_TALL, 1), _tile(_SHORT, 2)


@kernel_for(_MATRIX, _VIEW, _VIEW, types.boolean, types.float64, types.boolean)
def multiply(out: Floats, left: Floats, right: Floats, keep: bool, factor: float, upper: bool) -> None:
    """`out` becomes `factor` times the product, plus itself if `keep`. `upper` spares the lower triangle."""
    out, left, right = borrowed((out, left, right))
    height, width = out.shape
    if width > 1 and len(right) and (right.strides[1] != 8 or out.strides[1] != 8):
        raise ValueError("a right factor or a result has gaps within its rows")
    for column in range(0, width, 2 * LANES):
        rows = min(height, column + 2 * LANES) if upper else height
        if width - column > LANES:
            for row in range(0, rows, _SHORT):
                _short_tile(out, left, right, row, column, keep, factor)
        else:
            for row in range(0, rows, _TALL):
                _tall_tile(out, left, right, row, column, keep, factor)


@kernel
def whole_lanes(count: int) -> int:
    """`count`, rounded up."""
    return (count + LANES - 1) // LANES * LANES


@kernel
def empty_matrix(height: int, width: int) -> Floats:
    """It starts on a cache line, which speeds up its reading."""
    memory = np.empty(height * width + LANES)
    start = -(np.int64(memory.ctypes.data) // 8) % LANES
    return memory[start : start + height * width].reshape(height, width)


@kernel_for(_VIEW, _VIEW)
def product(left: Floats, right: Floats) -> Floats:
    out = empty_matrix(left.shape[0], right.shape[1])
    multiply(out, left, right, False, 1.0, False)
    return out


def _lower_turn(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    out, matrix, row, column = values
    rows = _rows_from(builder, context.make_array(_VIEW)(context, builder, matrix), row, LANES)
    lanes = [emit_load(builder, *emit_place(context, builder, _VIEW, matrix, [i, column])) for i in rows]
    for step in (1, 2, 4):  # swap the corners of ever larger squares
        lower = [LANES + (j ^ step) if j & step else j for j in range(LANES)]
        upper = [j if j & step else LANES + (j ^ step) for j in range(LANES)]
        lanes = [
            emit_shuffle(builder, lanes[i], lanes[i ^ step], upper if i & step else lower)
            for i in range(LANES)
        ]
    columns = _rows_from(builder, context.make_array(_MATRIX)(context, builder, out), column, LANES)
    for j in reversed(range(LANES)):
        emit_store(builder, *emit_place(context, builder, _MATRIX, out, [columns[j], row]), lanes[j])
    return context.get_dummy_value()


@compiled_as(
    lambda _, out, matrix, row, column: (types.none(_MATRIX, _VIEW, types.intp, types.intp), _lower_turn)
)
def _turn_square(out: Floats, matrix: Floats, row: int, column: int) -> None:
    out[column : column + LANES, row : row + LANES] = matrix[row : row + LANES, column : column + LANES].T


@kernel_for(_VIEW)
def transposed(matrix: Floats) -> Floats:
    height, width = matrix.shape
    out = empty_matrix(width, height)
    for column in range(0, width, LANES):
        for row in range(0, height, LANES):
            _turn_square(out, matrix, row, column)
    return out


@kernel_for(_LINE, _LINE)
def dot(first: Floats, second: Floats) -> float:
    """Neither may have gaps. The shorter one counts as 0 beyond its end."""
    even = odd = spread(0.0)
    for i in range(0, min(first.size, second.size), 2 * LANES):
        even = fma(load(first, i), load(second, i), even)
        odd = fma(load(first, i + LANES), load(second, i + LANES), odd)
    return total(even + odd)


@kernel_for(_LINE, _VIEW)
def combine(amounts: Floats, rows: Floats) -> Floats:
    """The sum of the first rows, each times its amount."""
    out = np.empty(rows.shape[1])
    for i in range(0, out.size, 3 * LANES):
        first = second = third = spread(0.0)
        for k in range(amounts.size):
            first = fma(amounts[k], load(rows, (k, i)), first)
            second = fma(amounts[k], load(rows, (k, i + LANES)), second)
            third = fma(amounts[k], load(rows, (k, i + 2 * LANES)), third)
        store(out, i, first)
        store(out, i + LANES, second)
        store(out, i + 2 * LANES, third)
    return out


@kernel_for(_VIEW, _LINE)
def overlaps(rows: Floats, vector: Floats) -> Floats:
    """Each row's `dot` with `vector`."""
    out = np.empty(rows.shape[0])
    for k in range(out.size):
        sums = spread(0.0)
        for i in range(0, vector.size, LANES):
            sums = fma(load(rows, (k, i)), load(vector, i), sums)
        out[k] = total(sums)
    return out
