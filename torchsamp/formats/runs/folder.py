"""A run's folder: its lock, its checkpoints and its kept samples."""

import contextlib
import errno
import functools
import io
import itertools
import json
import logging
import os
import re
import shlex
import time
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import torch

from torchsamp.errors import InputError, first_line, warn
from torchsamp.formats.atomic import write_atomically
from torchsamp.formats.ledger import Ledger
from torchsamp.formats.runs.migration import migrated
from torchsamp.formats.tables.profiles import write_profile
from torchsamp.records.profile import Profile
from torchsamp.records.samples import Samples, join, labels_of, observables_of, stored_frames

VERSIONS = {"run": 5, "sweep": 5, "samples": 2}
CHECKPOINTS = "checkpoint.pt", "checkpoint.previous.pt"
#: What every run writes beside its checkpoints, and what `integrate` does.
TABLE_FILES = "settings.toml", "free_energy.csv", "free_energy.png"
RUN_FILES = *CHECKPOINTS, *TABLE_FILES, "summary.json"
#: TensorBoard's events, which no other program names so.
_EVENTS = re.compile(r"events\.out\.tfevents\.\d+\.\d{6}\.torchsamp")
#: What the other commands wrote into a run's folder before there was a ledger.
_UNRECORDED = re.compile(
    r"plot\.png|analysis/answers(_[\d.]+K)?\.csv|export/(abf\.(grad|count|colvars)|COLVAR\.\d+|(fes|bias|plumed)\.dat"
    r"|free_energy\.pmf|samples\.(npz|extxyz|dcd|pdb)|conformers\.(pdb|csv)|ensemble\.(dcd|pdb))"
)
#: TensorBoard forgets a run only if one of its scans, which are 5 seconds apart, finds no events of it.
FORGETTING_SECONDS = 6
NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._lock = filelock.FileLock(self.path / ".lock")
        self._sound = True  # whether the newest checkpoint is fit to become the previous one
        self._emptied_log: Path | None = None  # of an overwritten run; it stays while the new one goes on

    def command(self, *words: str) -> str:
        """A shell command that ends in this folder."""
        name = str(self.path)
        return shlex.join([*words, f"./{name}" if name.startswith("-") else name])

    def has_checkpoint(self) -> bool:
        return any(os.path.exists(self.path / name) for name in CHECKPOINTS)

    def lock(self) -> None:
        """The system releases the lock when the process ends, however it ends."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(f"another process is using {self.path}. Wait for it, or choose another folder.") from None
        except (OSError, ValueError, NotImplementedError) as error:
            if isinstance(error, NotImplementedError) or getattr(error, "errno", None) in NO_LOCKS:
                return warn(f"the file system of {self.path} has no locks. See that no other process uses that folder.")
            raise InputError(f"cannot use {self.path} as a folder: {first_line(error)}. Choose another.") from None

    def unlock(self) -> None:
        if self._emptied_log:
            self._emptied_log.unlink(missing_ok=True)
        self._lock.release()

    @functools.cached_property
    def ledger(self) -> Ledger:
        """A folder from before there were ledgers gets one now."""
        ledger = Ledger(self.path)
        if not os.path.lexists(ledger.path) and (names := self._unrecorded_files()):
            ledger.record([name for name in names if not _UNRECORDED.fullmatch(name)], sealed=False)
            ledger.record(filter(_UNRECORDED.fullmatch, names), sealed=True)
        return ledger

    def refuse_if_used(self, overwrite: bool = False, names: Sequence[str] = RUN_FILES) -> None:
        """Before writing those `names`. Not even `overwrite` replaces a file that is not ours."""
        if not overwrite and (found := [name for name in self.ledger.own_files() if name in RUN_FILES]):
            raise InputError(
                f"{self.path} already holds a run ({found[0]}). Continue it with "
                f"`{self.command('torchsamp', 'resume')}`, choose another folder, or pass --overwrite (overwrite=True)."
            )
        self.ledger.refuse_foreign(names)

    def adding(self, out: Path) -> contextlib.AbstractContextManager[Path]:
        """As `Ledger.adding`, for what is made of this run. Within its folder, that goes when it is overwritten."""
        target, root = out.resolve(), self.path.resolve()
        return self.ledger.adding(target.relative_to(root)) if target.is_relative_to(root) else Ledger(out).adding()

    def clear(self) -> None:
        files = self._own_files()
        watched = _is_open_elsewhere({str(file.resolve()) for file in files if file.name.startswith("events.")})
        for file in files:
            file.unlink()
        self._forget(files)
        for folder in {file.parent for file in files} - {self.path}:
            with contextlib.suppress(OSError):  # it stays if the user has put something there
                folder.rmdir()
        if watched:
            logging.getLogger("torchsamp").info(
                f"waiting {FORGETTING_SECONDS} s, for TensorBoard to forget the old run"
            )
            time.sleep(FORGETTING_SECONDS)
        # Without its data server, TensorBoard waits for ever on a file that is gone, but passes on from an empty one.
        if logs := [file for file in files if file.parent == self.path and file.name.startswith("events.")]:
            self._emptied_log = max(logs)
            self._emptied_log.touch()

    def set_aside(self) -> Path | None:
        """Move the run into a folder of its own, within this one, and return that."""
        files = self._own_files()
        aside = next(path for number in itertools.count(1) if not (path := self.path / f"dropped-{number}").exists())
        for file in files:
            (target := aside / file.relative_to(self.path)).parent.mkdir(parents=True, exist_ok=True)
            file.rename(target)
        self._forget(files)
        return aside if files else None

    def _own_files(self) -> list[Path]:
        """The run's, and what was made of it, which would be stale beside another run."""
        names = [name for name in self.ledger.own_files() if "/" in name or name in (*RUN_FILES, "plot.png")]
        events = [file for file in self.path.glob("events.*") if _EVENTS.fullmatch(file.name)]
        return [self.path / name for name in names] + events if set(names) & set(RUN_FILES) else []

    def _forget(self, files: list[Path]) -> None:
        self.ledger.forget(file.relative_to(self.path).as_posix() for file in files)

    def _unrecorded_files(self) -> list[str]:
        """The exact names that an earlier release wrote, if it wrote a run or an integration here."""
        try:
            saved = self.read_checkpoint(quietly=True)
        except InputError:  # there is none, or both are damaged
            settings = self.path / "settings.toml"
            begun = os.path.isfile(settings) and settings.read_bytes().startswith(b"format_version = 1\nsystem = ")
            if not (begun and os.path.isfile(self.path / "free_energy.csv")):
                return []
            ran = any(os.path.isfile(self.path / name) for name in CHECKPOINTS)
            return [name for name in (RUN_FILES if ran else TABLE_FILES) if os.path.isfile(self.path / name)]
        tables = _table_names(saved.get("profiles", {}))
        names = [*RUN_FILES, *(f"profiles/{name}.csv" for name in tables), *(f"export/fes_{x}.dat" for x in tables)]
        found = (file.relative_to(self.path).as_posix() for file in self.path.glob("*/*"))
        names += filter(self._is_unrecorded, ["plot.png", *found])
        return [name for name in names if os.path.isfile(self.path / name)]

    def _is_unrecorded(self, name: str) -> bool:
        """An analysis is named after its question, so its table's heading has to show that it is ours."""
        if re.fullmatch(r"analysis/free_energy_\d+_[\w.-]+\.(csv|png)", name):
            with contextlib.suppress(OSError), open((self.path / name).with_suffix(".csv"), "rb") as table:
                return b",format_version" in table.readline(1000)
        return bool(_UNRECORDED.fullmatch(name) or re.fullmatch(r"samples/from_\d{10}\.pt", name))

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_atomically(self.path / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")

    def write_profiles(self, profiles: dict[str, Profile]) -> None:
        """A table for each CV, under its number and the plain letters of its name."""
        (self.path / "profiles").mkdir(exist_ok=True)
        names = [f"profiles/{name}.csv" for name in _table_names(profiles)]
        self.ledger.claim(*names)
        for name, profile in zip(names, profiles.values(), strict=True):
            write_profile(self.path / name, profile)

    def write_checkpoint(self, state: dict[str, Any]) -> None:
        """The one before stays, so that damage to the newest file costs one interval."""
        self.ledger.claim(*RUN_FILES)
        newest, previous = (self.path / name for name in CHECKPOINTS)
        keep = previous if self._sound and newest.exists() else None
        write_atomically(newest, pack("run", state), move_old_to=keep)
        self._sound = True

    def read_checkpoint(self, quietly: bool = False) -> dict[str, Any]:
        newest, previous = (self.path / name for name in CHECKPOINTS)
        if not self.has_checkpoint():
            raise InputError(f"{self.path} holds no run. Give the folder that --out named, or start the run anew.")
        try:
            return unpack("run", newest)
        except Damaged as error:
            if not previous.exists():
                raise
            state, self._sound = unpack("run", previous), False
            if newest.exists() and not quietly:
                warn(f"{error} Going back to the checkpoint before it, at step {state['step']:,}.")
            return state

    def write_samples(self, samples: Samples) -> str:
        """Add a shard, and return the name under which a checkpoint lists it."""
        name = f"from_{int(samples.step[0]):010d}.pt"
        (self.path / "samples").mkdir(exist_ok=True)
        self.ledger.claim(f"samples/{name}")
        write_atomically(
            self.path / "samples" / name,
            pack("samples", samples._asdict() | {"labels": labels_of(samples), "observables": observables_of(samples)}),
        )
        return name

    def read_samples(self, names: list[str], quietly: bool = False) -> Iterator[Samples]:
        """The shards, one at a time. Damaged ones are left out, with a warning, and stay listed for a backup's sake."""
        lost = []
        for name in names:
            try:
                shard = self._shard(name)
            except Damaged as error:
                lost.append(error)
                continue
            yield from filter(None, [stored_frames(shard)])
        if lost and not quietly:
            warn(
                f"{lost[0]} The kept samples lack the frames of {len(lost):,} of their {len(names):,} shards. "
                "The summary and the free energy do not depend on them."
            )

    def kept_samples(self, saved: dict[str, Any]) -> Samples | None:
        """All the samples that a checkpoint lists."""
        frames = saved["production"]["step"] // (saved["settings"]["keep_every"] or 1)
        return join(self.read_samples(saved["shards"]), frames)

    def checkpoint_to_resume(self) -> dict[str, Any]:
        """The newest checkpoint, or the one before it if going back makes the frames of a damaged shard again."""
        state = self.read_checkpoint()
        try:
            earlier = unpack("run", self.path / CHECKPOINTS[1]) if state["shards"] else state
        except InputError:
            return state
        try:
            for name in state["shards"][len(earlier["shards"]) :]:
                self._shard(name)
        except Damaged as error:
            warn(f"{error} Going back to the checkpoint before it, at step {earlier['step']:,}.")
            state, self._sound = earlier, False
        return state

    def _shard(self, name: str) -> dict[str, Any]:
        return unpack("samples", self.path / "samples" / Path(name).name)


def _is_open_elsewhere(files: set[str]) -> bool:
    """Whether another process of this user reads one of them, where the system tells."""
    for folder in Path("/proc").glob("[0-9]*") if files else ():
        with contextlib.suppress(OSError):
            if folder.name != str(os.getpid()) and any(os.path.realpath(x) in files for x in (folder / "fd").iterdir()):
                return True
    return False


def _table_names(cvs: Iterable[str]) -> list[str]:
    return [f"{number}_{plain_name(name)}" for number, name in enumerate(cvs, 1)]


def plain_name(name: str) -> str:
    """For a file, whatever a user has called a CV."""
    return re.sub(r"[^A-Za-z0-9-]+", "_", name)[:60]


class Damaged(InputError):
    """A stored file is missing, cut short or altered."""


def pack(kind: str, state: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    torch.save({"format": f"torchsamp {kind}", "format_version": VERSIONS[kind], **_plain(state)}, buffer)
    return buffer.getvalue()


def _plain(value: Any) -> Any:
    """With Python's numbers for NumPy's, one of which would keep the whole file from loading as weights only."""
    if type(value) is dict:
        return {key: _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def unpack(kind: str, path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch.load checks no sums
                raise zipfile.BadZipFile("a checksum is wrong")
        state = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise Damaged(f"{path} is damaged or missing ({first_line(error)[:80]}).") from error
    if not isinstance(state, dict) or state.get("format") != f"torchsamp {kind}":
        raise InputError(f"{path} is not a torchsamp {kind} file. Give a folder that torchsamp wrote.")
    if state.get("format_version") not in range(1, VERSIONS[kind] + 1):
        raise InputError(f"{path} has format version {state.get('format_version')}, from a newer torchsamp. Upgrade.")
    return migrated(kind, state)
