"""Slow, obvious versions of the algebra, written from the paper's formulae."""

import math

import numpy as np
from scipy.special import eval_hermite

from shapedecon.algebra.model import Shapelet


def hermite_function(n, x, scale):
    norm = math.sqrt(2.0**n * math.sqrt(math.pi) * math.factorial(n) * scale)
    return eval_hermite(n, x / scale) * np.exp(-0.5 * (x / scale) ** 2) / norm


def modes(order):
    return [(n - n2, n2) for n in range(order + 1) for n2 in range(n + 1)]


def evaluate(model, x, y):
    return sum(
        value * hermite_function(n1, x, model.scale) * hermite_function(n2, y, model.scale)
        for value, (n1, n2) in zip(model.coeffs, modes(model.order), strict=True)
        if value
    )


def lopsided(rng, order, scale, roughness=0.1):
    """A unit-flux model with no symmetry."""
    coeffs = roughness * rng.normal(size=len(modes(order)))
    coeffs[0] = 1.0
    return Shapelet(coeffs, scale).normalised()
