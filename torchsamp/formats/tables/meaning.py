"""What a column holds, going by its heading, by the words around it and by its values."""

import math
import re
from pathlib import Path

import numpy as np

from torchsamp.errors import InputError, warn
from torchsamp.formats.text import quote
from torchsamp.records.profile import Array

#: A column whose heading does not say what it holds. Its file's name and its values then decide.
UNNAMED = "unnamed"
#: A derivative of the column of values, which is F′ only if those are F.
SLOPE = "slope"
#: What is neither F nor a way to it, and what to give in its place.
UNUSABLE = {
    "force": "a force, whose sign is not stated: it may be F′ or −F′. "
    "Give F itself, or a table headed z,dF/dz or z,-dF/dz",
    "bias": "a bias, which differs from the free energy in sign and scale. Give the free energy",
    "time": "a series in time, and no table along the CV. Give the free energy",
}

_F = r"(beta|β)?(delta|δ|∆)?(f|a|g|w|fe|fes|pmf|free|free(energy|ene)|potentialofmeanforce)(/kb?t)?"
_ERROR = r"(std?err|standarderror|err|error|uncertainty|unc|std|stdev|stddev|sd|sem|sigma)"
#: Headings, in lower case and without spaces, underscores and what stands in brackets.
_HEADINGS = {
    "z": r"z|xi|ξ|cv|coor|coord|coordinate|rc|reactioncoordinate",
    "free_energy": rf"{_F}|energy|e|ff|filefree|projection|-(kb?t\*?)?(ln|log)(p|prob)?",
    "mean_force": rf"meanforce|{_F}(['′’´]|prime)|d{_F}/?d\w+|grad(ient)?f?|der(iv(ative)?)?|slope",
    "free_energy_stderr": rf"({_F})?{_ERROR}({_F})?|\+/?-|±",
    "probability": r"p|pro|prob|probability(density)?|density|pdf|rho|ρ|hh?|hist|histo|histogram|freq|frequency",
    "count": r"counts?|n|n?samples",
    "force": r"(avg|average|total|system)?forces?|<f(orce)?>|⟨f⟩",
    "bias": r".*bias(potential)?",
    "time": r"t|time|step|frame",
    **{
        name: name.replace("_", "") for name in ("sigma2", "drift", "period", "format_version", "energy_unit", "z_unit")
    },
}
#: Words in a file's name or a title. The first kind that is found counts, so F comes last.
_WORDS = {
    "mean_force": "grad grads gradient gradients deriv derivative derivatives dfdz dfdx",
    "force": "force forces meanforce pullf",
    "probability": "hist histo histogram histograms count counts prob probability probabilities density distribution",
    "bias": "bias",
    "time": "pullx hills trajectory timeseries",
    "free_energy": "pmf fes free",
}
_KINDS = {word: kind for kind, words in _WORDS.items() for word in words.split()}
_FILLERS = {"of", "the", "a", "energy", "mean", "average", "avg", "first", "z", "x", "cv", "nm", "rad"}
_ENERGY_UNIT = re.compile(r"(kJ|kcal)[ /·.]*mol|\b(kB?T|k_BT|eV)\b", re.IGNORECASE)
_CV_UNIT = re.compile(r"(?<![\w/])(nm|Å|rad|deg)(?:ians?|rees?)?\b")
_FORCE_UNIT = re.compile(r"\b([pn]N|force)\b|[/ *](nm|Å|A|rad|deg)\b")
#: How near to 1 an integral must come. A kernel estimate loses a little beyond the ends of its grid.
_ROUGHLY, _CLOSELY = 0.03, 1e-3
#: A table shorter than this can integrate to 1, or hold whole numbers only, by chance.
_MIN_VALUES = 8


def heading(cell: str) -> tuple[str, int]:
    """Our name for a heading such as ``Free energy (kJ/mol)`` or ``-dF/dz``, or "", and the column's sign."""
    text = cell.replace("−", "-").strip()
    if text.startswith("g(r)"):  # the pair correlation, and no Gibbs energy
        return "", 1
    head = re.split(r"[(\[]|\s(?:/|in)\s", text.lower(), maxsplit=1)[0]
    primed = "'" * bool(re.search(r"\)['′’]", text))
    key = re.sub(r"[\s_.]|(?<=\w)-", "", re.sub(r"\(\w+\)(?=/d)", "", text.lower()) if ")/d" in text else head) + primed
    key = re.split(r"[(\[]", key)[0]
    for sign, bare in ((1, key), (-1, key.removeprefix("-"))):
        name = next((name for name, pattern in _HEADINGS.items() if re.fullmatch(pattern, bare)), "")
        if name == "free_energy" and _FORCE_UNIT.search(text[len(head) :].replace("(", "").replace("[", "").strip()):
            return "force", 1
        if name and (sign == 1 or name in ("free_energy", "mean_force")):
            return name, sign
    if (numbered := re.fullmatch(r"(.+?)([1-9])", key)) and (name := heading(numbered[1])[0]):
        each = name in ("z", "mean_force", "sigma2", "drift", "period", "z_unit")
        return f"{name}_{numbered[2]}" if each else "", 1
    return "", 1


def named_in(given: str) -> str | None:
    """The kind of column that a title or a file's name speaks of. What it was made from does not count."""
    text = re.sub(r"potential.of.mean.force", "pmf", given.lower())
    text = re.sub(r"force.?(field|constant)", "", text)
    if re.search(r"\b[fag]['′’]|\bd[fag]/d", text):
        return "force" if re.search(r"[-−]\s*d?[fag]['′’/]", text) else "mean_force"
    words = re.findall(r"[a-z]+", text)
    subject = words[: next((i for i, word in enumerate(words) if i and word in ("from", "by", "with")), None)]
    kinds = [_KINDS.get(word) for word in subject if word not in _FILLERS]
    kind = next((name for name in _WORDS if name in kinds), None)
    if kind not in ("mean_force", "probability"):
        return kind
    # "pmf gradient" is a gradient of F, but "pmf salt gradient" is F, and "salt gradient" may be anything.
    place, word = kinds.index(kind), next(word for word in subject if _KINDS.get(word) == kind)
    if "free_energy" in kinds[max(place - 1, 0) : place + 2]:
        return kind
    if "free_energy" in kinds or (place and word == "gradient"):
        kind = "free_energy" if "free_energy" in kinds else kind
        warn(
            f"{quote(given)} has the word {word}, which may or may not be what the values are. They are read as "
            f"{'F' if kind == 'free_energy' else 'the gradient of F'}. Put a header such as z,free_energy, z,dF/dz or "
            "z,probability above them."
        )
    return kind


def named_by(path: Path) -> str | None:
    return named_in(path.suffix) or named_in(path.name)


def energy_unit_in(text: str) -> str | None:
    found = _ENERGY_UNIT.search(text)
    return found and {"kj": "kJ/mol", "kc": "kcal/mol", "ev": "eV"}.get(found[0][:2].lower(), "kT")


def cv_unit_in(text: str) -> str | None:
    found = _CV_UNIT.search(text)
    return found and found[1]


def column_kind(path: Path, axes: list[Array], values: Array, total: float = 1.0) -> str:
    """What an unnamed column holds: free_energy, mean_force or probability.

    Args:
        total: what the file says that a histogram would add up to.
    """
    named = named_by(path)
    if named in UNUSABLE:
        raise InputError(f"{path} has no heading for its values, and by its name it holds {UNUSABLE[named]}.")
    if named in ("mean_force", "probability"):
        return named
    if is_normalised(axes, values, _CLOSELY if named else _ROUGHLY, total):
        return "probability"
    if named or not _could_be_histogram(values):
        return "free_energy"
    if not (values % 1).any() and values.max() > values.size:
        return "probability"
    ends = [values.take([0, -1], axis).max() for axis in range(values.ndim)]
    if min(ends) < 0.01 * values.max():
        warn(
            f"{path} is read as a free energy, but it falls to zero at both ends as a histogram does. "
            "Put pmf or histogram in the file's name, to say which it is."
        )
    return "free_energy"


def is_normalised(axes: list[Array], values: Array, within: float = _CLOSELY, total: float = 1.0) -> bool:
    """Whether the values are never negative, and add up or integrate to 1 or to ``total``."""
    if not _could_be_histogram(values):
        return False
    values = trapezoids = np.where(np.isfinite(values), values, 0)
    for z in axes:
        trapezoids = np.trapezoid(trapezoids, z, axis=0)
    rectangles = values.sum() * math.prod(np.ptp(z) / (len(z) - 1) for z in axes)
    return any(abs(sum_ - one) < within * one for sum_ in (values.sum(), rectangles, trapezoids) for one in (1, total))


def _could_be_histogram(values: Array) -> bool:
    # A free energy has infinity where a histogram has 0.
    return values.size >= _MIN_VALUES and not (values < 0).any() and not np.isinf(values).any()
