"""The command that checks a device, or the kernels for a GPU that is not there."""

import dataclasses
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import torch

from torchsamp.cli.common import PATH, options_of, split_options
from torchsamp.cli.recipe import Recipe
from torchsamp.engine.ranks import choose_device
from torchsamp.errors import InputError, SamplingWarning
from torchsamp.records.settings import Settings
from torchsamp.workflows.selfcheck import REPLICAS, Finding, check_averages, check_build, check_steps

SAMPLERS = ("mala", "rmhmc", "rmghmc")
#: With no other flags than these, the system is the dimer whose averages are known.
_OF_THE_DEVICE = ("device", "dtype", "threads", "replicas")


@click.command()
@click.argument("config", required=False, type=PATH)
@click.option("--build-for", metavar="sm_NN", help="Build for this NVIDIA GPU and execute on the host. Needs no GPU.")
@options_of(Recipe)
@options_of(Settings)
def selfcheck(config: Path | None, build_for: str | None, **flags: Any) -> None:
    """Check the kernels of a run against eager PyTorch, and fail unless they take the fast path.

    It takes the flags of `run`. With none that choose a system, it also checks the dimer's averages on the device.
    """
    recipe, options = split_options(flags, config)
    passed = True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # a finding says the same
        for finding in _for_gpu(build_for, recipe, options) if build_for is not None else _on_device(recipe, options):
            click.echo(f"{'ok    ' if finding.passed else 'FAILED'} {finding.text}")
            passed &= finding.passed
    if not passed:
        raise SystemExit(1)


def _for_gpu(name: str, recipe: Recipe, options: dict[str, Any]) -> Iterator[Finding]:
    if not (number := re.fullmatch(r"(?:sm_?)?(\d{1,2})\.?(\d)", name.strip().lower())):
        raise InputError(f"cannot read --build-for {name!r}. Give an architecture, as in sm_80.")
    architecture = int(number[1] + number[2])
    click.echo(f"checking the kernels for sm_{architecture} in {recipe.dtype}, on the host")
    return check_build(architecture, *_problem(dataclasses.replace(recipe, device="cpu"), options))


def _on_device(recipe: Recipe, options: dict[str, Any]) -> Iterator[Finding]:
    device = choose_device(recipe.device)
    click.echo(f"checking {device} in {recipe.dtype}, with torch {torch.__version__}")
    known = recipe == Recipe(**{name: getattr(recipe, name) for name in _OF_THE_DEVICE}) and options.keys() <= {
        "sampler"
    }
    for chosen in [{"sampler": sampler} for sampler in SAMPLERS] if known and not options else [options]:
        yield from check_steps(*_problem(recipe, chosen))
        if known:
            replicas = max(recipe.replicas or 4096, 64)
            yield from check_averages(device, getattr(torch, recipe.dtype), replicas, Settings.of(chosen).sampler)


def _problem(recipe: Recipe, options: dict[str, Any]) -> tuple[Any, torch.Tensor, Settings, dict[str, Any]]:
    settings = Settings.of(options)
    (potential, cv, reference_cv), positions = dataclasses.replace(recipe, replicas=REPLICAS).build()
    return potential, positions, settings, {"cv": cv, "reference_cv": reference_cv}
