"""Samples a list of molecules, each as a run of its own in a process of its own, so that none can stop another."""

import contextlib
import dataclasses
import importlib
import logging
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import torch
from tqdm.auto import tqdm

from torchsamp.cli.recipe import Recipe
from torchsamp.engine.ranks import LAUNCHER, Ranks, choose_device, launched, own_gpu
from torchsamp.errors import InputError, first_line
from torchsamp.formats.runs.folder import RunFolder
from torchsamp.formats.runs.molecule_list import TABLE, MoleculeList
from torchsamp.formats.structures.drawings import Record
from torchsamp.fusion.devices import native
from torchsamp.molecules.drawing import parsed
from torchsamp.molecules.toolkit import rdkit
from torchsamp.records.settings import Settings
from torchsamp.report import cards
from torchsamp.report.charts import Bars
from torchsamp.report.events import Events
from torchsamp.report.text import distrust
from torchsamp.run.supervisor import Stopped, watched
from torchsamp.workflows.sampling import locked

LIST = "0_list/progress"
#: Every run imports these when it needs them. A forked one finds them there.
PRELOADED = (
    "openmm.app rdkit.Chem.AllChem rdkit.Chem.rdEnumerateStereoisomers scipy.sparse.csgraph scipy.sparse.linalg "
    "scipy.special scipy.ndimage torch.utils.tensorboard.summary matplotlib.figure matplotlib.backends.backend_agg "
    "matplotlib.ticker PIL.PngImagePlugin tensorboard.summary.writer.record_writer tensorboard.plugins.hparams.metadata"
).split()
#: Begins or goes on with one molecule's run, and returns its summary.
Sample = Callable[[RunFolder, Recipe, dict[str, Any], Record], dict[str, Any]]


def begin_list(path: Path, recipe: Recipe, options: dict[str, Any], overwrite: bool) -> MoleculeList:
    """Under torchrun, every rank learns the first one's folder, once that is ready."""
    Settings.of(options)
    if recipe.positions:
        raise InputError("--positions is for one molecule, and this is a list. Put the structures into an SDF file.")
    folder, rank = MoleculeList(path), launched()[0]
    if not rank:
        with locked(folder, True):
            folder.begin(recipe.records(), recipe.as_dict() | options, overwrite)
    if launched()[1] > 1:
        Ranks(launched()[1], torch.device("cpu"))
        torch.distributed.broadcast_object_list(paths := [path])
        torch.distributed.destroy_process_group()  # each molecule is a run of one process
        folder = MoleculeList(paths[0])
    return folder


def sample_list(folder: MoleculeList, recipe: Recipe, options: dict[str, Any], sample: Sample) -> None:
    """Those that have no result yet. Each rank takes its share, and on a CPU gives each of its cores a molecule."""
    (records, outcomes), (rank, ranks) = folder.read(), launched()
    mine = [
        n for n in range(1 + rank, 1 + len(records), ranks) if outcomes.get(n, {}).get("verdict", "failed") == "failed"
    ]
    on_cards = recipe.device.startswith("cuda") or (recipe.device == "auto" and torch.cuda.device_count() > 0)
    device = (
        f"cuda:{index}" if recipe.device in ("auto", "cuda") and on_cards and (index := own_gpu()) else recipe.device
    )
    if not on_cards:
        choose_device(device)
    jobs = {
        number: (
            sample,
            folder.member(number, records[number - 1]).path,
            dataclasses.replace(recipe, record=number, threads=1, device=device),
            options,
            records[number - 1],
        )
        for number in mine
    }
    done = len(range(rank, len(records), ranks)) - len(mine)
    with (
        locked(folder, not rank),
        tqdm(total=done + len(mine), initial=done, unit=" molecules", disable=None if not rank else True) as bar,
        contextlib.nullcontext() if rank else Events(folder.path, len(outcomes)) as events,
    ):
        _show(events, folder)
        try:
            for number, outcome in _in_processes(jobs, 1 if on_cards else recipe.threads or torch.get_num_threads()):
                folder.note(number, outcome)
                what = outcome.get("error") or f"{_found(outcome)} in {outcome['seconds']:.0f} s"
                name = "".join(filter(str.isprintable, records[number - 1].name or outcome.get("smiles", "")))
                tqdm.write(f"{number} of {len(records)}, {name}: {outcome['verdict']}, {what}", file=sys.stderr)
                bar.update()
                _show(events, folder)
        except KeyboardInterrupt as stop:
            command = folder.command("torchsamp", "resume")
            raise Stopped(
                getattr(stop, "number", signal.SIGINT), f"stopped and saved. Continue with: {command}"
            ) from None
    verdicts = [outcome["verdict"] for number, outcome in folder.read()[1].items() if (number - 1) % ranks == rank]
    counts = ", ".join(f"{verdicts.count(each):,} {each}" for each in sorted(set(verdicts), reverse=True))
    click.echo(
        f"{f'rank {rank}: ' * (ranks > 1)}{counts or 'no molecules'}. See {click.format_filename(folder.path / TABLE)}"
    )
    while not rank and len(folder.read()[1]) < len(records):  # if this one failed, torchrun would end the others
        time.sleep(1)
    if not rank and (failed := sum(each["verdict"] == "failed" for each in folder.read()[1].values())):
        raise InputError(f"{failed:,} of the {len(records):,} molecules failed. The table has each one's error.")


def _show(events: Events | None, folder: MoleculeList) -> None:
    """The list's progress, as a card in TensorBoard."""
    if events:
        records, outcomes = folder.read()
        verdicts = [each["verdict"] for each in outcomes.values()] + ["waiting"] * (len(records) - len(outcomes))
        counts = {name: verdicts.count(name) for name in ("trusted", "not trusted", "failed", "waiting")}
        shares = [count / len(records) for count in counts.values()]
        bars = Bars([f"{count:,} {name}" for name, count in counts.items()], shares, "share of the molecules")
        events.picture(
            len(outcomes), LIST, cards.paint(bars, f"{len(outcomes):,} of {len(records):,} molecules are done")
        )


def _found(outcome: dict[str, Any]) -> str:
    return f"{outcome['solvation']:.1f} kJ/mol" if "solvation" in outcome else f"{outcome['conformers']} conformers"


def _in_processes(jobs: dict[int, tuple[Any, ...]], most: int) -> Iterator[tuple[int, dict[str, Any]]]:
    """A process gives all its memory back. A fork starts at once, with what this one has imported and probed."""
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    for name in PRELOADED:
        with contextlib.suppress(ImportError):  # each run will say what is missing
            importlib.import_module(name)
    if native.compiler():
        native.Processor()
    waiting, running = list(jobs)[::-1], dict[Any, tuple[int, Any]]()

    def stop(number: int, _: Any) -> None:
        raise Stopped(number, "")

    earlier = signal.signal(signal.SIGTERM, stop)
    try:
        while waiting or running:
            while waiting and len(running) < most:
                (ours, theirs), number = context.Pipe(duplex=False), waiting.pop()
                (process := context.Process(target=_run_one, args=(theirs, *jobs[number]))).start()
                running[ours] = number, process
                theirs.close()
            ready: list[Any] = multiprocessing.connection.wait(list(running))
            for pipe in ready:
                number, process = running[pipe]
                try:
                    outcome = pipe.recv()
                except EOFError:
                    process.join()
                    outcome = {"verdict": "failed", "error": f"its process ended with status {process.exitcode}."}
                running.pop(pipe)[1].join()
                yield number, outcome
    finally:
        for _, process in running.values():
            process.terminate()  # which saves its run
        for _, process in running.values():
            process.join()
        signal.signal(signal.SIGTERM, earlier)


def _run_one(pipe: Any, sample: Sample, path: Path, recipe: Recipe, options: dict[str, Any], record: Record) -> None:
    """Alone and in silence, since its summary has all that there is to say."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for name in LAUNCHER:
        os.environ.pop(name, None)
    logging.getLogger("torchsamp").disabled = True
    warnings.simplefilter("ignore")
    watched.set(False)
    outcome, started = dict[str, Any](), time.monotonic()
    try:
        outcome["smiles"] = rdkit().CanonSmiles(rdkit().MolToSmiles(parsed(record.text)))
        summary = sample(RunFolder(path), recipe, options, record)
    except KeyboardInterrupt:
        return
    except Exception as error:
        outcome |= {"verdict": "failed", "error": str(error) if isinstance(error, InputError) else first_line(error)}
    else:
        rows, entropy = summary["conformers"] or [], summary.get("conformational_entropy")
        outcome |= {
            "verdict": "trusted" if summary["trusted"] else "not trusted",
            "conformers": len(rows),
            "listed_probability": round(sum(row["probability"] for row in rows), 3),
            "entropy": entropy and round(1000 * entropy, 1),
            "error": distrust(summary),
        }
        if found := summary.get("solvation"):
            outcome |= {"solvation": found["mean"], "solvation_stderr": found["stderr"]}
            outcome |= {"conformers": None, "listed_probability": None}
    folder = path.name if RunFolder(path).has_checkpoint() else None
    pipe.send(outcome | {"seconds": round(time.monotonic() - started, 1), "folder": folder})
