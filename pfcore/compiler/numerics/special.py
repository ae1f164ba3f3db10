"""Special functions of vectors: lgamma, the error function, and the normal distribution function."""

import math
from collections.abc import Callable, Sequence

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.registers import Register, minimum, where
from pfcore.compiler.llvm.routine import outlined
from pfcore.compiler.numerics import coefficients
from pfcore.compiler.numerics.elementary import (
    clamped,
    exp,
    expm1,
    from_c_library,
    log,
    log1p,
    or_c_library,
    ordinary_log,
    polynomial,
    product_and_error,
)

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_STIRLING_FROM = 9
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def lgamma(x: Register) -> Register:
    """Stirling's series, or for a small x the recurrence to the interval about 2."""
    whole = x.intrinsic("rint")
    f, large = x - whole, whole > _STIRLING_FROM
    product = where(whole < 1.0, x * (1.0 + x), where(whole < 2.0, x, 1.0))
    for k in range(2, _STIRLING_FROM):
        product = product * where(whole > k, f + k, 1.0)
    logarithm, inverse = ordinary_log(where(large, x, product)), 1.0 / x
    series = inverse * polynomial(_STIRLING, inverse * inverse) + (_LOG_ROOT_TWO_PI - 0.5)
    small = f * polynomial(coefficients.LGAMMA, f) + where(whole < 2.0, -logarithm, logarithm)
    result = where(large, (x - 0.5) * (logarithm - 1.0) + series, small)
    return or_c_library((x > 1e-300) & (x < 1e300), result, "lgamma", x)


def _scaled_erfc(x: Register) -> Register:
    """exp(x^2) erfc(x), for x >= 0."""
    x = minimum(x.like(1e300), x)
    return polynomial(coefficients.SCALED_ERFC, (x - 4.0) / (x + 4.0)) / (1.0 + 2.0 * x)


def _bell(x: Register, factor: float) -> Register:
    """exp(-factor x^2), without the error of rounding x^2."""
    x = clamped(x, -40.0, 40.0)
    square, error = product_and_error(x, x)
    return exp(-factor * square) * (1.0 - factor * error)


def erfc(x: Register) -> Register:
    tail = _scaled_erfc(abs(x)) * _bell(x, 1.0)
    near_one = 1.0 - x * polynomial(coefficients.ERF, x * x)
    return where(abs(x) < 0.5, near_one, where(x < 0.0, 2.0 - tail, tail))


def erf(x: Register) -> Register:
    far = (1.0 - _scaled_erfc(abs(x)) * exp(-x * x)).intrinsic("copysign", x)
    return where(abs(x) < 1.0, x * polynomial(coefficients.ERF, x * x), far)


def log_ndtr(x: Register) -> Register:
    scaled = 0.5 * _scaled_erfc(abs(x) * math.sqrt(0.5))
    return where(x < 0.0, log(scaled) - 0.5 * x * x, log1p(-scaled * _bell(x, 0.5)))


def _fraction(parts: Sequence[Sequence[float]], x: Register) -> list[Register]:
    return [polynomial(part, x) for part in parts]


def _quantile(q: Register, log_tail: Register) -> Register:
    """The normal quantile at 1/2 + q, given the log of the smaller tail, if that is above -729."""
    code, r, central = Code(q.builder), (-log_tail).intrinsic("sqrt"), abs(q) <= 0.425
    above, below = _fraction(coefficients.CENTRAL_QUANTILE, 0.180625 - q * q)
    tail_above, tail_below = _fraction(coefficients.TAIL_QUANTILE, r - 1.6)
    ratio = where(central, q * above, tail_above) / where(central, below, tail_below)
    size = code.variable(ratio, width=q.width)
    with code.when((r > 5.0).any(), likely=False):
        above, below = _fraction(coefficients.FAR_QUANTILE, r - 5.0)
        size.set(where(r > 5.0, above / below, ratio))
    return size.get().intrinsic("copysign", q)


def ordinary_ndtri(u: Register) -> Register:
    """The normal quantile, for a normal float below 1."""
    return _quantile(u - 0.5, ordinary_log(minimum(u, 1.0 - u)))


def ndtri(u: Register) -> Register:
    result = _quantile(u - 0.5, log(minimum(u, 1.0 - u)))
    return where(u.equals(0.0), -math.inf, where(u.equals(1.0), math.inf, result))


def ndtri_exp(y: Register) -> Register:
    """The normal quantile at exp(y)."""
    code, rest = Code(y.builder), -expm1(y)
    result = code.variable(_quantile(0.5 - rest, where(rest > 0.5, y, log(rest))), width=y.width)
    with code.when((y < -700.0).any(), likely=False):
        # s^2 = -y + log(scaled_erfc(s) / 2). Each pass gains three digits.
        s = code.variable((-y).intrinsic("sqrt"), width=y.width)
        with code.loop(5, 1):
            s.set((log(0.5 * _scaled_erfc(s.get())) - y).intrinsic("sqrt"))
        result.set(where(y < -700.0, -math.sqrt(2) * s.get(), result.get()))
    return where(y.equals(0.0), math.inf, result.get())


def _scalars_in_c(function: Callable[[Register], Register]) -> Callable[[Register], Register]:
    on_vectors = outlined(function)
    return lambda x: on_vectors(x) if x.width > 1 else from_c_library(function.__name__, x)


SPECIAL: dict[str, Callable[..., Register]] = {
    **{function.__name__: _scalars_in_c(function) for function in (lgamma, erf, erfc)},
    **{function.__name__: outlined(function) for function in (log_ndtr, ndtri, ndtri_exp)},
}
"""They take scalars and vectors."""
