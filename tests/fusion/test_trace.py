"""What a trace makes of a function: what it keeps exact, what it reads as data, and what it refuses."""

import math
from collections import Counter

import pytest
import torch
from models import ForcesFromNumPy
from torch import distributions, nn

from torchsamp.fusion import backends
from torchsamp.fusion.graph import LONG, Unsupported, Untraceable
from torchsamp.fusion.lowering.dependence import inputs_read
from torchsamp.fusion.lowering.trace import lower, trace
from torchsamp.fusion.recording.marks import user_values
from torchsamp.fusion.recording.recorder import record
from torchsamp.intake.prepare import prepare
from torchsamp.method.noise import Stream


def points(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def as_user(function, gradient=False):
    def call(x, _):
        x = x.detach().requires_grad_()
        with user_values() as checked:
            value = checked(function(x))
        return (value.detach(), torch.autograd.grad(value.sum(), x)[0]) if gradient else (value.detach(),)

    return call


def live_nodes(traced):
    return [traced.graph.nodes[number] for number in traced.graph.reachable(traced.outputs)]


def operations(function, x, gradient=False):
    return Counter(node.op for node in live_nodes(trace(as_user(function, gradient), x, ())))


def run(traced, x, weights=()):
    kernel = backends.build(traced, False, x.device, lambda _: None)
    return kernel([x.T.contiguous().T], torch.cat([*(weight.flatten() for weight in weights), traced.table]), 1)


def fused(function, x, gradient=False):
    return run(trace(as_user(function, gradient), x, ()), x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_soft_contact_is_zero_out_of_contact_for_every_width(dtype):
    widths = torch.linspace(0.5, 1.5, 40, dtype=dtype)
    energy, force = fused(lambda r: ((1 - r.clamp(max=widths) / widths) ** 2.5).sum(1), 2 + widths[None], gradient=True)
    assert energy.item() == 0 and not force.any()


def test_only_what_reaches_an_edge_is_kept_from_rewriting():
    def smooth(x):
        return (x[:, 0] / 1.1 + x[:, 1] * x[:, 2]).exp()

    assert operations(smooth, points(1, 3)).keys() & {"div", "fma"} == {"fma"}
    assert operations(lambda x: smooth(x).floor(), points(1, 3)).keys() & {"div", "fma"} == {"div"}


def test_nan_survives_a_factor_of_zero():
    (value,) = fused(lambda x: x[:, 0] + 0 * (1 - x[:, 1]).sqrt(), torch.tensor([[3.0, 0.5], [3.0, 1.5]]))
    assert value[0] == 3 and value[1].isnan()


def test_the_quick_functions_serve_the_noise_and_never_a_users_values():
    quick, x = {"sinpi", "cospi", "quick_sqrt", "quick_inverse", "plain_log"}, points(1, 4)
    noise = trace(lambda batch, _: batch[1].draw(batch[0])[0], (x, Stream.from_seed(0, 1)), ())
    assert {node.op for node in live_nodes(noise)} & (quick | {"sin", "log"}) == quick - {"quick_inverse"}
    assert not quick & operations(lambda x: ((2 * math.pi * x).sin() / x.sqrt()).log().sum(1), x, gradient=True).keys()


def test_a_full_matrix_of_nearest_images_costs_one_root_a_pair():
    def energy(x):
        apart = x[:, :, None] - x[:, None]
        apart = apart - 1.1 * (apart / 1.1).round()
        return (apart.square().sum(-1) + torch.eye(4)).rsqrt().where(torch.eye(4) == 0, 0).sum((1, 2))

    assert operations(energy, points(1, 4, 3), gradient=True)["sqrt"] == 6


def test_counts_and_ranks_need_no_wide_integers():
    traced = trace(as_user(lambda x: (x.sort().values * (x > 0).cumsum(1)).sum(1) + x.argmax(1)), points(1, 5), ())
    assert LONG not in {node.kind for node in live_nodes(traced)}


def test_weights_are_data():
    def recorded(seed):
        torch.manual_seed(seed)
        network = nn.Sequential(nn.Linear(12, 20), nn.LayerNorm(20), nn.Tanh(), nn.Linear(20, 1)).double()
        weights = list(network.requires_grad_(False).parameters())
        call = as_user(lambda x: network(x)[:, 0] + weights[0][(x[:, 0] > 0).long() - 1, 3], gradient=True)
        return call, weights, record(call, x, (), weights).key()

    x = points(9, 12)
    (first, weights, key), (second, other_weights, other_key) = recorded(0), recorded(1)
    traced = trace(first, x, (), weights=weights)
    assert key == other_key and [node.op for node in live_nodes(traced)].count("product") == 2
    torch.testing.assert_close(tuple(run(traced, x, other_weights)), second(x, ()))


def test_a_recordings_key_follows_the_constants_and_not_the_positions():
    def key(x, constant):
        return record(as_user(lambda x: torch.empty_like(x).copy_(x) @ torch.tensor([1, constant])), x, ()).key()

    x = points(1, 2, dtype=torch.float32)
    assert key(x, 2.0) == key(x + 1, 2.0) != key(x, 2.5)


@pytest.mark.parametrize(
    ("function", "sound"),
    [
        (lambda x: torch.arange(3.0).double()[x[:, 0].long()], [1, 1, 1, 0, 0, 0]),
        (lambda x: x.repeat(1, 3).gather(1, x.long())[:, 0], [0, 1, 1, 0, 0, 0]),
        (lambda x: (7 // x[:, 0].long()).double(), [1, 0, 1, 1, 1, 1]),
        (lambda x: torch.linalg.cholesky(x[..., None])[:, 0, 0], [0, 0, 1, 1, 0, 1]),
        (lambda x: torch.linalg.inv(x[..., None])[:, 0, 0], [1, 0, 1, 1, 1, 1]),
    ],
    ids=["index", "gather", "division", "cholesky", "inverse"],
)
def test_where_torch_raises_an_error_that_replica_gets_nan(function, sound):
    x, sound = torch.tensor([-3, 0, 2, 3, -4, 2**32 + 1], dtype=torch.float64)[:, None], torch.tensor(sound).bool()
    (value,) = fused(function, x)
    assert torch.equal(value.isnan(), ~sound)
    torch.testing.assert_close(value[sound], function(x[sound]))
    for row in x[~sound]:
        with pytest.raises((IndexError, RuntimeError)):
            function(row[None])


def test_distributions_are_fused_with_their_validation_on():
    def energy(q):
        size, share, count = q[:, 0].exp(), q[:, 1].sigmoid(), q.new_tensor(3.0)
        spread = torch.diag_embed(q[:, :2].exp()) + 0.1
        densities = [
            distributions.Gamma(size, 2.0).log_prob(q[:, 2]),
            distributions.Beta(size, count).log_prob(share),
            distributions.StudentT(size, q[:, 1], count).log_prob(count),
            distributions.LogNormal(q[:, 1], size).log_prob(count),
            distributions.Poisson(size).log_prob(count),
            distributions.NegativeBinomial(size, share).log_prob(count),
            distributions.Bernoulli(logits=q[:, 0]).log_prob(count / 3),
            distributions.Categorical(logits=q).log_prob(torch.tensor(1)),
            distributions.Dirichlet(q.exp()).log_prob(q.softmax(1)),
            distributions.VonMises(q[:, 1], size).log_prob(count),
            distributions.MultivariateNormal(q[:, 1:], spread).log_prob(q.new_ones(2)),
            distributions.MultivariateNormal(q.new_ones(12), torch.eye(12).to(q) + 0.1).log_prob(q.repeat(1, 4)),
        ]
        return -sum(densities)

    q = points(40, 3)
    inside = q[:, 2] > 0
    value, gradient = fused(prepare(energy, like=q[inside], role="potential"), q, gradient=True)
    assert torch.equal(value.isnan(), ~inside)
    torch.testing.assert_close((value[inside], gradient[inside]), as_user(energy, gradient=True)(q[inside], ()))


@pytest.mark.parametrize("written_out", [0, 10**6])
def test_the_coordinates_that_a_value_reads_are_found_entry_by_entry(written_out):
    def function(x):
        sums = torch.zeros_like(x).index_add(1, torch.arange(40) // 2, x.sin())
        return (sums[:, 3:5] * x.flip(1).exp()[:, :2]).sum(1)

    traced = lower(record(as_user(function), points(1, 40), ()), written_out)
    assert inputs_read(traced.graph, traced.outputs) == [6, 7, 8, 9, 38, 39]


@pytest.mark.parametrize(
    ("function", "error", "cause"),
    [
        (ForcesFromNumPy.apply, Untraceable, "numpy"),
        (lambda x: x * torch.tensor([x.detach()[0, 0]]), Untraceable, "torch.stack"),
        (lambda x: x[x > 0], Untraceable, "mask"),
        (lambda x: x * x.detach().view(torch.int32), Unsupported, "view.dtype"),
        (lambda x: x * x.to(torch.uint8), Unsupported, "uint8"),
        (lambda x: x.half().float(), Unsupported, "float16"),
        (lambda x: x.double().float(), Unsupported, "float64"),
        (lambda x: x * (x > torch.tensor([0.1], dtype=torch.float64)), Unsupported, "float64"),
        (lambda x: x.polygamma(3), Unsupported, "polygamma"),
        (lambda x: torch.linalg.eigvalsh(x[..., None] * x[:, None]), Unsupported, "eigh"),
    ],
)
def test_what_would_not_keep_torchs_meaning_is_refused(function, error, cause):
    with pytest.raises(error, match=cause):
        record(as_user(function, gradient=True), torch.ones(1, 2), ())
