"""Logarithms and powers for loops over moves. A call of the C library would not vectorise.

Each takes the exponent from a float's bits, and the rest from a short series. Both are true to
about one part in a hundred thousand.
"""

import math

import numpy as np

from impostor.kernels import lean

_FRACTION_BITS, _BIAS = 52, 1023
_FRACTION = 2**_FRACTION_BITS - 1
# From here to twice this, floats are whole numbers and count up as their bits do.
_WHOLE = 2.0**_FRACTION_BITS
_WHOLE_BITS, _ONE_BITS = (int(np.float64(number).view(np.int64)) for number in (_WHOLE, 1))
_LN_2 = math.log(2)
_MOST_POWER = 600.0  # of e, either way, so that a product of a few chances is still a number


@lean
def log(value: float) -> float:
    """Of a number that is not negative. Zero gives about -709."""
    bits = np.float64(value).view(np.int64)
    twos = np.int64(bits >> _FRACTION_BITS | _WHOLE_BITS).view(np.float64) - (_WHOLE + _BIAS)
    rest = np.int64(bits & _FRACTION | _ONE_BITS).view(np.float64)  # from 1 to 2
    ratio = (rest - math.sqrt(2)) / (rest + math.sqrt(2))
    square = ratio * ratio
    return float((twos + 0.5) * _LN_2 + ratio * (2 + square * (2 / 3 + square * (2 / 5))))


@lean
def exp(power: float) -> float:
    power = max(-_MOST_POWER, min(power, _MOST_POWER))
    rounded = power * (1 / _LN_2) + (_WHOLE + _BIAS)
    rest = power - (rounded - (_WHOLE + _BIAS)) * _LN_2
    twos = np.int64(np.float64(rounded).view(np.int64) << _FRACTION_BITS).view(np.float64)
    series = 1 / 2 + rest * (1 / 6 + rest * (1 / 24 + rest * (1 / 120)))
    return float(twos * (1 + rest * (1 + rest * series)))
