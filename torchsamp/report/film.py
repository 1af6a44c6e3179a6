"""The pictures of a run in TensorBoard, each with the earlier estimates behind it."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsamp.formats.runs.folder import plain_name
from torchsamp.records.profile import Array, Profile
from torchsamp.report import panels
from torchsamp.report.cards import SHEET_SIZE
from torchsamp.report.charts import Drawing

if TYPE_CHECKING:
    from torchsamp.report.result import Result

# The first screen answers: can I trust it, is it learning, has it converged, is anything stuck, how fast is it?
# TensorBoard sorts by name, cuts a card's title short after about 17 characters, and shows no text there.
FREE_ENERGY = "1_overview/1_free_energy"
RELIANCE = "1_overview/1_rests_on"
WELLS = "1_overview/2_wells"
CONFORMERS = "1_overview/2_conformers"
PRECISION = "1_overview/2_worst_error"
MAX_EARLIER, MAX_HISTORY, MAX_SHEETS = 6, 200, 8


class Film:
    """Attributes:
    history: for each logged step of production, its wells and its worst error. A checkpoint keeps it.
    """

    def __init__(self, history: list[dict[str, Any]], precision: float | None) -> None:
        self.history, self._precision = history, precision
        self._earlier: list[tuple[Any, list[Any]]] = []  # the profile, and those along each CV

    def note(self, step: int, summary: Mapping[str, Any]) -> None:
        """A value is shown only once it has an error."""
        wells = summary.get("wells") or []
        if any(well.get("unwidened_stderr", well["stderr"]) is not None for well in wells):
            entry = {"step": step, "wells": wells, "worst": (summary.get("precision") or {}).get("worst")}
            kept = [each for each in self.history if each["step"] < step]
            self.history = [*(kept[::2] if len(kept) >= MAX_HISTORY else kept), entry]

    def drawings(
        self, result: "Result", rests_on: Mapping[str, Mapping[str, float]], labels: Mapping[str, str]
    ) -> dict[str, Drawing]:
        """By tag. There are none until something of F is known."""
        if not np.isfinite(result.profile.free_energy).any():
            return {}
        profile, summary = panels.labelled(result.profile, labels), result.summary
        along = [panels.labelled(each, labels) for each in result.profiles.values()] or [profile]
        many = len(along) > len(profile.axes)
        found = dict(self._of_many(along) if many else self._on_grid(profile, result.diffusion_factor, along))
        for number, (name, shares) in enumerate(rests_on.items()):
            found[RELIANCE if not number else f"2_profile/rests_on_{plain_name(name)}"] = panels.reliance(shares, name)
        if summary.get("conformers") and profile.z_names != ("V",):
            found[CONFORMERS] = panels.conformers(summary)
        if profile.z_names not in (("V",), ("coupling",)):
            history = [(x["step"], x["wells"]) for x in self.history]
            found[WELLS] = panels.wells(history, profile.z_names[0] * many, profile.z_units)
        if self._precision:
            found[PRECISION] = panels.precision(
                [(x["step"], x["worst"]) for x in self.history], self._precision, profile.unit
            )
        if (summary.get("tempering") or {}).get("occupancy"):
            found["3_mixing/ladder"] = panels.ladder(summary)
        found["3_mixing/cv_traces"] = panels.traces(result.traces, along if many else [profile])
        self._earlier = [*self._earlier, (profile, along)][-MAX_EARLIER:]
        return found

    def _of_many(self, along: list[Any]) -> Iterator[tuple[str, Drawing]]:
        for page, first in enumerate(range(0, len(along), SHEET_SIZE)[:MAX_SHEETS]):
            part = slice(first, first + SHEET_SIZE)
            tag = f"2_profile/free_energy_{page + 1}" if page else FREE_ENERGY
            yield tag, panels.sheet(along[part], [past[part] for _, past in self._earlier])

    def _on_grid(self, profile: Profile, factor: Array, along: list[Any]) -> Iterator[tuple[str, Drawing]]:
        """With three CVs, F over the first two is on the first screen, and the other pairs follow."""
        pairs, earlier = panels.pairs_of(profile), [past for past, _ in self._earlier]
        for name in panels.LABELS if profile.z_names != ("V",) else ("free_energy", "count"):
            tag = FREE_ENERGY if name == "free_energy" else f"2_profile/{name}"
            if (factor == 1).all() if name == "diffusion_factor" else not np.isfinite(getattr(profile, name)).any():
                continue  # this run has none
            if not pairs:
                yield tag, panels.curve(name, profile, factor, earlier)
            elif name in panels.MAPS:
                for i, j in pairs if name == "free_energy" else pairs[:1]:
                    own = tag if (i, j) == pairs[0] else f"2_profile/{name}_{i + 1}_{j + 1}"
                    yield own, panels.contours(name, profile, (i, j), factor, earlier)
            else:
                for number, each in enumerate(along if len(along) > 1 else ()):
                    yield f"{tag}_{number + 1}", panels.curve(name, each, None, [x[number] for _, x in self._earlier])
