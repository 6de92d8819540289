"""The exponential, the cosine and the sine of lanes, to within a few roundings."""

import math

from shapedecon.jit import kernel
from shapedecon.jit.lanes import Lanes, at_least, fma, power_of_two, spread

_ROUNDER = 1.5 * 2.0**52  # a sum with this has no fraction
_LN2_HEAD = round(math.log(2.0) * 2**32) / 2**32  # its multiples are exact
_LN2_TAIL = math.log(2.0) - _LN2_HEAD
_EXP_SERIES = tuple(1.0 / math.factorial(n) for n in range(12, -1, -1))
_COS_SERIES = tuple((-1.0) ** n / math.factorial(2 * n) for n in range(8, -1, -1))
_SIN_SERIES = tuple((-1.0) ** n / math.factorial(2 * n + 1) for n in range(8, -1, -1))


@kernel
def exp(exponents: Lanes) -> Lanes:
    """For exponents below 700. Those below -700 count as -700."""
    exponents = at_least(exponents, -700.0)
    doublings = (exponents * (1.0 / math.log(2.0)) + _ROUNDER) - _ROUNDER
    rest, value = fma(doublings, -_LN2_TAIL, fma(doublings, -_LN2_HEAD, exponents)), spread(0.0)
    for coefficient in _EXP_SERIES:
        value = fma(value, rest, coefficient)
    return value * power_of_two(doublings)


@kernel
def cos_and_sin(angles: Lanes) -> tuple[Lanes, Lanes]:
    turns = angles * (0.5 / math.pi)
    quarter = (turns - ((turns + _ROUNDER) - _ROUNDER)) * (0.5 * math.pi)
    square, cos, sin = quarter * quarter, spread(0.0), spread(0.0)
    for n in range(len(_COS_SERIES)):
        cos, sin = fma(cos, square, _COS_SERIES[n]), fma(sin, square, _SIN_SERIES[n])
    sin *= quarter
    for _ in range(2):
        cos, sin = (cos - sin) * (cos + sin), 2.0 * cos * sin
    return cos, sin
