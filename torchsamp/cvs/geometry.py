"""Functions of the positions that serve as a network's inputs or, with one output, as a CV.

All map positions to ``(replicas, features)``. Those that name particles take positions
``(replicas, particles, dimensions)``, and ``box``: the side of a periodic box, one side per axis, the three vectors
of a triclinic box, or None.
"""

import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsamp.cvs.boxes import Box, NearestImage, half_width, plain_box, positive
from torchsamp.errors import InputError


class Descriptor(nn.Module):
    """A module that ``type(self)(**self.arguments)`` rebuilds, so that a file can hold it as plain data.

    Attributes:
        unit: of its values, for tables and figures.
        measures_length: whether that is the potential's unit of length, which a descriptor does not know.
        cv_name: what a run calls each output, where that is not what `names_of` gives.
    """

    arguments: dict[str, Any]
    cv_name: list[str] | str | None = None
    unit, measures_length = "", False

    def describe(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, "arguments": self.arguments}


class Separations(nn.Module):
    """Minimum-image vectors from the first particle of each pair to the second."""

    first: Tensor
    second: Tensor

    def __init__(self, pairs: Sequence[Sequence[int]], box: Box) -> None:
        super().__init__()
        self.box = plain_box(box)
        self.nearest = NearestImage(self.box)
        self.particles = 1 + max(map(max, pairs))
        self.register_buffer("first", torch.tensor([pair[0] for pair in pairs]), persistent=False)
        self.register_buffer("second", torch.tensor([pair[1] for pair in pairs]), persistent=False)

    def forward(self, positions: Tensor) -> Tensor:
        if not torch.jit.is_tracing():
            self._check(tuple(positions.shape[1:]))
        return self.nearest(positions.index_select(1, self.second) - positions.index_select(1, self.first))

    def _check(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or shape[0] < self.particles:
            raise InputError(
                f"a descriptor reads particle {self.particles - 1}, but a replica has shape {shape}. "
                "Give positions as (replicas, particles, dimensions), and count particles from 0."
            )
        if isinstance(self.box, list) and len(self.box) != shape[1]:
            raise InputError(f"the box has {len(self.box)} sides. Give one, or one for each of {shape[1]} axes.")


class Distances(Descriptor):
    """The distance within each pair.

    A minimum-image distance has a kink where a pair is half a box apart along an axis.
    Describe particles that drift that far with :class:`Coordination`.
    """

    measures_length = True

    def __init__(self, pairs: Iterable[Iterable[int]], box: Box = None) -> None:
        super().__init__()
        groups = index_groups(pairs, 2)
        self.arguments = {"pairs": groups, "box": plain_box(box)}
        self.separations = Separations(groups, box)

    def forward(self, positions: Tensor) -> Tensor:
        delta = self.separations(positions)
        return _dot(delta, delta).sqrt()


class Coordination(Descriptor):
    """For each centre, a smooth count of the neighbours within ``radius``, itself left out.

    A neighbour counts t³ / (t³ + x³), with x = (r / radius)². Without a box t = 1, which gives the usual
    1 / (1 + (r / radius)⁶). In a box, t falls linearly in x from 1 at the radius to 0 at half the shortest
    side, so the count and its first two derivatives vanish before the minimum image switches.
    """

    def __init__(self, centres: Iterable[int], neighbours: Iterable[int], radius: float, box: Box = None) -> None:
        super().__init__()
        centres, neighbours, sides = index_list(centres), index_list(neighbours), plain_box(box)
        self.radius = positive(radius, "the coordination radius")
        self.arguments = {"centres": centres, "neighbours": neighbours, "radius": self.radius, "box": sides}
        self.counts = [len(neighbours) - neighbours.count(centre) for centre in centres]
        if 0 in self.counts:
            raise InputError("a coordination centre has no neighbour but itself. List other particles.")
        self.cutoff = None
        if sides is not None:
            half = half_width(sides)
            if self.radius >= half:
                raise InputError(f"the coordination radius {radius} must be below half the box, {half:.4g}.")
            self.cutoff = (half / self.radius) ** 2
        self.separations = Separations([(i, j) for i in centres for j in neighbours if i != j], box)

    def forward(self, positions: Tensor) -> Tensor:
        delta = self.separations(positions)
        x = _dot(delta, delta) * self.radius**-2
        if self.cutoff is None:
            inside = (1 + x * x * x).reciprocal()
        else:
            t = (self.cutoff - x) * (1 / (self.cutoff - 1))
            cube = torch.where(t > 0, t * t * t, 0.0)
            inside = cube / (cube + x * x * x)
        return torch.stack([part.sum(1) for part in inside.split(self.counts, 1)], 1)


class Contacts(Descriptor):
    """For each pair, 1 / (1 + (r / radius)⁶), which is near 1 while it touches. `names` may say what each is."""

    def __init__(
        self, pairs: Iterable[Iterable[int]], radius: float, box: Box = None, names: Iterable[str] | None = None
    ) -> None:
        super().__init__()
        groups, self.radius = index_groups(pairs, 2), positive(radius, "the radius of a contact")
        self.cv_name = [f"contact {i}-{j}" for i, j in groups] if names is None else list(map(str, names))
        if len(self.cv_name) != len(groups):
            raise InputError(f"there are {len(groups)} contacts and {len(self.cv_name)} names. Give one to each.")
        self.arguments = {"pairs": groups, "radius": self.radius, "box": plain_box(box), "names": self.cv_name}
        self.separations = Separations(groups, box)

    def forward(self, positions: Tensor) -> Tensor:
        delta = self.separations(positions)
        x = _dot(delta, delta) * self.radius**-2
        return (1 + x * x * x).reciprocal()


class Angles(Descriptor):
    """The angle in [0, π] at the middle particle of each triple, or its cosine.

    Only the cosine stays smooth where the three particles line up.
    """

    def __init__(self, triples: Iterable[Iterable[int]], box: Box = None, *, cosine: bool = False) -> None:
        super().__init__()
        groups = index_groups(triples, 3)
        self.arguments = {"triples": groups, "box": plain_box(box), "cosine": bool(cosine)}
        self.cosine, self.unit = cosine, "" if cosine else "rad"
        self.left = Separations([(j, i) for i, j, _ in groups], box)
        self.right = Separations([(j, k) for _, j, k in groups], box)

    def forward(self, positions: Tensor) -> Tensor:
        left, right = self.left(positions), self.right(positions)
        cosine = _dot(left, right) * (_dot(left, left) * _dot(right, right)).rsqrt()
        return cosine if self.cosine else cosine.clamp(-1, 1).acos()  # rounding takes a straight one beyond −1


class Dihedrals(Descriptor):
    """The torsion in (−π, π] of each chain of four particles in 3-D, with IUPAC's sign.

    With ``sincos``, all the sines and then all the cosines, which have no seam and so suit a network.
    """

    def __init__(self, quads: Iterable[Iterable[int]], box: Box = None, *, sincos: bool = False) -> None:
        super().__init__()
        groups = index_groups(quads, 4)
        self.arguments = {"quads": groups, "box": plain_box(box), "sincos": bool(sincos)}
        self.sincos = sincos
        self.bonds = nn.ModuleList(Separations([quad[k : k + 2] for quad in groups], box) for k in range(3))
        if not sincos:
            self.periodic_range, self.unit = (-math.pi, math.pi), "rad"

    def forward(self, positions: Tensor) -> Tensor:
        first, axis, last = (bond(positions) for bond in self.bonds)
        if not torch.jit.is_tracing() and axis.shape[-1] != 3:
            raise InputError(f"dihedrals need 3 dimensions, not {axis.shape[-1]}. Use angles instead.")
        normal = cross(axis, last)
        sine = _dot(axis, axis).sqrt() * _dot(first, normal)
        cosine = _dot(cross(first, axis), normal)
        if not self.sincos:
            return torch.atan2(sine, cosine)
        scale = (sine * sine + cosine * cosine).rsqrt()
        return torch.cat([sine * scale, cosine * scale], 1)


class Coordinates(Descriptor):
    """The flattened positions, or those of them at ``indices``. They jump at the faces of a periodic box."""

    indices: Tensor | None
    measures_length = True

    def __init__(self, indices: Iterable[int] | None = None) -> None:
        super().__init__()
        chosen = None if indices is None else index_list(indices)
        self.arguments = {"indices": chosen}
        self.register_buffer("indices", None if chosen is None else torch.tensor(chosen), persistent=False)

    def forward(self, positions: Tensor) -> Tensor:
        flat = positions.unsqueeze(-1).flatten(1)
        return flat if self.indices is None else flat.index_select(1, self.indices)


class Concatenate(nn.Module):
    """The features of several descriptors, side by side in the order given."""

    def __init__(self, *parts: nn.Module) -> None:
        super().__init__()
        if not parts or not all(isinstance(part, nn.Module) for part in parts):
            raise InputError("Concatenate takes one or more modules, each as an argument of its own.")
        self.parts = nn.ModuleList(parts)
        if len(parts) == 1 and hasattr(parts[0], "periodic_range"):
            self.periodic_range = parts[0].periodic_range

    def forward(self, positions: Tensor) -> Tensor:
        return torch.cat([part(positions).unsqueeze(-1).flatten(1) for part in self.parts], 1)

    def describe(self) -> list[dict[str, Any]] | None:
        """An entry to each descriptor, or None if some part is not built in."""
        entries: list[Any] = []
        for part in self.parts:
            entry = part.describe() if isinstance(part, Descriptor | Concatenate) else None
            entries += entry if isinstance(entry, list) else [entry]
        return None if None in entries else entries


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def cross(a: Tensor, b: Tensor) -> Tensor:
    return torch.stack([a[..., i] * b[..., j] - a[..., j] * b[..., i] for i, j in ((1, 2), (2, 0), (0, 1))], -1)


def index_list(values: Iterable[int]) -> list[int]:
    try:
        indices = [operator.index(value) for value in values]
    except TypeError:
        indices = []
    if not indices or min(indices) < 0:
        raise InputError(f"a descriptor needs a list of whole indices, counted from 0, not {values!r}.")
    return indices


def index_groups(values: Iterable[Iterable[int]], size: int) -> list[list[int]]:
    groups = [index_list(group) for group in values]
    for group in groups or [[]]:
        if len(group) != size or len(set(group)) != size:
            raise InputError(f"this descriptor needs groups of {size} different particles, not {group}.")
    return groups
