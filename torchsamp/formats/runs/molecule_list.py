"""The folder of a list of molecules: what the list was, a run's folder for each, and the table of how they ended."""

import contextlib
import csv
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

import filelock

from torchsamp.errors import InputError
from torchsamp.formats.atomic import write_atomically
from torchsamp.formats.runs.config import write_config
from torchsamp.formats.runs.folder import RunFolder, plain_name
from torchsamp.formats.structures.drawings import Record
from torchsamp.formats.tables.profiles import as_text

FORMAT_VERSION = 1
STATE, TABLE = "molecules.json", "molecules.csv"
COLUMNS = "number name smiles verdict conformers listed_probability entropy seconds error folder".split()


class MoleculeList(RunFolder):
    """`STATE` has each molecule and each outcome. The table is written from it, so the user may save over that."""

    def exists(self) -> bool:
        return (self.path / STATE).exists() and not self.has_checkpoint()

    def begin(self, records: Sequence[Record], settings: Mapping[str, Any], overwrite: bool) -> None:
        self.refuse_if_used(overwrite, ("settings.toml", STATE, TABLE))
        for number, record in enumerate(self.read()[0] if self.exists() else (), 1):
            (member := self.member(number, record)).lock()
            member.clear()
            member.unlock()
            with contextlib.suppress(OSError):  # it stays if the user has put something there
                if {file.name for file in member.path.iterdir()} <= {".lock", member.ledger.path.name}:
                    for file in list(member.path.iterdir()):
                        file.unlink()
                    member.path.rmdir()
        self.clear()
        self.ledger.claim("settings.toml", STATE, TABLE)
        write_config(self.path / "settings.toml", settings)
        self._write(records, {})

    def member(self, number: int, record: Record) -> RunFolder:
        return RunFolder(self.path / f"{number:04d}_{plain_name(record.name)}".rstrip("_"))

    def read(self) -> tuple[list[Record], dict[int, dict[str, Any]]]:
        """The molecules, and by their numbers from 1 the outcomes so far."""
        try:
            state = json.loads((self.path / STATE).read_bytes())
            if state["format_version"] <= FORMAT_VERSION:
                return [Record(*x) for x in state["molecules"]], {int(n): x for n, x in state["outcomes"].items()}
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.path / STATE} is damaged. Resume its molecules' folders one by one.") from error
        raise InputError(f"{self.path / STATE} is from a newer torchsamp. Upgrade.")

    def note(self, number: int, outcome: dict[str, Any]) -> None:
        """Several ranks may do so at once."""
        with filelock.FileLock(self.path / ".table.lock"):
            records, outcomes = self.read()
            self._write(records, outcomes | {number: outcome})

    def _write(self, records: Sequence[Record], outcomes: dict[int, dict[str, Any]]) -> None:
        state = {"format_version": FORMAT_VERSION, "molecules": records, "outcomes": outcomes}
        write_atomically(self.path / STATE, json.dumps(state))
        rows = csv.writer(table := io.StringIO(), lineterminator="\n")
        columns = COLUMNS + ["solvation", "solvation_stderr"] * any("solvation" in x for x in outcomes.values())
        rows.writerow([*columns, "format_version"])
        for number, record in enumerate(records, 1):
            row = {"number": number, "name": record.name, "verdict": "waiting"} | outcomes.get(number, {})
            rows.writerow([*(as_text(x) if isinstance(x, str) else x for x in map(row.get, columns)), FORMAT_VERSION])
        write_atomically(self.path / TABLE, table.getvalue())
