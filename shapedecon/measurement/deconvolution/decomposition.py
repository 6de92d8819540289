"""The least-squares decomposition of a stamp into shapelets of one scale."""

import math

import numpy as np

from shapedecon.algebra.basis import modes_up_to, pixel_basis
from shapedecon.jit import kernel
from shapedecon.measurement.deconvolution.normal import drawn_normal, normal_by_axis, project
from shapedecon.measurement.linalg import factorise, identity, invert_upper, orthonormalise, rank
from shapedecon.measurement.stamp import CORRELATED, UNIFORM, Stamp
from shapedecon.records import Floats

_INDEPENDENT = 1e-6  # less than this share of a sampled mode's length adds nothing to the lower ones


@kernel
def decompose(stamp: Stamp, x: float, y: float, scale: float, order: int) -> tuple[Floats, Floats]:
    """Coefficients h, and a root S of their covariance S @ S.T. Modes the pixels cannot determine are 0."""
    ny, nx = stamp.data.shape
    along_x, along_y = pixel_basis(order, nx, x, scale), pixel_basis(order, ny, y, scale)
    factor, projections = _factored(stamp, along_x, along_y, x, y, scale)
    root = invert_upper(factor)
    return np.dot(root, projections), root


@kernel
def decomposition_chi2(stamp: Stamp, x: float, y: float, scale: float, order: int) -> tuple[float, int]:
    """Chi-squared and its degrees of freedom."""
    ny, nx = stamp.data.shape
    along_x, along_y = pixel_basis(order, nx, x, scale), pixel_basis(order, ny, y, scale)
    # The factors are triangular, so the orthonormal rows span the same triangle of modes.
    factor_x, factor_y = orthonormalise(along_x, _INDEPENDENT), orthonormalise(along_y, _INDEPENDENT)
    if stamp.weighting == UNIFORM:
        projections, modes = project(stamp.data, along_x, along_y), 0
        for n1 in range(order + 1):
            for n2 in range(order + 1 - n1):
                modes += factor_x[n1, n1] * factor_y[n2, n2] > 0.0
    else:
        factor, projections = _factored(stamp, along_x, along_y, x, y, scale)
        modes = rank(factor)
    return stamp.total - np.dot(projections, projections), stamp.good - modes


@kernel
def decompose_image(image: Floats, x: float, y: float, scale: float, order: int) -> Floats:
    """Coefficients [n2, n1] of an image with equal weights, with no 2-D matrix."""
    ny, nx = image.shape
    along_x, along_y = pixel_basis(order, nx, x, scale), pixel_basis(order, ny, y, scale)
    inverse_x = invert_upper(orthonormalise(along_x, _INDEPENDENT))
    inverse_y = invert_upper(orthonormalise(along_y, _INDEPENDENT))
    projections = np.dot(np.dot(along_y, image), along_x.T)
    for n2 in range(order + 1):
        for n1 in range(order + 1 - n2, order + 1):
            projections[n2, n1] = 0.0
    return np.dot(np.dot(inverse_y, projections), inverse_x.T)


@kernel
def _factored(
    stamp: Stamp, along_x: Floats, along_y: Floats, x: float, y: float, scale: float
) -> tuple[Floats, Floats]:
    """R with R.T @ R = M^T W M, and R^-T M^T W d."""
    if stamp.weighting == CORRELATED:
        order = along_x.shape[0] - 1
        radius = scale * (math.sqrt(2.0 * order + 1.0) + 3.0)
        normal, vector = drawn_normal(stamp, identity(modes_up_to(order)), along_x, along_y, x, y, radius)
    else:
        weight, weighted = np.ones(stamp.data.shape), stamp.white.copy()
        for row in range(stamp.root_weight.shape[0]):
            for column in range(stamp.root_weight.shape[1]):
                weight[row, column] = stamp.root_weight[row, column] ** 2
                weighted[row, column] *= stamp.root_weight[row, column]
        normal, vector = normal_by_axis(weight, along_x, along_y), project(weighted, along_x, along_y)
    factorise(normal, vector, _INDEPENDENT**2)
    return normal, vector
