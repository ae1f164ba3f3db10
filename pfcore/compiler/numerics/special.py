"""Special functions of vectors, and the polynomials that approximate them."""

import math
from collections.abc import Callable, Sequence

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.registers import Register, minimum, where
from pfcore.compiler.llvm.routine import outlined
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

# Polynomials for the special functions, with the constant term first.
#
# The first six interpolate their functions at Chebyshev points; the first four were computed to 50 digits.
# The last three are the numerators and denominators of Wichura's algorithm AS 241 (1988).

# fmt: off
LGAMMA = (
    0.42278433509846713, 0.32246703342411326, -0.0673523010531981, 0.02058080842778038,
    -0.0073855510286719986, 0.002890510331034267, -0.0011927539118428156, 0.0005096695154115458,
    -0.00022315475400520507, 9.945767355819498e-05, -4.49263133791557e-05, 2.0505590755833454e-05,
    -9.438715099211532e-06, 4.38470440459836e-06, -2.0439048107029907e-06, 9.200527894968101e-07,
    -4.3252393445604814e-07, 2.78740805211359e-07, -1.3219945666117874e-07,
)
"""lgamma(2 + f) / f, for |f| <= 1/2."""

SCALED_ERFC = (
    1.2329951186255526, -0.13962111684056228, 0.015379652102619974, 0.06809705425466839,
    -0.10103906603631811, 0.09373283499911264, -0.06633036581186058, 0.037167515526338006,
    -0.01619773406293477, 0.005031970069102256, -0.0007577732435942576, -0.0001992571524726518,
    0.00015062142608651945, -2.4397731143023292e-05, -1.1221135665965907e-05, 5.70657829924074e-06,
    2.9173425573089733e-07, -8.210647933297337e-07, 7.771943241086912e-08, 1.0631817593818149e-07,
    -2.0725802488181963e-08, -1.2338731403798444e-08, 3.2323973445082033e-09, 9.297625263709659e-10,
    -2.764120233734578e-10,
)
"""(1 + 2 x) exp(x^2) erfc(x), in t = (x - 4) / (x + 4), for x >= 0."""

ERF = (
    1.1283791670955126, -0.37612638903183543, 0.11283791670945006, -0.02686617064323777,
    0.0052239776071164225, -0.0008548325975389692, 0.00012055294904839707, -1.492473690741966e-05,
    1.6447424703317362e-06, -1.6208483801871705e-07, 1.3720064546777686e-08, -7.795898827002142e-10,
)
"""erf(x) / x, in x^2, for |x| <= 1."""

ATANH = (
    1.0, 0.33333333333333076, 0.20000000000092874, 0.14285714272727057,
    0.11111112040373837, 0.09090870416252403, 0.07693307021152004, 0.06650187016337313,
    0.06055084364034609, 0.0416225325593041, 0.08522081781390699,
)
"""atanh(s) / s, in s^2, for |s| <= 1/3."""

ROUGH_LOG = (
    3.590229279843e-08, 1.00000422392, -0.5000142842638, 0.3329829970953,
    -0.2490280275703, 0.2069003966687, -0.1873252200012, 0.1132421850037,
)
"""log(1 + f) to within 3e-7, for 1 + f between the square roots of 1/2 and 2."""

ROUGH_QUANTILE = (
    5.575204877668, -0.6251823440801, -0.02083793447532, 9.696413103299e-06,
    0.0002331244225591, 3.77826309003e-05, 2.616850605714e-06, -1.872209290644e-07,
    -7.49769877423e-08, -6.325143610808e-09, 5.267908265515e-10, 9.002446997039e-11,
)
"""ndtri(1/2 + q) / q to within 2e-7, in v = 4.5 + log(1 - 4 q^2), for |v| <= 4.5."""

CENTRAL_QUANTILE = (
    3.3871328727963665, 133.14166789178438, 1971.5909503065513, 13731.69376550946,
    45921.95393154987, 67265.7709270087, 33430.57558358813, 2509.0809287301227,
), (
    1.0, 42.31333070160091, 687.1870074920579, 5394.196021424751,
    21213.794301586597, 39307.89580009271, 28729.085735721943, 5226.495278852854,
)
"""ndtri(1/2 + q) / q, in 0.180625 - q^2, for |q| <= 0.425."""

TAIL_QUANTILE = (
    1.4234371107496835, 4.630337846156546, 5.769497221460691, 3.6478483247632045,
    1.2704582524523684, 0.2417807251774506, 0.022723844989269184, 0.0007745450142783414,
), (
    1.0, 2.053191626637759, 1.6763848301838038, 0.6897673349851,
    0.14810397642748008, 0.015198666563616457, 0.0005475938084995345, 1.0507500716444169e-09,
)
"""-ndtri(exp(-r^2)), in r - 1.6, up to r = 5."""

FAR_QUANTILE = (
    6.657904643501103, 5.463784911164114, 1.7848265399172913, 0.29656057182850487,
    0.026532189526576124, 0.0012426609473880784, 2.7115555687434876e-05, 2.0103343992922881e-07,
), (
    1.0, 0.599832206555888, 0.1369298809227358, 0.014875361290850615,
    0.0007868691311456133, 1.8463183175100548e-05, 1.421511758316446e-07, 2.0442631033899397e-15,
)
"""The same in r - 5, up to r = 27."""

# fmt: on


# Special functions of vectors: lgamma, the error function, and the normal distribution function.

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
    small = f * polynomial(LGAMMA, f) + where(whole < 2.0, -logarithm, logarithm)
    result = where(large, (x - 0.5) * (logarithm - 1.0) + series, small)
    return or_c_library((x > 1e-300) & (x < 1e300), result, "lgamma", x)


def _scaled_erfc(x: Register) -> Register:
    """exp(x^2) erfc(x), for x >= 0."""
    x = minimum(x.like(1e300), x)
    return polynomial(SCALED_ERFC, (x - 4.0) / (x + 4.0)) / (1.0 + 2.0 * x)


def _bell(x: Register, factor: float) -> Register:
    """exp(-factor x^2), without the error of rounding x^2."""
    x = clamped(x, -40.0, 40.0)
    square, error = product_and_error(x, x)
    return exp(-factor * square) * (1.0 - factor * error)


def erfc(x: Register) -> Register:
    tail = _scaled_erfc(abs(x)) * _bell(x, 1.0)
    near_one = 1.0 - x * polynomial(ERF, x * x)
    return where(abs(x) < 0.5, near_one, where(x < 0.0, 2.0 - tail, tail))


def erf(x: Register) -> Register:
    far = (1.0 - _scaled_erfc(abs(x)) * exp(-x * x)).intrinsic("copysign", x)
    return where(abs(x) < 1.0, x * polynomial(ERF, x * x), far)


def log_ndtr(x: Register) -> Register:
    scaled = 0.5 * _scaled_erfc(abs(x) * math.sqrt(0.5))
    return where(x < 0.0, log(scaled) - 0.5 * x * x, log1p(-scaled * _bell(x, 0.5)))


def _fraction(parts: Sequence[Sequence[float]], x: Register) -> list[Register]:
    return [polynomial(part, x) for part in parts]


def _quantile(q: Register, log_tail: Register) -> Register:
    """The normal quantile at 1/2 + q, given the log of the smaller tail, if that is above -729."""
    code, r, central = Code(q.builder), (-log_tail).intrinsic("sqrt"), abs(q) <= 0.425
    above, below = _fraction(CENTRAL_QUANTILE, 0.180625 - q * q)
    tail_above, tail_below = _fraction(TAIL_QUANTILE, r - 1.6)
    ratio = where(central, q * above, tail_above) / where(central, below, tail_below)
    size = code.variable(ratio, width=q.width)
    with code.when((r > 5.0).any(), likely=False):
        above, below = _fraction(FAR_QUANTILE, r - 5.0)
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
"""The special functions by name. Each accepts both scalars and vectors."""
