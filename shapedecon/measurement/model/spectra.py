"""The model and its derivatives in Fourier space, where an ellipse is a circle at sheared wavenumbers."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shapedecon.algebra.basis import modes_up_to, sample_basis
from shapedecon.algebra.laguerre import ladder_spectra
from shapedecon.jit import kernel
from shapedecon.measurement.model.tables import SMALLEST_SCALE, Tables
from shapedecon.records import Floats

# The parameters of the profile. (ETA1, ETA2) has the modulus ln(a / b), and (U, V) is the centre on the sky,
# from the middle of the box. The flux is last, so that it joins the detail among the linear unknowns.
CONCENTRATION, LOG_RADIUS, ETA1, ETA2, U, V, LOG_FLUX = range(7)
PARAMETERS = 7


class Basis(NamedTuple):
    """The Cartesian modes of the detail, which lie in the profile's ellipse."""

    order: int
    scale: float  # in the ellipse's radii


NO_DETAIL = Basis(-1, 1.0)


class Spectra(NamedTuple):
    """About the model's centre: its derivatives by each parameter, then the modes of the detail."""

    values: Floats  # [unknown, wavenumber]; that of LOG_FLUX is also the profile itself
    odd: NDArray[np.bool_]  # the spectrum is -i times the values


@kernel
def model_spectra(params: Floats, basis: Basis, k_u: Floats, k_v: Floats, tables: Tables) -> Spectra:
    """The detail's coefficients are in units of the profile's flux."""
    values = np.empty((PARAMETERS + modes_up_to(basis.order), k_u.size))
    odd = np.zeros(len(values), np.bool_)
    odd[U] = odd[V] = True
    flux, area = math.exp(params[LOG_FLUX]), math.exp(2.0 * params[LOG_RADIUS])
    eta1, eta2 = params[ETA1], params[ETA2]
    eta = max(math.hypot(eta1, eta2), 1e-4)
    cosh, sinhc = area * math.cosh(eta), area * math.sinh(eta) / eta
    bend, squares = (cosh - sinhc) / (eta * eta), np.empty(k_u.size)
    for i in range(k_u.size):
        uu, vv, cross = k_u[i] * k_u[i], k_v[i] * k_v[i], 2.0 * k_u[i] * k_v[i]
        aligned = eta1 * (uu - vv) + eta2 * cross
        squares[i] = cosh * (uu + vv) + sinhc * aligned
        common = sinhc * (uu + vv) + bend * aligned
        values[ETA1, i], values[ETA2, i] = eta1 * common + sinhc * (uu - vv), eta2 * common + sinhc * cross
    series = profile_series(params[CONCENTRATION], tables)
    curves = np.dot(series, ladder_spectra(SMALLEST_SCALE, series.shape[1], squares))
    for i in range(k_u.size):
        profile, slope = flux * curves[PROFILE, i], flux * curves[_SLOPE, i]
        values[LOG_FLUX, i], values[CONCENTRATION, i] = profile, flux * curves[STEEPENING, i]
        values[LOG_RADIUS, i] = 2.0 * squares[i] * slope
        values[ETA1, i] *= slope
        values[ETA2, i] *= slope
        values[U, i], values[V, i] = k_u[i] * profile, k_v[i] * profile
    if basis.order >= 0:
        _detail_spectra(ellipse_axes(params), basis, k_u, k_v, flux, values[PARAMETERS:], odd[PARAMETERS:])
    return Spectra(values, odd)


PROFILE, STEEPENING, _SLOPE = range(3)


@kernel
def profile_series(concentration: float, tables: Tables) -> Floats:
    """The round coefficients of the profile, and of its derivatives by the concentration and by k²."""
    place, series = math.tanh(concentration), np.zeros((3, tables.profiles.shape[1]))
    power, derivative = 1.0, 0.0
    for degree in range(len(tables.profiles)):
        for p in range(series.shape[1]):
            series[PROFILE, p] += power * tables.profiles[degree, p]
            series[STEEPENING, p] += derivative * tables.profiles[degree, p]
            series[_SLOPE, p] += power * tables.slopes[degree, p]
        power, derivative = power * place, (degree + 1) * power * (1.0 - place * place)
    return series


@kernel
def major_axis(params: Floats, least_eta: float) -> float:
    return math.exp(params[LOG_RADIUS] + 0.5 * max(math.hypot(params[ETA1], params[ETA2]), least_eta))


@kernel
def ellipse_axes(params: Floats) -> Floats:
    """The symmetric matrix that takes the unit circle to the ellipse on the sky."""
    radius, eta = math.exp(params[LOG_RADIUS]), max(math.hypot(params[ETA1], params[ETA2]), 1e-8)
    mean, stretch = radius * math.cosh(0.5 * eta), radius * math.sinh(0.5 * eta) / eta
    axes = np.empty((2, 2))
    axes[0, 0], axes[1, 1] = mean + stretch * params[ETA1], mean - stretch * params[ETA1]
    axes[0, 1] = axes[1, 0] = stretch * params[ETA2]
    return axes


@kernel
def _detail_spectra(
    axes: Floats, basis: Basis, k_u: Floats, k_v: Floats, flux: float, values: Floats, odd: NDArray[np.bool_]
) -> None:
    """Fill `values` and `odd` for the Cartesian modes in the ellipse of `axes`, each times `flux`."""
    order, first, second = basis.order, np.empty(k_u.size), np.empty(k_u.size)
    for i in range(k_u.size):
        first[i] = basis.scale * (axes[0, 0] * k_u[i] + axes[1, 0] * k_v[i])
        second[i] = basis.scale * (axes[0, 1] * k_u[i] + axes[1, 1] * k_v[i])
    along_first, along_second, mode = sample_basis(order, first, 1.0), sample_basis(order, second, 1.0), 0
    for n in range(order + 1):
        factor = 2.0 * math.pi * flux * (1 - (n & 2))  # a mode is its own transform, times (-i)^n
        for n2 in range(n + 1):
            odd[mode] = n & 1
            for i in range(k_u.size):
                values[mode, i] = factor * along_first[n - n2, i] * along_second[n2, i]
            mode += 1
