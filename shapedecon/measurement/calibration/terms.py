"""The terms of which a galaxy's e is a weighted sum, and how each changes when the modes do.

Every term is a shape, which turns like an ellipticity, times a scalar, times a power of the brightness.
Plans hold weights for exactly these terms, in this order: a change needs a new format of the plan.
"""

import math
from typing import NamedTuple

import numpy as np

from shapedecon.algebra.basis import modes_up_to
from shapedecon.algebra.polar import Complexes, polar_index, polar_to_cartesian
from shapedecon.jit import kernel
from shapedecon.jit.lanes import LANES, Lanes, fma, load, spread, store
from shapedecon.jit.matrices import empty_matrix
from shapedecon.jit.matrices import product as matrix_product
from shapedecon.records import Floats

ORDERS = (2, 4, 6)  # of the modes that an estimate may use
HIGHEST_ORDER = ORDERS[-1]
VALUE, BY_G1, BY_G2 = range(3)

_POLAR_MODES = ((0, 0), (2, 0), (2, 2), (3, 1), (3, 3), (4, 0), (4, 2), (4, 4), (6, 2))  # (n, m)
_P00, _P20, _P22, _P31, _P33, _P40, _P42, _P44, _P62 = range(len(_POLAR_MODES))
_TO_POLAR = np.array(
    [
        math.sqrt(2.0 if m else 1.0) * polar_to_cartesian(HIGHEST_ORDER)[:, polar_index(n, m)].conj()
        for n, m in _POLAR_MODES
    ]
).T.copy()
_TO_POLAR_PARTS = _TO_POLAR.view(np.float64)
QUADRUPOLES = _TO_POLAR[:, [_P22, _P42, _P62]].copy().view(np.float64)  # both components, for each order

# The last three shapes and the last two scalars are what a neighbour makes of a peak.
_QUADRUPOLE, _QUADRUPOLE_4, _QUADRUPOLE_6, _FLEXION_SQUARED, _FLEXION_TREFOIL, _BOXINESS = range(6)
_ONE, _SIZE, _SIZE_SQUARED, _ELONGATION, _SIZE_ELONGATION, _KURTOSIS, _SIZE_KURTOSIS = range(7)
_ALIGNMENT, _FLEXION, _TREFOIL = range(7, 10)
_PRODUCTS_BY_ORDER = (
    [(_QUADRUPOLE, scalar) for scalar in (_ONE, _SIZE, _SIZE_SQUARED, _ELONGATION, _SIZE_ELONGATION)],
    [(_QUADRUPOLE, scalar) for scalar in (_KURTOSIS, _SIZE_KURTOSIS, _ALIGNMENT, _FLEXION, _TREFOIL)]
    + [(_QUADRUPOLE_4, scalar) for scalar in (_ONE, _SIZE, _ELONGATION, _KURTOSIS)]
    + [
        (shape, scalar)
        for shape in (_FLEXION_SQUARED, _FLEXION_TREFOIL, _BOXINESS)
        for scalar in (_ONE, _SIZE, _KURTOSIS)
    ],
    [(_QUADRUPOLE_6, scalar) for scalar in (_ONE, _SIZE, _ELONGATION)],
)
_PRODUCTS = np.concatenate(_PRODUCTS_BY_ORDER)
_POWERS = 3
_HALF_BRIGHT = 15.0  # the S/N at which the brightness, which runs from -1 to 1, is 0
TERM_COUNTS = tuple(_POWERS * int(count) for count in np.cumsum([len(some) for some in _PRODUCTS_BY_ORDER]))
_UNITS = np.eye(6, LANES)
_PARTS, _PAIRS = _UNITS.reshape(3, 2, LANES).sum(axis=0), _UNITS.reshape(3, 2, LANES).sum(axis=1)


class Varying(NamedTuple):
    """A quantity and its derivatives along the two components of shear."""

    value: complex
    by_g1: complex
    by_g2: complex


@kernel
def level_of(order: int) -> int:
    """Its place in `ORDERS`."""
    return order // 2 - 1


@kernel
def shape_terms(modes: Floats, order: int, damping: float) -> Complexes:
    """[term, VALUE or BY_G1 or BY_G2], from packed modes that are indexed [the same, mode].

    The first term is the quadrupole over the flux plus `damping`, which is all that fixed weights use. A
    fourth column, of zeros, fills the lanes.
    """
    polar = matrix_product(modes, _TO_POLAR_PARTS[: modes_up_to(order)]).view(np.complex128)
    flux = _mode(polar, _P00)
    unit = _inverse(flux, damping)
    quadrupole = times(_mode(polar, _P22), unit)
    size = times(_plus(_mode(polar, _P20), flux), unit)
    flexion, trefoil = _bounded(_mode(polar, _P31), unit), _bounded(_mode(polar, _P33), unit)
    quadrupole_4 = _bounded(_mode(polar, _P42), unit)
    elongation, kurtosis = _overlap(quadrupole, quadrupole), _bounded(_mode(polar, _P40), unit)
    shapes = (
        quadrupole,
        quadrupole_4,
        _bounded(_mode(polar, _P62), unit),
        times(flexion, flexion),
        times(trefoil, _conjugate(flexion)),
        times(_bounded(_mode(polar, _P44), unit), _conjugate(quadrupole)),
    )
    scalars = (
        Varying(1 + 0j, 0j, 0j),
        size,
        times(size, size),
        elongation,
        times(size, elongation),
        kurtosis,
        times(size, kurtosis),
        _overlap(quadrupole, quadrupole_4),
        _overlap(flexion, flexion),
        _overlap(trefoil, trefoil),
    )
    brightness = times(_plus(flux, Varying(complex(-_HALF_BRIGHT), 0j, 0j)), _inverse(flux, _HALF_BRIGHT))
    # In lanes, a term is its three complex numbers in a row.
    terms, by_brightness = empty_matrix(TERM_COUNTS[level_of(order)], LANES), _slopes_of(brightness)
    for product in range(len(terms) // _POWERS):
        shape, scalar = shapes[_PRODUCTS[product, 0]], scalars[_PRODUCTS[product, 1]]
        value = fma(shape.value.real, load(_PARTS, (0, 0)), shape.value.imag * load(_PARTS, (1, 0)))
        term = fma(_in_lanes(shape), scalar.value.real, value * _slopes_of(scalar))
        value *= scalar.value.real
        for place in range(_POWERS * product, _POWERS * (product + 1)):
            store(terms, (place, 0), term)
            term, value = (
                fma(term, brightness.value.real, value * by_brightness),
                value * brightness.value.real,
            )
    return terms.view(np.complex128)


@kernel
def _in_lanes(a: Varying) -> Lanes:
    lanes = spread(0.0)
    for part in range(3):
        lanes = fma(a[part].real, load(_UNITS, (2 * part, 0)), lanes)
        lanes = fma(a[part].imag, load(_UNITS, (2 * part + 1, 0)), lanes)
    return lanes


@kernel
def _slopes_of(a: Varying) -> Lanes:
    """Those of a real quantity, each in both lanes of its derivative."""
    return fma(a.by_g1.real, load(_PAIRS, (BY_G1, 0)), a.by_g2.real * load(_PAIRS, (BY_G2, 0)))


@kernel
def _mode(polar: Complexes, place: int) -> Varying:
    return Varying(polar[VALUE, place], polar[BY_G1, place], polar[BY_G2, place])


@kernel
def _plus(a: Varying, b: Varying) -> Varying:
    return Varying(a.value + b.value, a.by_g1 + b.by_g1, a.by_g2 + b.by_g2)


@kernel
def times(a: Varying, b: Varying) -> Varying:
    return Varying(
        a.value * b.value, a.by_g1 * b.value + a.value * b.by_g1, a.by_g2 * b.value + a.value * b.by_g2
    )


@kernel
def _conjugate(a: Varying) -> Varying:
    return Varying(a.value.conjugate(), a.by_g1.conjugate(), a.by_g2.conjugate())


@kernel
def _overlap(a: Varying, b: Varying) -> Varying:
    product = times(a, _conjugate(b))
    return Varying(complex(product.value.real), complex(product.by_g1.real), complex(product.by_g2.real))


@kernel
def _inverse(a: Varying, offset: float) -> Varying:
    """1 / (a + offset), for a real a."""
    inverse = 1.0 / (a.value.real + offset)
    return Varying(complex(inverse), -inverse * inverse * a.by_g1, -inverse * inverse * a.by_g2)


@kernel
def _bounded(mode: Varying, unit: Varying) -> Varying:
    """z / sqrt(1 + |z|^2) for z = mode * unit. Beside a bright neighbour, z itself can be huge."""
    z = times(mode, unit)
    square = _overlap(z, z)
    root = 1.0 / math.sqrt(1.0 + square.value.real)
    slope = -0.5 * root**3
    return times(z, Varying(complex(root), slope * square.by_g1, slope * square.by_g2))
