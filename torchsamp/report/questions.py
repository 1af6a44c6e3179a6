"""Takes a user's question to a run's frames: evaluates what is asked about, and reweights to the temperature."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchsamp.contexts import holding
from torchsamp.cvs import Dihedrals
from torchsamp.cvs.regions import Region
from torchsamp.errors import InputError, first_line, warn
from torchsamp.intake.modes import plain_torch
from torchsamp.intake.prepare import ASKED, adapt
from torchsamp.language.vocabulary import Vocabulary
from torchsamp.molecules.toolkit import read_topology
from torchsamp.records.profile import Array, Profile
from torchsamp.records.samples import Samples, observables_of
from torchsamp.records.settings import Kelvin, Settings
from torchsamp.records.surroundings import Surroundings, box_scale, surroundings
from torchsamp.report.reweighting import Average, Ensemble

TILE_NUMBERS = 2**18  # coordinates in one call of a user's function
MAX_BINS = 1000

Answer = TypeVar("Answer")


class Stored(nn.Module):
    """A quantity whose values the frames hold, such as a CV that only the run had the code of."""

    def __init__(self, values: Tensor, name: str, circle: Any = None, unit: str | None = None) -> None:
        super().__init__()
        self.values, self.cv_name, self.unit, self.periodic_range = values, name, unit, circle


class Questions:
    """Args:
    about: what a checkpoint says of the system: its "box", "units", "topology", "structure", "torsions" and
        "boltzmann_constant". Those of earlier formats lack the last three.
    """

    def __init__(
        self, frames: Samples, summary: Mapping[str, Any], profiles: Sequence[Profile], about: Mapping[str, Any]
    ) -> None:
        self.frames, self.summary, self.profiles, self.about = frames, summary, profiles, about
        self.units = about.get("units") or {}

    def average(self, quantity: Any, temperature: Any) -> Average:
        (values,), (circle,), (name,), _ = self._columns(quantity, "quantity", 1)
        return self._asked(Ensemble.average, temperature, values, circle, name or "the quantity")

    def delta_f(self, state: Any, reference: Any, temperature: Any) -> Average:
        inside = self.indicator(state, "state")
        other = ~inside if reference is None else self.indicator(reference, "reference")
        return self._asked(Ensemble.delta_f, temperature, inside, other)

    def free_energy(self, cv: Any, bins: Any, temperature: Any) -> Profile:
        columns, circles, names, units = self._columns(cv, "coordinate", 2)
        counts = [bins] * len(columns) if isinstance(bins, Integral) else bins
        if counts is not None and not (
            isinstance(counts, list | tuple)
            and len(counts) == len(columns)
            and all(isinstance(count, Integral) and 4 <= int(count) <= MAX_BINS for count in counts)
        ):
            raise InputError(f"bins is {bins!r}. Give a whole number from 4 to {MAX_BINS}, or one for each coordinate.")
        profile = self._asked(Ensemble.profile, temperature, columns, circles, counts)
        return dataclasses.replace(profile, unit=self.units.get("energy"), z_unit=units, z_name=names)

    @functools.cached_property
    def vocabulary(self) -> Vocabulary:
        frames, about = self.frames, self.about
        known = {
            name: Stored(values, name, self._circle(name, values)) for name, values in observables_of(frames).items()
        }
        axes = [axis for p in self.profiles for axis in zip(p.axes, p.periods, p.z_units, strict=True)]
        names = self.summary.get("cv_names") or []
        for number, (values, (z, period, unit)) in enumerate(
            zip(frames.cv.view(*frames.potential.shape, -1).unbind(2), axes, strict=False)
        ):
            key, low = f"cv{number + 1}" if number else "cv", float(z[0] - (z[1] - z[0]) / 2)
            known[key] = Stored(values, names[number] if names else key, period and (low, low + period), unit)
            if names and ":" not in names[number]:  # words that can be parsed give the same, and know their unit
                known.setdefault(names[number], known[key])
        known |= dict.fromkeys(("potential", "V"), Stored(frames.potential, "V", None, self.units.get("energy")))
        shape, sets = tuple(frames.positions.shape[2:]), self._torsions if about.get("torsions") else None
        return Vocabulary(
            shape, about.get("box"), self.units.get("length"), self._topology, about.get("structure"), sets, known
        )

    def _topology(self) -> Any:
        text = self.about.get("topology")
        return read_topology(text) if text else None

    def _torsions(self, which: str) -> nn.Module:
        if not (named := self.about["torsions"].get(which)):
            raise InputError(f"this molecule has no {which}. Name a CV.")
        module = Dihedrals(named.values(), self.about.get("box"))
        module.cv_name = list(named)
        return module

    def _circle(self, name: str, values: Tensor) -> tuple[float, float] | None:
        """The range of an observable that is periodic. An earlier release stored only its period."""
        entry = self.summary["observables"].get(name, {})
        if not (period := entry.get("period")):
            return None
        least, most = float(values.min()), float(values.max())
        usual = (
            low for low in (-period / 2, 0.0) if low - 1e-6 * period <= least and most <= low + (1 + 1e-6) * period
        )
        low = entry["periodic_range"][0] if "periodic_range" in entry else next(usual, least)
        return low, low + period

    def _asked(self, question: Callable[..., Answer], temperature: Any, *arguments: Any) -> Answer:
        """The user is told what was amiss."""
        beta = None
        if temperature is not None:
            kelvin = Settings(temperature=Kelvin.of(temperature)).temperature
            beta = 1 / (self.about["boltzmann_constant"] * kelvin)
        answer = question(ensemble := Ensemble(self.frames, self.summary, beta), *arguments)
        for remark in ensemble.remarks:
            warn(remark)
        return answer

    def indicator(self, region: Any, role: str) -> Any:
        (values,), *_ = self._columns(region, role, 1)
        if not np.isin(values, (0, 1)).all():
            raise InputError(f"the {role} is no region: it must be true or false in each frame, as 0 < phi:2 < 2.2 is.")
        return values == 1

    def _columns(self, given: Any, role: str, most: int) -> tuple[list[Array], list[Any], list[Any], list[Any]]:
        """Of each output: its values, (frames, replicas), its periodic range, its name and its unit."""
        columns, circles, names, units = found = [], [], [], []  # type: ignore[var-annotated]
        for part in given if isinstance(given, list | tuple) else [given]:
            function = self.vocabulary.find(part) if isinstance(part, str) else part
            values = self._values(function, role, functools.partial(_few_outputs, role=role, most=most))
            count, circle = values.shape[2], getattr(function, "periodic_range", None)
            columns += list(values.double().movedim(2, 0).numpy())
            circles += (
                [circle] * count if circle is None or (np.ndim(circle[0]) == 0 and circle[0] is not None) else circle
            )
            name = getattr(function, "cv_name", None) or (part if isinstance(part, str) and count == 1 else None)
            unit = (
                self.units.get("length")
                if getattr(function, "measures_length", False)
                else getattr(function, "unit", None)
            )
            for whole, own in ((names, name), (units, unit or None)):
                whole += own if isinstance(own, list) else [own] * count
        _few_outputs(torch.empty(0, len(columns)), role, most)
        return found

    @plain_torch()
    def _values(self, function: Any, role: str, reduced: Callable[[Tensor], Tensor]) -> Tensor:
        """(frames, replicas, columns). Only what is `reduced` of a tile's values, (frames, outputs), is held."""
        if isinstance(function, Region):
            inside = (self._values(each.cv, role, each.holds) for each in function.intervals)
            return functools.reduce(torch.logical_and, inside)
        pieces = []
        for values in self._tiles(function, role):
            if not values.isfinite().all():
                raise InputError(
                    f"the {role} is NaN or infinite in some frames. Define it wherever the potential is finite."
                )
            pieces.append(reduced(values))
        return torch.cat(pieces).view(*self.frames.potential.shape, -1)

    def _tiles(self, function: Any, role: str) -> Iterator[Tensor]:
        positions = self.frames.positions.flatten(0, 1)
        if isinstance(function, Stored):
            yield function.values.reshape(-1, 1).double()
            return
        if not callable(function):
            raise InputError(f"the {role} is a {type(function).__name__}. Give a function of the positions, or a text.")
        function = adapt(function, positions, ASKED) if isinstance(function, nn.Module) else function
        size, first = max(TILE_NUMBERS // positions[0].numel(), 1), self.about.get("density")
        scales = box_scale(observables_of(self.frames)["density"].flatten(), first).split(size) if first else ()
        for tile, scale in itertools.zip_longest(positions.split(size), scales):
            try:
                with torch.no_grad(), holding(surroundings, Surroundings(scale)):
                    value = torch.as_tensor(function(tile.clone())).cpu()
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"the {role} fails on {tile.dtype} positions of shape {tuple(tile.shape)}: {first_line(error)}. "
                    "It must take any number of frames along the first axis."
                ) from error
            if value.ndim == 0 or len(value) != len(tile) or value.is_complex():
                raise InputError(
                    f"the {role} returns shape {tuple(value.shape)} for {len(tile)} frames. "
                    "Return a real value for each."
                )
            yield value.reshape(len(tile), -1).double()


def _few_outputs(values: Tensor, role: str, most: int) -> Tensor:
    if not 1 <= values.shape[1] <= most:
        wanted = "one or two" if most > 1 else "one"
        raise InputError(f"the {role} has {values.shape[1]} values in each frame. Give {wanted}.")
    return values
