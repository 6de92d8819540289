"""Products of small matrices, on which BLAS spends more time in copying than in arithmetic.

Each element is summed in one fixed order. A left factor may be any view, such as `matrix.T`. A right factor
and a result must have no gaps within their rows; `transposed` makes such a copy. A left factor may
have spare rows and columns, which are ignored.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from shapedecon.jit import emit, kernel, kernel_for
from shapedecon.jit.borrowing import borrowed
from shapedecon.jit.emit import WIDE, compiled_as
from shapedecon.jit.lanes import LANES, VECTOR, fma, load, spread, store, total
from shapedecon.records import Floats, Integers

_TALL = 8 if WIDE else 6  # rows of a tile that is one vector wide; its sums must stay in the registers
_SHORT = _TALL // 2  # and of one that is two wide
_LINE_BYTES = 64  # of the cache, and of a whole vector


def _view(number: Any) -> Any:
    return types.Array(number, 2, "A", readonly=True)


def _product_types(number: Any) -> tuple[Any, ...]:
    return (
        types.Array(number, 2, "A"),
        _view(number),
        _view(number),
        types.boolean,
        types.float64,
        types.boolean,
    )


_VIEW, _MATRIX = _view(types.float64), types.Array(types.float64, 2, "A")
_LINE = types.Array(types.float64, 1, "A", readonly=True)


def _rows_from(builder: Any, view: Any, first: Any, count: int) -> list[Any]:
    """The last row stands in for those beyond it."""
    last = builder.sub(builder.extract_value(view.shape, 0), first.type(1))
    return [
        emit.call(builder, "smin.i64", first.type, builder.add(first, first.type(i)), last)
        for i in range(count)
    ]


def _tile(height: int, width: int, vector_bytes: int) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (out, left, right, row, column, keep, factor), (matrix, view) = values, signature.args[:2]
        count = 8 * vector_bytes // view.dtype.bitwidth
        vector = ir.VectorType(context.get_value_type(view.dtype), count)
        factor = emit.spread(builder, context.cast(builder, factor, types.float64, view.dtype), count)
        rows = _rows_from(builder, context.make_array(matrix)(context, builder, out), row, height)
        depth = builder.extract_value(context.make_array(view)(context, builder, right).shape, 0)
        columns = [builder.add(column, column.type(count * j)) for j in range(width)]
        sums = {(i, j): cgutils.alloca_once_value(builder, vector(None)) for i in rows for j in columns}
        with cgutils.for_range(builder, depth) as loop:
            lanes = {
                j: emit.load(builder, vector, *emit.place(context, builder, view, right, [loop.index, j]))
                for j in columns
            }
            for (i, j), cell in sums.items():
                number = builder.load(emit.place(context, builder, view, left, [i, loop.index])[0])
                terms = emit.spread(builder, number, count), lanes[j], builder.load(cell)
                builder.store(emit.fma(builder, *terms), cell)
        places = [emit.place(context, builder, matrix, out, list(index)) for index in sums]
        with builder.if_else(keep) as (adding, replacing):
            with adding:
                # All are read before any is written, since rows may repeat.
                old = [emit.load(builder, vector, *place) for place in places]
                for place, cell, kept in zip(places, sums.values(), old, strict=True):
                    emit.store(builder, *place, emit.fma(builder, builder.load(cell), factor, kept))
            with replacing:
                for place, cell in zip(places, sums.values(), strict=True):
                    emit.store(builder, *place, builder.fmul(builder.load(cell), factor))
        return context.get_dummy_value()

    def plain(
        out: Floats, left: Floats, right: Floats, row: int, column: int, keep: bool, factor: float
    ) -> None:
        rows = slice(row, min(row + height, len(out)))
        columns = slice(column, column + width * vector_bytes // out.itemsize)
        out[rows, columns] = factor * (left[rows, : len(right)] @ right[:, columns]) + (
            out[rows, columns] if keep else 0.0
        )

    def define(_: Any, out: Any, left: Any, right: Any, row: Any, column: Any, keep: Any, factor: Any) -> Any:
        return types.none(out, left, right, types.intp, types.intp, types.boolean, types.float64), lower

    return compiled_as(define)(plain)


_wide_tile, _tall_tile = _tile(_SHORT, 2, _LINE_BYTES), _tile(_TALL, 1, _LINE_BYTES)
_narrow_tile = _tile(_TALL, 1, _LINE_BYTES // 2)
_wide_rest, _tall_rest = _tile(2, 2, _LINE_BYTES), _tile(_SHORT, 1, _LINE_BYTES)  # for the last few rows


@kernel_for(_product_types(types.float64), _product_types(types.float32))
def multiply(out: Floats, left: Floats, right: Floats, keep: bool, factor: float, upper: bool) -> None:
    """`out` becomes `factor` times the product, plus itself if `keep`. `upper` spares the lower triangle.

    The three may also be of single precision, which takes half the time.
    """
    out, left, right = borrowed((out, left, right))
    (height, width), size = out.shape, out.itemsize
    if width > 1 and len(right) and (right.strides[1] != size or out.strides[1] != size):
        raise ValueError("a right factor or a result has gaps within its rows")
    lanes, column = _LINE_BYTES // size, 0
    while column < width:
        row = 0
        if 2 * (width - column) > 3 * lanes:
            column += lanes
            while row < (min(height, column) if upper else height):
                if height - row > 2:
                    _wide_tile(out, left, right, row, column - lanes, keep, factor)
                else:
                    _wide_rest(out, left, right, row, column - lanes, keep, factor)
                row += _SHORT
        while row < (min(height, column + lanes) if upper else height):
            if height - row <= _SHORT:
                _tall_rest(out, left, right, row, column, keep, factor)
            elif 2 * (width - column) > lanes:
                _tall_tile(out, left, right, row, column, keep, factor)
            else:
                _narrow_tile(out, left, right, row, column, keep, factor)
            row += _TALL
        column += lanes


@kernel
def whole_lanes(count: int) -> int:
    """`count`, rounded up."""
    return (count + LANES - 1) // LANES * LANES


def _lower_empty(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, shape = signature.return_type, values[-2:]
    size = shape[0].type(kind.dtype.bitwidth // 8)
    strides, array = [builder.mul(shape[1], size), size], context.make_array(kind)(context, builder)
    owner = context.nrt.meminfo_alloc_aligned(builder, builder.mul(shape[0], strides[0]), _LINE_BYTES)
    data = builder.bitcast(context.nrt.meminfo_data(builder, owner), array.data.type)
    populate_array(array, data=data, shape=list(shape), strides=strides, itemsize=size, meminfo=owner)
    return array._getvalue()


def _empty_of(number: Any, *first: Any) -> Any:
    return types.Array(number, 2, "C")(*first, types.intp, types.intp), _lower_empty


@compiled_as(lambda _, height, width: _empty_of(types.float64))
def empty_matrix(height: int, width: int) -> Floats:
    """It starts on a cache line, which speeds up its reading."""
    return np.empty((height, width))


@compiled_as(lambda _, other, height, width: _empty_of(other.dtype, other))
def empty_as(other: Floats, height: int, width: int) -> Floats:
    """An `empty_matrix` of the other's precision."""
    return np.empty((height, width), other.dtype)


@kernel
def copy_into(target: Floats, matrix: Floats) -> None:
    """Into the leading rows, as far as the target is wide. Where the matrix is narrower, it counts as 0."""
    for row in range(len(matrix)):
        for i in range(0, target.shape[1], LANES):
            store(target, (row, i), load(matrix, (row, i)))


@kernel_for((_VIEW, _VIEW))
def product(left: Floats, right: Floats) -> Floats:
    out = empty_matrix(left.shape[0], right.shape[1])
    multiply(out, left, right, False, 1.0, False)
    return out


def _lower_turn(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    out, matrix, row, column = values
    rows = _rows_from(builder, context.make_array(_VIEW)(context, builder, matrix), row, LANES)
    lanes = [
        emit.load(builder, VECTOR, *emit.place(context, builder, _VIEW, matrix, [i, column])) for i in rows
    ]
    for step in (1, 2, 4):  # swap the corners of ever larger squares
        lower = [LANES + (j ^ step) if j & step else j for j in range(LANES)]
        upper = [j if j & step else LANES + (j ^ step) for j in range(LANES)]
        lanes = [
            emit.shuffle(builder, lanes[i], lanes[i ^ step], upper if i & step else lower)
            for i in range(LANES)
        ]
    columns = _rows_from(builder, context.make_array(_MATRIX)(context, builder, out), column, LANES)
    for j in reversed(range(LANES)):
        emit.store(builder, *emit.place(context, builder, _MATRIX, out, [columns[j], row]), lanes[j])
    return context.get_dummy_value()


@compiled_as(
    lambda _, out, matrix, row, column: (types.none(_MATRIX, _VIEW, types.intp, types.intp), _lower_turn)
)
def _turn_square(out: Floats, matrix: Floats, row: int, column: int) -> None:
    out[column : column + LANES, row : row + LANES] = matrix[row : row + LANES, column : column + LANES].T


@kernel_for((_VIEW,))
def transposed(matrix: Floats) -> Floats:
    height, width = matrix.shape
    out = empty_matrix(width, height)
    for column in range(0, width, LANES):
        for row in range(0, height, LANES):
            _turn_square(out, matrix, row, column)
    return out


@kernel_for((_LINE, _LINE))
def dot(first: Floats, second: Floats) -> float:
    """Neither may have gaps. The shorter one counts as 0 beyond its end."""
    even = odd = spread(0.0)
    for i in range(0, min(first.size, second.size), 2 * LANES):
        even = fma(load(first, i), load(second, i), even)
        odd = fma(load(first, i + LANES), load(second, i + LANES), odd)
    return total(even + odd)


@kernel_for((_LINE, _VIEW))
def combine(amounts: Floats, rows: Floats) -> Floats:
    """The sum of the first rows, each times its amount."""
    out, count = np.zeros(rows.shape[1]), amounts.size
    # Four whole rows at a time: large tables are read fastest in the order in which they lie.
    for k in range(0, count - 3, 4):
        first, second, third, fourth = amounts[k], amounts[k + 1], amounts[k + 2], amounts[k + 3]
        for i in range(0, out.size, LANES):
            some = fma(second, load(rows, (k + 1, i)), first * load(rows, (k, i)))
            others = fma(fourth, load(rows, (k + 3, i)), third * load(rows, (k + 2, i)))
            store(out, i, load(out, i) + (some + others))
    for k in range(count - count % 4, count):
        for i in range(0, out.size, LANES):
            store(out, i, fma(amounts[k], load(rows, (k, i)), load(out, i)))
    return out


@kernel_for((_VIEW, _LINE))
def overlaps(rows: Floats, vector: Floats) -> Floats:
    """Each row's `dot` with `vector`."""
    out = np.empty(rows.shape[0])
    for k in range(out.size):
        sums = spread(0.0)
        for i in range(0, vector.size, LANES):
            sums = fma(load(rows, (k, i)), load(vector, i), sums)
        out[k] = total(sums)
    return out


@kernel
def set_overlaps(gram: Floats, rows: Floats, picks: Integers) -> None:
    """Set gram[i, j] to the `dot` of those two rows, for each i of `picks` and each j from there on."""
    last = picks.size - 1
    for first in range(0, picks.size, 3):
        a, b, c = picks[first], picks[min(first + 1, last)], picks[min(first + 2, last)]
        for second in range(first, picks.size, 3):
            x, y, z = picks[second], picks[min(second + 1, last)], picks[min(second + 2, last)]
            ax = ay = az = bx = by = bz = cx = cy = cz = spread(0.0)
            for i in range(0, rows.shape[1], LANES):
                of_x, of_y, of_z = load(rows, (x, i)), load(rows, (y, i)), load(rows, (z, i))
                of_a, of_b, of_c = load(rows, (a, i)), load(rows, (b, i)), load(rows, (c, i))
                ax, ay, az = fma(of_a, of_x, ax), fma(of_a, of_y, ay), fma(of_a, of_z, az)
                bx, by, bz = fma(of_b, of_x, bx), fma(of_b, of_y, by), fma(of_b, of_z, bz)
                cx, cy, cz = fma(of_c, of_x, cx), fma(of_c, of_y, cy), fma(of_c, of_z, cz)
            gram[a, x], gram[a, y], gram[a, z] = total(ax), total(ay), total(az)
            gram[b, x], gram[b, y], gram[b, z] = total(bx), total(by), total(bz)
            gram[c, x], gram[c, y], gram[c, z] = total(cx), total(cy), total(cz)


@kernel
def sum_of(matrix: Floats) -> float:
    sums = spread(0.0)
    for i in range(0, matrix.shape[1], LANES):
        for row in range(len(matrix)):
            sums += load(matrix, (row, i))
    return total(sums)


@kernel
def place_of_highest(values: Floats) -> int:
    """Like `np.argmax`, whose use in a kernel makes every run import scipy.linalg. So does `sum`."""
    place, highest = 0, -math.inf
    for i, value in enumerate(values):
        if value > highest:
            place, highest = i, value
    return place
