"""exp, log and their relatives, from arithmetic alone, so that they work on whole vectors.

Each reduces its argument to a short interval, and sums a series there. `benchmarks.elementary`
finds their errors. They are right whether subnormals are flushed to 0, as on a CPU, or kept.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcd._kernel.ir import Value, fused, intrinsic, select

# ln 2 in two parts. The first has nine bits, so that its product with any exponent is exact.
_LN2_HIGH = 355 / 512
_LN2_LOW = -2.1219444005469058e-4
# By a float's bytes: the terms of a series beyond which the rest is below a tenth of its rounding.
_EXP_TERMS = {4: 7, 8: 13}
_LOG_TERMS = {4: 4, 8: 10}
_ERF_INV_DEGREES = {4: 12, 8: 36}
_ERF_INV_POINTS = 512
_SATURATED = 20  # Beyond this, e^-2x is below the rounding of a float64.
_CENTRAL = 2.5  # The range of √w up to which the inverse of erf is smooth in w itself.


def horner(x: Value, coefficients: Sequence[float]) -> Value:
    """Return the polynomial with these coefficients, of which the constant is the first."""
    total = x.code.constant(coefficients[-1], x.dtype)
    for coefficient in reversed(coefficients[:-1]):
        total = fused(total, x, coefficient)
    return total


class _Exponential(NamedTuple):
    """The number (1 + rest) 2^k. The power comes as two factors, since it may not be a float."""

    rest: Value
    first: Value
    second: Value

    @classmethod
    def of(cls, x: Value, base_two: bool = False) -> "_Exponential":
        """With k the whole number nearest to x / ln 2, the rest is Taylor's series of e^r - 1."""
        info = np.finfo(x.dtype)
        # Beyond this the result is infinite, or less than half of the least subnormal number.
        most = (info.maxexp + info.nmant + 1) * (1 if base_two else math.log(2))
        x = select(x > most, most, x)
        x = select(x < -most, -most, x)
        # Adding this rounds to a whole number, which is then in the last bits.
        shifter = x.code.constant(1.5 * 2.0**info.nmant, x.dtype)
        shifted = fused(x, 1 if base_two else 1 / math.log(2), shifter)
        k = shifted - shifter
        r = (x - k) * math.log(2) if base_two else fused(k, -_LN2_LOW, fused(k, -_LN2_HIGH, x))
        series = [1 / math.factorial(n) for n in range(2, _EXP_TERMS[x.dtype.itemsize] + 1)]
        exponent = shifted.bits() - shifter.bits()
        half = exponent >> 1
        factors = (_power_of_two(part, x.dtype) for part in (half, exponent - half))
        return cls(fused(r * r, horner(r, series), r), *factors)

    def times(self, factor: float) -> Value:
        return fused(self.rest, self.first, self.first) * (self.second * factor)


def _power_of_two(exponent: Value, dtype: np.dtype) -> Value:
    info = np.finfo(dtype)
    return ((exponent + (info.maxexp - 1)) << info.nmant).view(dtype)


def exp(x: Value) -> Value:
    return _Exponential.of(x).times(1)


def exp2(x: Value) -> Value:
    return _Exponential.of(x, base_two=True).times(1)


def expm1(x: Value) -> Value:
    parts = _Exponential.of(x)
    scale = parts.first * parts.second
    result = select(x > 2 * _SATURATED, parts.times(1), fused(scale, parts.rest, scale - 1))
    return select(x.equals(0), x, result)


def logistic(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def tanh(x: Value) -> Value:
    grown = expm1(2 * select(abs(x) > _SATURATED, _SATURATED, abs(x)))
    return intrinsic("copysign", grown / (grown + 2), x)


def cosh(x: Value) -> Value:
    half = _Exponential.of(abs(x)).times(0.5)
    return half + 0.25 / half


def sinh(x: Value) -> Value:
    grown = expm1(abs(x))
    near = 0.5 * (grown + grown / (grown + 1))
    far = _Exponential.of(abs(x)).times(0.5)
    return intrinsic("copysign", select(abs(x) > _SATURATED, far, near), x)


def _logarithm(x: Value, lost: Value | None = None, base_two: bool = False) -> Value:
    """Return the logarithm of x + lost, where `lost` is below the rounding of x.

    Write x = (1 + f) 2^k with 1 + f between √½ and √2. With s = f / (2 + f), log(1 + f) is
    2 atanh s = 2 s + s R, for R = 2 s²/3 + 2 s⁴/5 + ... And 2 s = f - s f, which keeps f exact.
    """
    info = np.finfo(x.dtype)
    is_subnormal = x < info.tiny
    bits = (x if lost else select(is_subnormal, x * 2.0**info.nmant, x)).bits()
    exponent = (bits - x.code.constant(math.sqrt(0.5), x.dtype).bits()) >> info.nmant
    f = (bits - (exponent << info.nmant)).view(x.dtype) - 1
    if lost is None:
        exponent = select(is_subnormal, exponent - info.nmant, exponent)
    else:  # Then x is 1 plus something, which is never subnormal.
        f = fused(lost, _power_of_two(-intrinsic("smin", exponent, info.maxexp - 2), x.dtype), f)
    s = f / (2 + f)
    series = [2 / (2 * n + 3) for n in range(_LOG_TERMS[x.dtype.itemsize])]
    near_one = fused(s, fused(s * s, horner(s * s, series), -f), f)
    k = exponent.cast(np.int32).cast(x.dtype)
    if base_two:
        result = fused(near_one, 1 / math.log(2), k)
    else:
        result = fused(k, _LN2_HIGH, fused(k, _LN2_LOW, near_one))
    result = select(x < math.inf, result, x)
    result = select(x < 0, math.nan, result)
    return select(x.equals(0), -math.inf, result)


def log(x: Value) -> Value:
    return _logarithm(x)


def log2(x: Value) -> Value:
    return _logarithm(x, base_two=True)


def log1p(x: Value) -> Value:
    rounded = 1 + x
    return select(x.equals(0), x, _logarithm(rounded, x - (rounded - 1)))


def _beyond_squares(x: Value, near: Value) -> Value:
    """Return log(1 + near), or log 2x where the 1 under a root is lost, and x² may overflow."""
    far = x > 1 / float(np.finfo(x.dtype).eps)
    result = log1p(select(far, x, near))
    return select(far, result + math.log(2), result)


def asinh(x: Value) -> Value:
    near = abs(x) + x * x / (1 + intrinsic("sqrt", 1 + x * x))
    return intrinsic("copysign", _beyond_squares(abs(x), near), x)


def acosh(x: Value) -> Value:
    near = (x - 1) + intrinsic("sqrt", (x - 1) * (x + 1))
    return select(x < 1, math.nan, _beyond_squares(x, near))


def atanh(x: Value) -> Value:
    return intrinsic("copysign", 0.5 * log1p(2 * abs(x) / (1 - abs(x))), x)


def single_power(x: Value, y: Value) -> Value:
    """Return x^y in float32, as exp(y log |x|) in float64, with the special cases of C's `pow`."""
    size = exp(y.cast(np.float64) * log(abs(x).cast(np.float64))).cast(x.dtype)
    size = select(y.equals(0) | (abs(x).equals(1) & y.equals(y)) | x.equals(1), 1, size)
    whole = intrinsic("floor", y).equals(y)
    odd = whole & intrinsic("floor", y * 0.5).differs(y * 0.5)
    signed = select(odd, intrinsic("copysign", size, x), size)
    return select((x < 0) & (x > -math.inf) & ~whole, math.nan, signed)


def erf_inv(x: Value) -> Value:
    """Return x times a polynomial in w = -log(1 - x²), or far out in √w.

    These variables are from Giles, *Approximating the erfinv function* (2011).
    """
    w = -log((1 - x) * (1 + x))
    central, tail, last = _erf_inv_polynomials(x.dtype)
    near = horner(w * (2 / _CENTRAL**2) - 1, central)
    far = horner((intrinsic("sqrt", w) - _CENTRAL) * (2 / (last - _CENTRAL)) - 1, tail)
    return x * select(abs(x).equals(1), math.inf, select(w < _CENTRAL**2, near, far))


@functools.cache
def _erf_inv_polynomials(dtype: np.dtype) -> tuple[list[float], list[float], float]:
    """Return the two Chebyshev series, as polynomials on [-1, 1], and the largest √w."""
    from scipy.special import erfcinv, erfinv

    def over_x(w: np.ndarray) -> np.ndarray:
        x = np.sqrt(-np.expm1(-w))
        return np.where(x < 0.5, erfinv(x), erfcinv(np.exp(-w) / (1 + x))) / x

    last = math.sqrt(-math.log(np.finfo(dtype).eps))
    degree = _ERF_INV_DEGREES[dtype.itemsize]

    def fit(w_at: Callable[[np.ndarray], np.ndarray]) -> list[float]:
        # Interpolating at many points, and then cutting the series off, averages their rounding.
        angles = (np.arange(_ERF_INV_POINTS, dtype=np.longdouble) + 0.5) * np.arccos(
            np.longdouble(-1)
        )
        angles /= _ERF_INV_POINTS
        values = over_x(w_at(np.cos(angles).astype(float)))
        series = 2 * (np.cos(np.outer(np.arange(degree + 1), angles)) * values).mean(1)
        series[0] /= 2
        return np.polynomial.chebyshev.cheb2poly(series).astype(float).tolist()

    central = fit(lambda t: (t + 1) * _CENTRAL**2 / 2)
    tail = fit(lambda t: (_CENTRAL + (t + 1) * (last - _CENTRAL) / 2) ** 2)
    return central, tail, last
