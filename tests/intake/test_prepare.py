import copy
import io

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from torchsamp.errors import InputError
from torchsamp.intake.prepare import prepare

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")

POSITIONS = torch.randn(6, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
MATRIX = torch.tensor([[1.0, 0.5], [-0.25, 2.0]])


class Stray(nn.Module):
    """Sums tanh(q·MATRIX), with tensors that ``.to()`` misses and a cast."""

    def __init__(self):
        super().__init__()
        self.matrix = MATRIX.clone()
        self.listed = [torch.ones(2, 1)]
        self.layer = nn.Linear(2, 2, bias=False)
        nn.init.eye_(self.layer.weight)

    def forward(self, positions):
        return self.layer(positions.float() @ self.matrix).tanh() @ self.listed[0]


def truth(positions):
    return (positions @ MATRIX.to(positions)).tanh().sum(1)


def closure(dtype):
    matrix = nn.Parameter(MATRIX.to(dtype))

    def function(positions):
        total = torch.zeros(len(positions), dtype=dtype)
        total[:] = (positions @ matrix).tanh().sum(1)
        return total

    return function


def reloaded(script):
    return torch.jit.load(io.BytesIO(script.save_to_buffer()))


KINDS = {
    "module": Stray,
    "method": lambda: Stray().forward,
    "float32 closure": lambda: closure(torch.float32),
    "float64 closure": lambda: closure(torch.float64),
    "traced": lambda: reloaded(torch.jit.trace(Stray(), POSITIONS.float())),
    "scripted": lambda: torch.jit.script(Stray()),
    "nested": lambda: nn.Sequential(nn.Identity(), torch.jit.trace(Stray(), POSITIONS.float())),
    "traced function": lambda: torch.jit.trace(lambda q: (q @ MATRIX).tanh().sum(1), POSITIONS.float()),
}


def hessian_product(function, positions):
    positions = positions.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(function(positions).sum(), positions, create_graph=True)
    return torch.autograd.grad((gradient * POSITIONS.flip(0).to(gradient)).sum(), positions)[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-13), (torch.float32, 1e-5)])
def test_any_model_has_the_precision_of_the_positions_on_every_call(kind, dtype, tolerance):
    positions = POSITIONS.to(dtype)
    function = prepare(KINDS[kind](), like=positions, role="CV")
    for batch in (positions, positions[:1]):
        assert not function(batch).requires_grad
        torch.testing.assert_close(function(batch), truth(batch), atol=tolerance, rtol=0)
    expected = hessian_product(truth, positions)
    for _ in range(5):
        torch.testing.assert_close(hessian_product(function, positions), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_any_model_moves_to_another_device(kind):
    positions = POSITIONS.to("meta")
    function = prepare(KINDS[kind](), like=positions, role="CV")
    assert hessian_product(function, positions).is_meta


def test_torchscript_that_was_already_optimised_shows_its_operations_and_is_left_alone():
    script = KINDS["traced"]()
    for _ in range(4):
        before = script(POSITIONS.float().requires_grad_())
    function = prepare(script, like=POSITIONS, role="CV")
    seen = []

    class Recorder(TorchDispatchMode):
        @classmethod
        def _should_skip_dynamo(cls):
            return False

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append(func)
            return func(*args, **(kwargs or {}))

    with Recorder():
        for _ in range(4):
            function(POSITIONS)
    assert seen.count(torch.ops.aten.tanh.default) == 4
    torch.testing.assert_close(script(POSITIONS.float()), before)


@pytest.mark.parametrize("convert", [lambda module: module, torch.jit.script])
def test_a_module_in_training_mode_is_evaluated_in_eval_mode_and_left_as_it_was(convert):
    plain = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.Linear(8, 1))
    expected = copy.deepcopy(plain).double().eval()(POSITIONS)[:, 0]
    module = convert(plain)
    state = copy.deepcopy(module.state_dict())
    torch.testing.assert_close(prepare(module, like=POSITIONS, role="CV")(POSITIONS), expected)
    torch.testing.assert_close(module.state_dict(), state)
    assert module.training and all(parameter.requires_grad for parameter in module.parameters())


def test_torchscript_hidden_in_a_function_of_another_dtype_is_explained():
    script = torch.jit.trace(nn.Linear(2, 1), POSITIONS.float())
    with pytest.raises(InputError, match="attribute of a module"):
        prepare(lambda q: script(q), like=POSITIONS, role="CV")


def test_a_function_that_squeezes_the_replica_axis_is_right_for_one_replica():
    function = prepare(lambda q: q[:, None].squeeze()[:, 1], like=POSITIONS, role="CV")
    assert torch.equal(function(POSITIONS[:1]), POSITIONS[:1, 1])


def test_the_optional_attributes_survive_being_prepared_twice():
    module = Stray()
    module.transition_sets = torch.tensor([0.0, 1.0])
    twice = prepare(prepare(module, like=POSITIONS.float(), role="CV"), like=POSITIONS, role="CV")
    assert twice.transition_sets == (0.0, 1.0) and not hasattr(twice, "periodic_range")
    module.periodic_range = (1, -1)
    with pytest.raises(InputError, match="periodic_range"):
        prepare(module, like=POSITIONS, role="CV")


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (lambda q: q.repeat(1, 129), "258 values per replica, and sampling takes at most 256. Choose with --cv-output"),
        ([lambda q: q.repeat(1, 128), lambda q: q], "258 values"),
        ([], "empty"),
        (lambda q: q.sum(), "one value per replica"),
        (lambda q: q[0], "one value per replica"),
        (lambda q: q[:, 0] > 0, "floating-point"),
        (lambda q: (q[:, 0], q[:, 1]), "returns a tuple"),
        (nn.Linear(5, 1), "--descriptors"),
        (nn.LazyLinear(1), "unfitted"),
        (Stray, "instance"),
        ("dimer", "is a str"),
    ],
)
def test_what_is_not_a_cv_is_explained(module, message):
    with pytest.raises(InputError, match=message):
        prepare(module, like=POSITIONS, role="CV")


def test_several_cvs_stand_side_by_side_with_their_attributes():
    def pair(q):
        return q.sin()

    single = Stray()
    single.periodic_range, single.unit, single.describe = (0, 2), "rad", lambda: {"kind": "Stray"}
    pair.periodic_range = [None, (-1, 1)]
    several = prepare([single, pair], like=POSITIONS, role="CV")
    torch.testing.assert_close(several(POSITIONS), torch.cat([truth(POSITIONS)[:, None], POSITIONS.sin()], 1))
    assert several.outputs == 3 and several.periodic_ranges == [(0, 2), None, (-1, 1)]
    assert several.units == ["rad", None, None] and several.descriptions == [{"kind": "Stray"}, None, None]
    pair.periodic_range = (-1, 1)
    assert prepare(pair, like=POSITIONS, role="CV").periodic_ranges == [(-1, 1)] * 2
    assert prepare([single], like=POSITIONS, role="CV")(POSITIONS).shape == (6,)
