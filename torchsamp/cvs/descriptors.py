"""The descriptors, as modules and from the words of a command line."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import nn

from torchsamp.cvs.boxes import Box
from torchsamp.cvs.geometry import Angles, Concatenate, Contacts, Coordinates, Coordination, Dihedrals, Distances
from torchsamp.errors import InputError, warn

GRAMMAR = (
    "distances:0-1,0-2, distances:all, coordination:0,1@1.5, coordination:0,1/2..15@1.5, angles:0-1-2, "
    "cos-angles:0-1-2, dihedrals:0-1-2-3, sincos-dihedrals:0-1-2-3, coordinates or coordinates:0,2..5"
)
KINDS = {example.partition(":")[0] for example in GRAMMAR.split()} - {"or"}


def parse_descriptors(specs: Sequence[str], *, shape: tuple[int, ...], box: Box) -> nn.Module:
    """Build the descriptors that ``specs`` name, in order, for replicas of the given shape.

    Indices count from 0. A list of them holds numbers and inclusive ranges (``0,2..5``), or is ``all``.
    ``coordination:CENTRES/NEIGHBOURS@RADIUS`` counts all particles if ``/NEIGHBOURS`` is left out.
    ``coordinates`` indexes the flattened positions. :data:`GRAMMAR` has an example of each form.
    """
    parts = []
    for spec in [specs] if isinstance(specs, str) else specs:
        try:
            parts.append(_parse(spec.replace(" ", ""), shape, box))
            parts[-1](torch.zeros(1, *shape))
        except InputError as error:
            raise InputError(f"in the descriptor {spec!r}: {error}") from None
        except ValueError:
            raise InputError(f"cannot read the descriptor {spec!r}. Write it like {GRAMMAR}.") from None
        if box is not None and isinstance(parts[-1], Coordinates):
            warn("coordinates jump at the faces of a periodic box. Prefer distances or coordination numbers.")
    if not parts:
        raise InputError(f"no descriptor was given. Write one like {GRAMMAR}.")
    return parts[0] if len(parts) == 1 else Concatenate(*parts)


def names_of(descriptor: nn.Module) -> list[str]:
    """For each feature, the command line's words for it. A torsion's sine and cosine share the torsion's name.

    The list is empty unless every feature has a name.
    """

    def chains(kind: str, groups: list[list[int]]) -> list[str]:
        return [f"{kind}:{'-'.join(map(str, group))}" for group in groups]

    match descriptor:
        case Concatenate():
            names = list(map(names_of, descriptor.parts))
            return list(itertools.chain(*names)) if all(names) else []
        case Distances(arguments={"pairs": pairs}):
            return chains("distances", pairs)
        case Angles(arguments={"triples": triples, "cosine": cosine}):
            return chains("cos-angles" if cosine else "angles", triples)
        case Dihedrals(arguments={"quads": quads, "sincos": sincos}):
            return chains("dihedrals", quads) * (1 + sincos)
        case Coordination(arguments={"centres": centres, "neighbours": neighbours, "radius": radius}):
            return [f"coordination:{centre}/{','.join(map(str, neighbours))}@{radius}" for centre in centres]
        case Contacts(arguments={"names": labels}):
            return list(labels)
        case Coordinates(arguments={"indices": indices}):
            return [f"coordinates:{index}" for index in indices or ()]
    return []


def _parse(spec: str, shape: tuple[int, ...], box: Box) -> nn.Module:
    kind, colon, text = spec.partition(":")
    if kind == "coordinates":
        return Coordinates(listed_indices(text, math.prod(shape)) if colon else None)
    if kind not in ("distances", "coordination", "angles", "cos-angles", "dihedrals", "sincos-dihedrals"):
        raise ValueError(kind)
    if len(shape) != 2:
        raise InputError(f"a replica has shape {shape}, not (particles, dimensions). Use coordinates instead.")
    count = shape[0]
    if kind == "coordination":
        particles, radius = text.split("@")
        centres, slash, neighbours = particles.partition("/")
        others = listed_indices(neighbours if slash else "all", count)
        return Coordination(listed_indices(centres, count), others, float(radius), box)
    if spec == "distances:all":
        return Distances(itertools.combinations(range(count), 2), box)
    groups = [[_index(word, count) for word in group.split("-")] for group in text.split(",")]
    if kind == "distances":
        return Distances(groups, box)
    if kind.endswith("angles"):
        return Angles(groups, box, cosine=kind == "cos-angles")
    return Dihedrals(groups, box, sincos=kind == "sincos-dihedrals")


def listed_indices(text: str, count: int) -> list[int]:
    if text == "all":
        return list(range(count))
    indices: list[int] = []
    for word in text.split(","):
        first, dots, last = word.partition("..")
        low, high = _index(first, count), _index(last if dots else first, count)
        if low > high:
            raise InputError(f"the range {word} runs backwards. Write {high}..{low}.")
        indices += range(low, high + 1)
    return indices


def _index(word: str, count: int) -> int:
    if not 0 <= int(word) < count:
        raise InputError(f"index {word} is out of range. Choose from 0 to {count - 1}.")
    return int(word)
