"""Matrices that depend only on the PSF, an order and a node of the scale grid, kept for the next galaxy.

What the store holds changes the speed, never a result.
"""

from typing import NamedTuple

import numpy as np

from shapedecon.jit import kernel
from shapedecon.jit.lanes import LANES
from shapedecon.jit.matrices import whole_lanes
from shapedecon.limits import MAX_GALAXY_ORDER, MAX_PSF_ORDER
from shapedecon.measurement.deconvolution.grid import HIGHEST_NODE
from shapedecon.records import Floats, Integers

# The kinds of entries: one for each level of the spectral grid, and the templates.
SPECTRAL_LEVELS = TEMPLATES = 20
_POOL_SIZE = 12_000_000  # numbers; only the part in use takes memory


class Store(NamedTuple):
    pool: Floats
    entries: Integers  # [kind, order, node]: the PSF's serial number, and the position in `pool`
    state: Integers  # the present PSF's serial number, and the first free position
    owner: Floats  # the present PSF's scale, size and coefficients


def empty_store() -> Store:
    entries = np.zeros((TEMPLATES + 1, MAX_GALAXY_ORDER + 3, HIGHEST_NODE + 1, 2), np.int64)
    pool, owner = np.empty(_POOL_SIZE), np.zeros(2 + (MAX_PSF_ORDER + 1) ** 2)
    return Store(pool[-(pool.ctypes.data // 8) % LANES :], entries, np.array([1, 0]), owner)


@kernel
def assign(store: Store, psf: Floats, beta: float) -> None:
    """Forget everything, unless this is the PSF that the store already serves."""
    coeffs, owner = psf.reshape(psf.size), store.owner
    same = owner[0] == beta and owner[1] == psf.size
    owner[0], owner[1] = beta, psf.size
    for i in range(coeffs.size):
        same &= owner[2 + i] == coeffs[i]
        owner[2 + i] = coeffs[i]
    if not same:
        store.state[0], store.state[1] = store.state[0] + 1, 0


@kernel
def claim(store: Store, kind: int, order: int, node: int, length: int) -> tuple[Floats, bool]:
    """Memory for an entry, and whether it is filled already. If not, the caller must fill it."""
    serial, free = store.state[0], store.state[1]
    if store.entries[kind, order, node, 0] == serial:
        start = store.entries[kind, order, node, 1]
        return store.pool[start : start + length], True
    if free + length > store.pool.size:
        return np.empty(length), False
    store.entries[kind, order, node, 0], store.entries[kind, order, node, 1] = serial, free
    store.state[1] = free + whole_lanes(length)
    return store.pool[free : free + length], False
