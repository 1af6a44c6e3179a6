"""What `pytest -m gpu` checks on a card, or on the stand-in. A slower path, or a step without its graph, fails."""

import contextlib
import json
import re
import shlex
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from models import BETA, ROOT, Curved, Tilted, assert_means, assert_same, grid
from stand_in import standing_in
from torch import nn

import torchsamp
from torchsamp.cli import main
from torchsamp.fusion import backends, replay
from torchsamp.fusion.devices.gpu import replicas_to_fill
from torchsamp.systems import Dimer, Molecule, alanine_dipeptide
from torchsamp.workflows.selfcheck import REFERENCE

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::torchsamp.SamplingWarning"),
    pytest.mark.filterwarnings("error:running |PyTorch calls|each operation of a step:torchsamp.SamplingWarning"),
    pytest.mark.filterwarnings("error:.*deterministic"),
]
CHIGNOLIN, OBC = ROOT / "experiments/chignolin.pdb", ["amber99sbildn.xml", "amber99_obc.xml"]


def slow(*values):
    """On the stand-in, that is."""
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture
def card(hidden_card, monkeypatch):
    """`graphs` lists the CUDA graphs that were captured. No batch fills a whole number of blocks."""
    graphs, capture = [], replay.capture if hidden_card else lambda advance, _: advance
    monkeypatch.setattr(replay, "capture", lambda *given: graphs.append(capture(*given)) or graphs[-1])
    with hidden_card() if hidden_card else standing_in("cuda", graphs=True):
        yield SimpleNamespace(real=bool(hidden_card), replicas=4099 if hidden_card else 131, graphs=graphs)


def sample(potential, replicas, path="fused", **options):
    result = torchsamp.sample(potential, potential.initial_positions(replicas).cuda(), **options)
    assert result.positions.is_cuda and result.summary["path"] == path, result.summary["notes"]
    assert path == "staged" or set(result.summary["ran"].values()) == {"fused"}
    return result


@pytest.mark.parametrize(
    "flags",
    [
        slow("--sampler mala"),
        slow("--sampler rmhmc"),
        slow("--sampler rmghmc --dtype float64"),
        slow("--system alanine-dipeptide"),
        slow("--system alanine-tetrapeptide"),
        slow("--system alanine-dipeptide --solvent tip3p --cutoff 0.5"),
        f"--system {shlex.quote(str(CHIGNOLIN))} --forcefield {OBC[0]} --forcefield {OBC[1]} --cv distances:4-146",
    ],
    ids=["mala", "rmhmc", "rmghmc", "dipeptide", "tetrapeptide", "water", "chignolin"],
)
def test_each_kernel_steps_as_pytorch_does_on_the_cpu_in_float64(card, flags, capsys):
    """A seed keeps `selfcheck` to its kernels. The stand-in runs their CUDA source."""
    with contextlib.nullcontext() if card.real else backends.cuda_on_host():
        main(["selfcheck", "--device", "cuda", "--seed", "0", *shlex.split(flags)])
    said = capsys.readouterr().out
    assert "checking cuda" in said and "FAILED" not in said and re.search("ok .*plain step equals", said), said


@pytest.mark.parametrize("sampler", [slow("mala"), slow("rmhmc"), "rmghmc"])
def test_the_dimer_has_its_known_averages(card, sampler):
    result = sample(Dimer(), card.replicas, sampler=sampler, warmup=8000, steps=4000)
    assert_means(result.summary, REFERENCE, largest_error=0.1)


@pytest.mark.slow
def test_a_fused_neural_cv_gives_the_dimers_averages(card):
    cvs = {"cv": torchsamp.load_cv(ROOT / "checkpoints/dimer_deeptica.pt"), "reference_cv": Dimer().cv}
    result = sample(Dimer(), card.replicas, warmup=8000, steps=4000, **cvs)
    assert_means(result.summary, {name: REFERENCE[name] for name in ("potential", "upper_state")}, largest_error=0.1)


class Wide(Curved):
    """Too large to be fused."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.network = nn.Sequential(nn.Linear(2, 400), nn.Tanh(), nn.Linear(400, 400), nn.Tanh(), nn.Linear(400, 1))

    def forward(self, q):
        return super().forward(q) + self.network(q)[:, 0]


@pytest.mark.parametrize("sampler", ["rmghmc", slow("mala")])
def test_a_staged_neural_cv_is_replayed_as_a_graph_and_gives_the_averages_of_quadrature(card, sampler):
    """MALA's step has a diffusion factor, and so the network's second derivatives."""
    options = {"alpha": 0.5, "step_size": 0.05} if sampler == "mala" else {"diffusion": "constant", "step_size": 0.25}
    options |= {"sampler": sampler, "beta": 1, "warmup": 300, "steps": 300, "observables": {"x": lambda q: q[:, 0]}}
    summary = sample(Tilted(), card.replicas, "staged", cv=Wide(), **options).summary
    assert (summary["ran"]["potential"], summary["ran"]["CV"]) == ("fused", "staged") and card.graphs
    q, weight = grid(Tilted(), 1)
    assert_means(summary, {"potential": float(weight @ Tilted()(q)), "x": float(weight @ q[:, 0])}, largest_error=0.1)


@pytest.mark.slow
def test_the_command_samples_the_dipeptide_as_an_independent_sampler_does(card, tmp_path):
    """With all defaults, and so with the batch that fills the card."""
    main(["run", "--system", "alanine-dipeptide", "--precision", "0.5", "--out", str(tmp_path)])
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["path"] == "fused" and summary["trusted"], summary["warnings"]
    assert summary["replicas"] == replicas_to_fill(torch.device("cuda"), 66)
    assert_means(summary, {"potential": (-14.64, 0.04)}, largest_error=1)
    axial = torchsamp.load(tmp_path).average("0 < phi:2 < 2.2")
    assert abs(axial.mean - 0.02485) < 4 * np.hypot(axial.stderr, 0.0003) < 0.025


def chignolin():
    app = pytest.importorskip("openmm.app")
    pdb = app.PDBFile(str(CHIGNOLIN))
    system = app.ForceField(*OBC).createSystem(pdb.topology)
    return Molecule(system, pdb.topology, pdb.positions), system


@pytest.mark.slow
def test_chignolins_samples_have_openmms_energies(card):
    (molecule, system), openmm = chignolin(), pytest.importorskip("openmm")
    result = sample(molecule, 35, cv="distances:4-146", warmup=300, steps=100, keep_every=100)
    context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
    for positions, energy in zip(result.samples.positions[-1].cpu(), result.samples.potential[-1], strict=True):
        context.setPositions(positions.double().numpy())
        assert abs(context.getState(getEnergy=True).getPotentialEnergy()._value - float(energy)) < 0.02
    assert result.summary["acceptance"] > 0.5 and result.samples.potential[-1].std() > 10


@pytest.mark.parametrize("system", ["dipeptide in water", slow("chignolin"), slow("dimer")])
def test_a_seed_gives_one_result_and_a_resumed_run_gives_it_too(card, system, tmp_path):
    """The solvent's starting state comes from PyTorch's `index_add`."""
    pytest.importorskip("openmm")
    potential = Dimer() if system == "dimer" else chignolin()[0] if system == "chignolin" else alanine_dipeptide(OBC)
    cv, replicas = ("distances:4-146", 35) if system == "chignolin" else (None, card.replicas)
    whole, again = (sample(potential, replicas, cv=cv, warmup=200, steps=100) for _ in range(2))
    assert_same(whole, again)
    sample(potential, replicas, cv=cv, warmup=200, steps=40, out=tmp_path)
    resumed = torchsamp.resume(tmp_path, potential, cv=cv, steps=100, device="cuda")
    assert resumed.summary["path"] == "fused" and torch.equal(resumed.positions, whole.positions)
    assert whole.summary["acceptance"] > 0.5


@pytest.mark.slow
def test_a_run_goes_from_the_cpu_to_the_card_and_back(card, tmp_path):
    torchsamp.sample(Tilted(), Tilted().initial_positions(512), cv=Curved(), beta=BETA, steps=100, out=tmp_path)
    for device, steps in (("cuda", 3000), ("cpu", 3100)):
        result = torchsamp.resume(tmp_path, Tilted(), cv=Curved(), steps=steps, device=device)
        assert result.positions.device.type == device and result.summary["path"] == "fused"
    q, weight = grid(Tilted(), BETA)
    assert_means(result.summary, {"potential": float(weight @ Tilted()(q)), "cv": float(weight @ Curved()(q))}, 0.05)
