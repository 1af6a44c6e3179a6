"""Elementary and special functions, written as those that every device has. Their arguments are real."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

#: Beyond this, 1 is lost beside x² and exp(−x) beside exp(x), in either dtype.
_HUGE, _STEEP = 1e9, 20
#: From here on, so many levels of Laplace's continued fraction give erfcx to all digits.
_TAIL, _LEVELS = 9, 12
#: Of Winitzki's approximation to erf⁻¹, and the steps of Halley's method that mend it, out to the farthest tail.
_SHAPE, _HALLEY_STEPS = 0.147, 4


def _hypot(a: Tensor, b: Tensor) -> Tensor:
    """Scaled by a power of 2, so that no square overflows and no digit changes."""
    size, far = torch.maximum(a.abs(), b.abs()), 2.0 ** (600 if a.dtype == torch.float64 else 90)
    one = torch.ones((), dtype=a.dtype, device=a.device)
    scale = torch.where(size > far**0.6, one / far, torch.where(size < far**-0.6, one * far, one))
    length = ((a * scale).square() + (b * scale).square()).sqrt() / scale
    return torch.where(a.isinf() | b.isinf(), math.inf, length)


def _half_exp(x: Tensor) -> Tensor:
    """exp(x)/2, which is finite a little longer than exp(x)."""
    root = (0.5 * x).exp()
    return (0.5 * root).abs() * root  # `abs` keeps the factor from moving outwards


def _sinh(x: Tensor) -> Tensor:
    grown = x.abs().expm1()
    return torch.where(x.abs() > _STEEP, _half_exp(x.abs()), 0.5 * (grown + grown / (grown + 1))).copysign(x)


def _cosh(x: Tensor) -> Tensor:
    grown = x.abs().exp()
    return torch.where(x.abs() > _STEEP, _half_exp(x.abs()), 0.5 * (grown + 1 / grown))


def _asinh(x: Tensor) -> Tensor:
    near = (x.abs() + x * x / (1 + (1 + x * x).sqrt())).log1p()
    return torch.where(x.abs() > _HUGE, x.abs().log() + math.log(2), near).copysign(x)


def _acosh(x: Tensor) -> Tensor:
    near = (x - 1 + (x - 1).sqrt() * (x + 1).sqrt()).log1p()
    return torch.where(x > _HUGE, x.log() + math.log(2), near)


def _scaled_erfc(x: Tensor) -> Tensor:
    """exp(x²) erfc(x). The square is taken in two parts, the first exact, since exp would magnify its rounding."""
    head, fraction = (x.clamp(-30, 30) * 256).round() / 256, x
    for level in range(_LEVELS, 0, -1):
        fraction = x + level / 2 / fraction
    near = head.square().exp() * (((x - head) * (x + head)).exp() * x.erfc())
    return torch.where(x > _TAIL, 1 / math.sqrt(math.pi) / fraction, near)


def _inverse_erf(y: Tensor, rest: Tensor) -> Tensor:
    """The x ≥ 0 with erf(x) = y and erfc(x) = rest. Each of the two has the digits that the other lacks."""
    logarithm = torch.where(y < 0.5, (-y * y).log1p(), (rest * (1 + y)).log())
    middle = 2 / (math.pi * _SHAPE) + logarithm / 2
    x = ((middle.square() - logarithm / _SHAPE).sqrt() - middle).clamp(min=0).sqrt()
    x = torch.where(y < 0.1, y * (math.sqrt(math.pi) / 2), x)
    for _ in range(_HALLEY_STEPS):
        newton = torch.where(y < 0.5, y - x.erf(), x.erfc() - rest) / (-x * x).exp() * (math.sqrt(math.pi) / 2)
        x = x + newton / (1 - x * newton)
    return torch.where(rest == 0, math.inf, x)


def _normal_quantile(p: Tensor) -> Tensor:
    return (math.sqrt(2) * _inverse_erf((2 * p - 1).abs(), 2 * torch.minimum(p, 1 - p))).copysign(p - 0.5)


FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    "rsqrt": lambda x: x.sqrt().reciprocal(),
    "hypot": _hypot,
    "log2": lambda x: x.log() / math.log(2),
    "log10": lambda x: x.log() / math.log(10),
    "exp2": lambda x: torch.pow(2.0, x),
    "sigmoid": lambda x: (1 + (-x).exp()).reciprocal(),
    "tan": lambda x: x.sin() / x.cos(),
    "sinh": _sinh,
    "cosh": _cosh,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": lambda x: 0.5 * (x.log1p() - (-x).log1p()),
    "digamma": lambda x: x.polygamma(0),
    "special_erfcx": _scaled_erfc,
    "erfinv": lambda y: _inverse_erf(y.abs(), 1 - y.abs()).copysign(y),
    "special_ndtri": _normal_quantile,
}
