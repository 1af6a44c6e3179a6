"""The command that checks a device."""

from typing import Any

import click
import torch

from torchsamp.cli.common import options_of, split_options
from torchsamp.cli.recipe import Recipe
from torchsamp.engine.ranks import choose_device
from torchsamp.workflows.selfcheck import check_device


@click.command()
@options_of(Recipe, ("device", "dtype", "threads", "replicas"))
def selfcheck(**flags: Any) -> None:
    """Check a device's steps against the CPU's in float64, and its averages against known ones."""
    recipe, passed = split_options(flags)[0], True
    torch.set_num_threads(recipe.threads or torch.get_num_threads())
    device = choose_device(recipe.device)
    click.echo(f"checking {device} in {recipe.dtype}, with torch {torch.__version__}")
    for finding in check_device(device, getattr(torch, recipe.dtype), max(recipe.replicas or 4096, 64)):
        click.echo(f"{'ok    ' if finding.passed else 'FAILED'} {finding.text}")
        passed &= finding.passed
    if not passed:
        raise SystemExit(1)
