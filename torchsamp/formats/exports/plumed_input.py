"""PLUMED's input: the actions that compute our descriptors, and those that use them."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchsamp.cvs.boxes import half_width
from torchsamp.formats.atomic import write_atomically
from torchsamp.formats.exports.plumed import BIAS_LABEL, domains, variables
from torchsamp.records.profile import Profile
from torchsamp.records.units import ENERGIES, LENGTHS, usual_name

#: ``{"kind": ..., "arguments": ...}`` of a built-in descriptor. It may add a "scale" and an "offset", which stand
#: for scale · (value − offset).
Description = dict[str, Any]

#: PLUMED's names. It takes any other unit as a number of kJ/mol or nm.
_UNITS = {"kJ/mol": "kj/mol", "kcal/mol": "kcal/mol", "eV": "eV", "hartree": "Ha", "nm": "nm", "Å": "A", "bohr": "Bohr"}
_ATOMS = "# Atoms count from 1. NOPBC is right only for whole molecules: put WHOLEMOLECULES first if yours are split."


class Feature(NamedTuple):
    """One output of a descriptor: what an action computes, and what is then made of its value x."""

    action: str
    function: str = "x"
    component: str = ""
    periodic: str = "NO"


def features_of(description: Description, shape: Sequence[int]) -> list[Feature] | None:
    """In the descriptor's own order, for replicas of this shape, or None if PLUMED has no such action."""
    kind, arguments = description["kind"], description.get("arguments", {})
    images = "" if arguments.get("box") else " NOPBC"

    def actions(name: str, groups: str) -> list[str]:
        return [f"{name} ATOMS={_atoms(group)}{images}" for group in arguments[groups]]

    if kind == "Distances":
        features = [Feature(action) for action in actions("DISTANCE", "pairs")]
    elif kind == "Angles":
        features = [Feature(action, "cos(x)" if arguments["cosine"] else "x") for action in actions("ANGLE", "triples")]
    elif kind == "Dihedrals" and arguments.get("sincos"):
        features = [Feature(action, part) for part in ("sin(x)", "cos(x)") for action in actions("TORSION", "quads")]
    elif kind == "Dihedrals":
        features = [Feature(action, periodic="-pi,pi") for action in actions("TORSION", "quads")]
    elif kind == "Coordination":
        features = [Feature(action + images) for action in _coordinations(**arguments)]
    elif kind == "Contacts":
        pairs = (_coordinations([a], [b], arguments["radius"], None) for a, b in arguments["pairs"])
        features = [Feature(action + images) for (action,) in pairs]
    elif kind == "Coordinates":
        width = shape[1] if len(shape) == 2 and shape[1] <= 3 else 3  # as in the exported XYZ
        places = (divmod(index, width) for index in arguments["indices"] or range(math.prod(shape)))
        features = [Feature(f"POSITION ATOM={atom + 1} NOPBC", component=f".{'xyz'[axis]}") for atom, axis in places]
    else:
        return None
    if "scale" in description:
        form = f"{description['scale']!r}*({{}}{-description.get('offset', 0.0):+})"
        features = [feature._replace(function=form.format(feature.function)) for feature in features]
    return features


def write_bias_input(
    path: Path, grid: str, profile: Profile, features: Sequence[Feature | None], units: dict[str, str]
) -> list[str]:
    """Define the CVs and apply the bias in the file named ``grid``. Returns the CVs that it cannot define."""
    names = variables(len(profile.axes))
    lines, undefined = [_units(units), _ATOMS], []
    if profile.z_name and any(profile.z_name):
        lines.append(
            "# "
            + ", ".join(
                f"{label} is {' '.join(name.split())}" for label, name in zip(names, profile.z_names, strict=True)
            )
        )
    for name, feature, ends in zip(names, features, domains(profile), strict=True):
        periodic = ",".join(ends) if ends else "NO"
        if feature:
            lines += _definition(name, feature, periodic)
        else:
            undefined.append(name)
            lines.append(
                f"# torchsamp cannot define this CV. Define it here, labelled {name}, with PERIODIC={periodic}."
            )
    arguments = ",".join(names)
    lines.append(f"{BIAS_LABEL}: EXTERNAL ARG={arguments} FILE={grid}")
    lines.append(f"PRINT ARG={arguments},{BIAS_LABEL}.bias STRIDE=1 FILE=COLVAR")
    write_atomically(path, "\n".join(lines) + "\n")
    return undefined


def each_cv(cvs: Sequence[Any], count: int, shape: Sequence[int]) -> list[Feature | None]:
    """A feature to each of ``count`` CVs, or None where it is not known.

    Args:
        cvs: for each CV or module, a `Description`, a list of them, or None.
    """
    found: list[Feature | None] = []
    for entry in cvs:
        for description in entry if isinstance(entry, list) else [entry]:
            features = (description and features_of(description, shape)) or [None]
            found += (
                features[description["output"] :][:1] or [None] if description and "output" in description else features
            )
    return found if len(found) == count else [None] * count


def write_network_input(
    path: Path, model: str, descriptors: Sequence[Description], shape: Sequence[int], outputs: int = 1
) -> list[str]:
    """Feed the network in the file named ``model``. Returns the kinds of descriptor that PLUMED cannot express."""
    features = [features_of(description, shape) for description in descriptors]
    if missing := [entry["kind"] for entry, found in zip(descriptors, features, strict=True) if found is None]:
        return missing
    lines, names = ["# Lengths must be in the unit that the network was trained in: PLUMED's own is nm.", _ATOMS], []
    for number, feature in enumerate((feature for found in features for feature in found or []), start=1):
        names.append(f"d{number}")
        lines += _definition(names[-1], feature, feature.periodic)
    # PLUMED has no way to quote a brace or a #, and a line break would start an action.
    safe = re.sub(r"[{}#\x00-\x1f]", "_", model)
    lines.append(f"cv: PYTORCH_MODEL FILE={f'{{{safe}}}' if ' ' in safe else safe} ARG={','.join(names)}")
    lines.append(f"PRINT ARG={','.join(f'cv.node-{number}' for number in range(outputs))} STRIDE=1 FILE=COLVAR")
    write_atomically(path, "\n".join(lines) + "\n")
    return []


def _definition(label: str, feature: Feature, periodic: str) -> list[str]:
    if feature == Feature(feature.action, periodic=periodic):
        return [f"{label}: {feature.action}"]
    return [
        f"{label}_of: {feature.action}",
        f"{label}: CUSTOM ARG={label}_of{feature.component} FUNC={feature.function} PERIODIC={periodic}",
    ]


def _coordinations(centres: list[int], neighbours: list[int], radius: float, box: Any) -> Iterator[str]:
    """PLUMED's x is r / R_0. Its rational function has no end, so in a box ours is spelled out."""
    switch = f"RATIONAL R_0={radius} NN=6 MM=12"
    if box:
        half = half_width(box)
        cutoff = (half / radius) ** 2
        cube = f"(({cutoff}-x^2)/{cutoff - 1})^3"
        switch = f"CUSTOM FUNC={cube}/({cube}+x^6) R_0={radius} D_MAX={half}"
    for centre in centres:
        others = _atoms([atom for atom in neighbours if atom != centre])
        yield f"COORDINATION GROUPA={centre + 1} GROUPB={others} SWITCH={{{switch}}}"


def _atoms(indices: Sequence[int]) -> str:
    return ",".join(str(index + 1) for index in indices)


def _units(units: dict[str, str]) -> str:
    energy, length = (usual_name(units.get(kind)) for kind in ("energy", "length"))
    if energy in ENERGIES and length in LENGTHS:
        return f"UNITS ENERGY={_UNITS.get(energy, ENERGIES[energy])} LENGTH={_UNITS.get(length, LENGTHS[length] / 10)}"
    return "# The numbers are in the potential's own units. Unless those are kJ/mol and nm, state them with UNITS."
