"""A check's finding as a record, and all that follows from a list of them: the verdict, its words and the errors."""

import enum
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchsamp.records.profile import Array, Profile
from torchsamp.report.statistics import Estimate


class Severity(enum.Enum):
    ERROR = "error"  #: the averages are not to be trusted
    WARNING = "warning"  #: the averages hold, but something else is amiss
    NOTE = "note"  #: worth knowing, and no fault


@dataclass(frozen=True)
class Diagnostic:
    """Attributes:
    code: its name in docs/reference/diagnostics.md.
    message: what was found.
    cure: what to change in this run.
    quantities: those that it touches.
    evidence: the figures that it rests on.
    min_stderr: no error is reported below its quantity's entry, and an infinite entry withholds the error.
    profile_up_to: F keeps its errors only below this height, in kT above its minimum. At 0 it keeps none.
    transient: whether a longer production may cure it.
    """

    code: str
    severity: Severity
    message: str
    cure: str = ""
    quantities: Sequence[str] = ()
    evidence: Mapping[str, Any] = field(default_factory=dict)
    min_stderr: Mapping[str, float] = field(default_factory=dict)
    profile_up_to: float = math.inf
    transient: bool = False

    @classmethod
    def voiding(cls, code: str, finding: str, cure: str, names: Iterable[str], /, **evidence: Any) -> "Diagnostic":
        """An error that leaves neither these quantities nor F an error bar."""
        withheld = dict.fromkeys(names, math.inf)
        message = f"{finding} The errors are withheld."
        return cls(code, Severity.ERROR, message, cure, list(withheld), evidence, withheld, profile_up_to=0)

    @classmethod
    def not_converged(cls, code: str, finding: str, *fields: Any, **named: Any) -> "Diagnostic":
        """An error of a production that is too short."""
        return replace(cls(code, Severity.ERROR, f"not converged: {finding}", *fields, **named), transient=True)

    @property
    def text(self) -> str:
        return f"{self.message} {self.cure}" if self.cure else self.message


def verdict(diagnostics: Iterable[Diagnostic], owners: Mapping[str, str]) -> dict[str, Any]:
    """The summary's keys, with the gravest findings first.

    Args:
        owners: the periodic quantity that each cosine and sine belongs to.
    """
    ordered = sorted(diagnostics, key=lambda found: list(Severity).index(found.severity))
    return {
        "trusted": all(found.severity is not Severity.ERROR for found in ordered),
        "warnings": [found.text for found in ordered if found.severity is not Severity.NOTE],
        "notes": [found.text for found in ordered if found.severity is Severity.NOTE],
        "diagnostics": [
            {
                "code": found.code,
                "severity": found.severity.value,
                "message": found.message,
                "cure": found.cure,
                "transient": found.transient,
                "quantities": list(dict.fromkeys(owners.get(name, name) for name in found.quantities)),
                "evidence": dict(found.evidence),
            }
            for found in ordered
        ],
    }


def least_errors(diagnostics: Sequence[Diagnostic], estimates: Mapping[str, Estimate]) -> dict[str, float]:
    """The error that the findings leave each quantity at least. One thing under two names gets one."""
    own = {
        name: max([0.0, *(floor for found in diagnostics if (floor := found.min_stderr.get(name, 0)) > 0)])
        for name in estimates
    }
    doubted = [name for name in estimates if own[name]]
    return {
        name: max([own[name], *(own[other] for other in doubted if estimate.is_copy_of(estimates[other]))])
        for name, estimate in estimates.items()
    }


def profile_errors(diagnostics: Iterable[Diagnostic], profile: Profile, beta: float) -> Array:
    """Those that the findings leave F."""
    height = beta * (profile.free_energy - np.fmin.reduce(profile.free_energy, None))
    limit = min((found.profile_up_to for found in diagnostics), default=math.inf)
    return np.where(height < limit, profile.free_energy_stderr, np.nan)


def widened(entry: dict[str, Any], floor: float) -> dict[str, Any]:
    """A summary's entry with an error of at least `floor`, and with the effective sample size that goes with it."""
    entry = entry | {"unwidened_stderr": entry["stderr"]}
    if floor > entry["stderr"] or floor == math.inf:
        entry["stderr"] = floor
        if "ess" in entry:
            entry["ess"] = min(max((entry["sd"] / floor) ** 2, 1.0), entry["ess"]) if entry["ess"] > 1 else 1.0
    return entry
