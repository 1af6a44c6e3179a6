"""Every operation that the compiler fuses, as a function from up to three (replicas, 4) tensors to one.

The groups say what is promised of each.
"""

import math

import torch
from torch.nn import functional

TABLE = torch.tensor([0.5, -2.0, 3.25, 0.0, 7.0, -0.125, 1.5])
GRID = torch.arange(12.0).view(3, 4).sin()
DENSE = torch.arange(120.0).view(4, 30).cos()
EDGES = torch.tensor([-2.0, -1.0, 0.0, 0.5, 0.5, 3.0])
FIRST, SECOND = torch.arange(40) * 7 % 11 % 4, torch.arange(40) % 3
UPPER = torch.ones(20, 20, dtype=torch.bool).triu(1)


def pin(x):
    """The identity, but for the compiler a branch on the sign, so that what leads to it rounds as written."""
    return x.copysign(x)


def whole(x, bound=1e6):
    """Casting NaN, or what is out of range, has no defined result."""
    return x.nan_to_num(0, 0, 0).clamp(-bound, bound).long()


def nonzero(n):
    return torch.where(n == 0, 3, n)


def mild(x):
    return x.nan_to_num(0.3, 1, -1).clamp(-3, 3)


def spread(x):
    return mild(x).repeat(1, 5) * torch.linspace(0.1, 0.5, 20, dtype=x.dtype)


def square(x, y, size):
    """A matrix that is far from singular, whose rows have to be swapped."""
    entries = torch.cat([mild(x), mild(y)], 1).repeat(1, 3)[:, : size * size].view(-1, size, size)
    return entries + 15 * torch.eye(size, dtype=x.dtype).roll(1, 0)


def positive(x, y):
    return square(x, y, 4) @ square(x, y, 4).mT


def wide(value):
    return value.reshape(len(value), -1).repeat(1, 4)[:, :4]


def written(x, y):
    total = torch.zeros_like(x)
    total[:, 1:] = x[:, :3]
    total[:, :2] -= y[:, 2:]
    return total.mul_(y).add_(1)


def masked(x, y):
    copy = x.clone()
    copy[y > 0] = 2.5
    return copy


def methods(names):
    return {name: (lambda x, name=name: getattr(torch, name)(x)) for name in names.split()}


def activations(names):
    return {name: (lambda x, name=name: getattr(functional, name)(x)) for name in names.split()}


def powers(*exponents):
    return {f"power {exponent}": (lambda x, exponent=exponent: x**exponent) for exponent in exponents}


#: Exact wherever they can reach a branch or the edge of a domain.
ARITHMETIC = {
    **methods("neg abs square"),
    **powers(0, 1, 2, 3),
    "add": lambda x, y: x + y,
    "sub": lambda x, y: x - y,
    "mul": lambda x, y: x * y,
    "multiply and add": lambda x, y, z: x * y + z,
    "difference of products": lambda x, y, z: x * y - z * x,
    "less itself": lambda x: x - x,
    "plus zero": lambda x: x + 0,
    "zero less": lambda x: 0 - x,
    "times zero": lambda x: 0 * x,
    "plus a number": lambda x: x + 0.1,
    "one less": lambda x: 1 - x,
    "times a number": lambda x: -1.1 * x,
    "common factor": lambda x, y: 0.3 * x + 0.3 * y,
    "over a number": lambda x: x / 1.1,
    "over four": lambda x: x / -4,
    "rsub": lambda x: torch.rsub(x, 1, alpha=2),
    "alpha": lambda x, y: torch.sub(torch.add(x, y, alpha=-0.5), 3, alpha=2),
    "out": lambda x, y: x + torch.mul(x.detach(), y.detach(), out=torch.empty_like(x)),
}
#: Exact, and they make their arguments so.
BRANCHING = {
    **methods("floor ceil round trunc sign frac rsqrt reciprocal"),
    **powers(-0.5, -1, -2),
    "pin": pin,
    "copysign": lambda x, y: x.copysign(y.nan_to_num()),
    "signbit": lambda x: x.nan_to_num().signbit(),
    "quotient": lambda x, y: 1 / (y / x),
    "decimals": lambda x: pin(x.round(decimals=1) + x.round(decimals=-1)),
    "remainder": lambda x, y: x.clamp(-1e9, 1e9) % torch.where(y.abs() < 1e-9, 0, y),
    "wrap": lambda x: x % 41 + x % -1.1,
    "fmod": lambda x, y: x.clamp(-1e9, 1e9).fmod(torch.where(y.abs() < 1e-9, 0, y)),
    "floor division": lambda x, y: x.detach().clamp(-1e9, 1e9) // torch.where(y.abs() < 1e-9, 0, y.detach()),
    "truncating division": lambda x, y: torch.div(x, y, rounding_mode="trunc"),
    "nearest image": lambda x: pin(x - 1.1 * (x / 1.1).round()),
    "comparisons": lambda x, y: (x < y) + 2 * (x <= y) + 4 * (x > y) + 8 * (x >= 1.1) + 16 * (x == y) + 32 * (x != 0),
    "classes": lambda x: x.isnan() + 2 * x.isinf() + 4 * x.isfinite() + 8 * x.isposinf() + 16 * x.bool(),
    "logic": lambda x, y: x.logical_and(y) + 2 * x.logical_xor(y > 0) + 4 * x.logical_not() + 8 * x.logical_or(y),
    "masks": lambda x, y: ((x > 0) + (y > 0)) * 1 + 2 * ((x > 0) * (y > 0)) + 4 * ((x > 0) < ~(y > 0)),
    "where": lambda x, y, z: torch.where(x > 0, y, z),
    "where of masks": lambda x, y, z: torch.where(x > 0, y > 0, z > 0),
    "masked_fill": lambda x, y: x.masked_fill(y < 0, -math.inf),
    "masked assignment": masked,
    "nan_to_num": lambda x: x.nan_to_num(1.5, 7, -7),
    "float32": lambda x, y: 1 / (x.float() * y.float() + 0.1).to(x.dtype),
    "long": lambda x: whole(x * 1e9, 1e17),
    "long overflow": lambda x, y: (whole(x) * 73856093 * 19349663 * 83492791 ^ whole(y * 9)) % 97,
    "int overflow": lambda x: (whole(x * 9).int() * 1103515245 + 12345) // 65536,
    "long to int": lambda x: (whole(x * 9) * 3_000_000_019).int(),
    "integer division": lambda x, y: whole(x * 9) // nonzero(whole(y * 2)) + 100 * (whole(x * 9) % nonzero(whole(y))),
    "integer fmod": lambda x, y: whole(x * 9).fmod(-4) + whole(y * 9).div(nonzero(whole(x)), rounding_mode="trunc"),
    "integer ratio": lambda x, y: whole(x * 9) / whole(y),
    "integer functions": lambda x, y: whole(x).abs() ** 3 - whole(y).sign() + whole(x).maximum(-whole(y)).floor(),
    "bits": lambda x, y: (~whole(x * 9) & 29 | whole(y)) + (whole(x) << 33 >> 31) + (whole(x * 9) >> whole(y, 3).abs()),
    "table": lambda x: TABLE.to(x)[whole(x * 3) % 14 - 7],
    "table of integers": lambda x: torch.tensor([5, -3, 2**40])[whole(x) % 3] + torch.tensor([1, 9])[whole(x) % 2],
    "table with two axes": lambda x, y: GRID.to(x)[whole(x) % 3, whole(y) % 4],
    "take": lambda x: GRID.to(x).take(whole(x * 3) % 12),
    "embedding": lambda x: functional.embedding(whole(x) % 3, GRID.to(x))[..., 1],
    "bucketize": lambda x: torch.bucketize(x + 0, EDGES.to(x)) + 8 * torch.searchsorted(EDGES.to(x), x + 0, right=True),
}
#: Exact but for the sign of a zero.
CHOOSING = {
    **activations("relu relu6 hardtanh leaky_relu softshrink"),
    "maximum": lambda x, y: torch.maximum(x, y),
    "minimum": lambda x, y: torch.min(x, y),
    "fmax": lambda x, y: torch.fmax(x, y) - torch.fmin(x, y),
    "clamp": lambda x: x.clamp(-0.5, 1.1),
    "clamp to tensors": lambda x, y, z: x.clamp(y, z),
    "heaviside": lambda x, y: torch.heaviside(x.detach().nan_to_num(), y.detach()),
}
#: Right to a few ulp, with arguments that are exact. Torch's own `sqrt` is not always correctly rounded.
BOUNDED = {
    **methods("sqrt log log1p log2 log10 asin acos acosh atanh"),
    **powers(0.5, 2.5, -1.5, 0.3, -3, -7),
    "contact": lambda x: (1 - x.clamp(max=1.1) / 1.1) ** 2.5,
    "pow": lambda x, y: x**y,
    "atan2": lambda x, y: torch.atan2(x, y),
    "xlogy": lambda x, y: torch.xlogy(x, y),
    "lgamma": lambda x: x.abs().lgamma(),
}
#: Right to a few ulp.
SMOOTH = {
    **methods("exp expm1 exp2 sin cos tan atan sinh cosh tanh asinh erf erfc sigmoid deg2rad"),
    **activations("softplus softsign"),
    **powers(6, 40),
    "div": lambda x, y: x / y,
    "hypot": lambda x, y: torch.hypot(x, y),
    "power of a number": lambda x: 1.7**x,
}
#: Sums, which are right to a few ulp of their terms.
SUMS = {
    **activations("gelu elu selu celu silu mish logsigmoid hardswish hardsigmoid tanhshrink"),
    **methods("logit"),
    "sinc": lambda x: (x.abs() + 0.5).sinc(),
    "digamma": lambda x: (x.abs() + 0.01).digamma(),
    "gelu by tanh": lambda x: functional.gelu(x, approximate="tanh"),
    "lgamma of any sign": lambda x: x.lgamma(),
    "logaddexp": lambda x, y: torch.logaddexp(x, y),
    "lerp": lambda x, y, z: torch.lerp(mild(x), mild(y), mild(z)),
    "addcmul": lambda x, y, z: torch.addcmul(x, mild(y), mild(z), value=0.5),
    "log_ndtr": lambda x: torch.special.log_ndtr(x.clamp(-15, 1e3)),
    "erfcx": lambda x: torch.special.erfcx(x.clamp(-2, 1e3)),
    "ndtri": lambda x: torch.special.ndtri(x / 4 + 0.5),
    "erfinv": lambda x: x.erfinv(),
    "ndtr": lambda x: torch.special.ndtr(x),
    "huber": lambda x, y: functional.huber_loss(x, y, reduction="none"),
}
#: These act along the row, exactly.
REARRANGING = {
    "in place": written,
    "moves": lambda x, y: torch.cat([x.flip(1), y.roll(1, 1)], 1)[:, [7, 0, 0, 5]],
    "pad": lambda x: functional.pad(x[:, :2], (1, 1), value=1.5) + functional.pad(x[:, 1:] > 0, (0, 1)),
    "triangle": lambda x, y: (x[:, :, None] * y[:, None]).triu(1)[:, 1] + torch.diag_embed(x)[:, 2],
    "count": lambda x: (x > 0).cumsum(1) + 5 * (x > 0).sum(1, True) + 25 * (x > 0).cumprod(1) + (x < 0).prod(1, True),
    "any": lambda x: wide((x > 0).any(1) + 2 * x.all(1) + 4 * x.count_nonzero(1)),
    "argmax": lambda x: wide(x.argmax(1) + 4 * x.min(1).indices),
    "argsort": lambda x: x.argsort(dim=1, stable=True) + 4 * x.argsort(dim=1, descending=True, stable=True),
    "gather": lambda x, y: x.gather(1, whole(y) % 4),
    "gather from a table": lambda x: TABLE.to(x).expand(len(x), -1).gather(1, whole(x * 3) % 7),
    "index": lambda x, y: wide(x.view(-1, 2, 2)[torch.arange(len(x)), :, whole(y[:, 0]) % 4 - 2]),
    "index_select": lambda x: GRID.to(x).index_select(0, whole(x[:, 0]) % 3),
    "scatter": lambda x, y: x.scatter(1, whole(y[:, :1]) % 4, y[:, 1:2]) + x.scatter(1, whole(y) % 4, 2.0),
}
#: These act along the row, and are sums or choose among equals.
REDUCING = {
    **{
        name: (lambda x, name=name: wide(getattr(torch, name)(x, 1)))
        for name in "sum nansum mean amax amin logsumexp cumsum softmax log_softmax".split()
    },
    **{f"norm {order}": (lambda x, order=order: wide(x.norm(order, 1))) for order in (0, 1, 2, 3, math.inf)},
    "logcumsumexp": lambda x: mild(x).logcumsumexp(1),
    "prod": lambda x: wide(mild(x).exp().prod(1)) / 1e4,
    "variance": lambda x: wide(mild(x).var(1) + (mild(x) + torch.arange(4) * 7).std(1, correction=0)),
    "max": lambda x: wide(x.max(1).values),
    "sort": lambda x: x.sort(dim=1, stable=True).values,
    "topk": lambda x: wide((mild(x) + torch.arange(4) * 0.0137).topk(2, largest=False).values),
    "kthvalue": lambda x: wide((mild(x) + torch.arange(4) * 0.0137).kthvalue(2).values),
    "scatter_add": lambda x, y: x.scatter_add(1, whole(y) % 4, y),
    "index_add": lambda x, y: x.index_add(1, torch.tensor([2, 0, 2, 1]), y, alpha=2),
    "normalize": lambda x: functional.normalize(x),
    "layer_norm": lambda x: functional.layer_norm(mild(x) + torch.arange(4) * 7, (4,)),
    "cross": lambda x, y: wide(torch.linalg.cross(x[:, :3], y[:, 1:])),
    "matmul": lambda x, y: wide(x.view(-1, 2, 2) @ y.view(-1, 2, 2)),
    "linear": lambda x: functional.linear(x, GRID.to(x).repeat(2, 1)[:4], TABLE[:4].to(x)),
    "looped product": lambda x: (x @ DENSE.to(x))[:, 3:7],
    "einsum": lambda x, y: torch.einsum("bi,bj,bj->bi", mild(x), mild(y), mild(x)),
    "cdist": lambda x, y: wide(torch.cdist(mild(x).view(-1, 2, 2), mild(y).view(-1, 2, 2))),
    "det": lambda x, y: wide(sum(torch.linalg.det(square(x, y, size)) / 15**size for size in (2, 3, 4))),
    "slogdet": lambda x, y: wide(torch.stack(torch.linalg.slogdet(square(x, y, 3)), 1)),
    "inverse": lambda x, y: wide(square(x, y, 3).inverse()),
    "solve": lambda x, y: wide(torch.linalg.solve(square(x, y, 3), mild(x[:, :3, None]))),
    "cholesky": lambda x, y: torch.linalg.cholesky(positive(x, y))[:, 2] / 15,
    "triangular solve": lambda x, y: wide(
        torch.linalg.solve_triangular(square(x, y, 3).roll(-1, 1), mild(y[:, :3, None]), upper=False)
    ),
}
#: These are sums too, and go by way of a long axis, which is a loop unless the kernel is written out.
LOOPING = {
    "repeated indices": lambda x, y: (0 * mild(x)).index_add(1, SECOND, mild(x)[:, FIRST] * mild(y)[:, SECOND]) / 9,
    "terms": lambda x: wide((mild(x)[:, FIRST] * SECOND - mild(x)[:, SECOND]).cos().mean(1)),
    "pairs": lambda x, y: (spread(x)[:, :, None] - spread(y)[:, None]).square().mean(2)[:, 3:7],
    "masked pairs": lambda x: torch.where(UPPER, spread(x)[:, :, None] * spread(x)[:, None], 0).mean(1)[:, -4:],
    "listed pairs": lambda x: wide((spread(x)[:, :, None] - spread(x)[:, None])[:, UPPER].tanh().mean(1)),
    "computed mask": lambda x, y: torch.where(y[:, FIRST] > 0, mild(x)[:, SECOND], 1).view(-1, 4, 10).mean(2),
    "long extreme": lambda x: wide((mild(x)[:, FIRST] * torch.linspace(-1, 1, 40)).amax(1)),
    "long count": lambda x: wide((x[:, FIRST] > SECOND - 1).sum(1) + (x[:, FIRST] > 2).any(1)),
    "empty table": lambda x, y: x.index_add(1, FIRST[:0], y[:, FIRST[:0]]) + y[:, FIRST[:0]].square().sum(1, True),
}

ELEMENTWISE = ARITHMETIC | BRANCHING | CHOOSING | BOUNDED | SMOOTH | SUMS
OPERATIONS = ELEMENTWISE | REARRANGING | REDUCING | LOOPING
