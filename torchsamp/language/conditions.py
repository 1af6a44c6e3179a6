"""Regions and walls as text: comparisons of CVs with numbers, such as -90deg < phi:2 < 90deg."""

import math
import re
from collections.abc import Callable
from typing import Any

from torchsamp.cvs.regions import Interval, Region, Wall
from torchsamp.errors import InputError

Find = Callable[[str], Any]

EXAMPLE = "0 < phi:2 < 2.2 and rg < 0.8"
_OUTSIDE_BRACES = r"(?![^{]*\})"
_AND = re.compile(rf"\s+and\s+{_OUTSIDE_BRACES}", re.IGNORECASE)
_COMPARISON = re.compile(rf"([<>]=?|[≤≥]|==?){_OUTSIDE_BRACES}")
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(deg|degrees|°|rad|nm|A|Å)?")
_STIFFNESS = re.compile(r"(.*?)[\s,]+k\s*=\s*(\S+)\s*", re.DOTALL)
_FACTORS = {
    "rad": {"deg": math.pi / 180, "degrees": math.pi / 180, "°": math.pi / 180, "rad": 1},
    "nm": {"nm": 1, "A": 0.1, "Å": 0.1},
}
_BRACES = "Put a selection that holds 'and' or a comparison in braces, as in rmsd:{name CA and resid 1 to 8} < 0.2."
MAX_LENGTH = 10_000


def is_condition(text: str) -> bool:
    return bool(re.search(rf"[<>≤≥]{_OUTSIDE_BRACES}", text[:MAX_LENGTH]))


def parse_region(text: str, find: Find, length_unit: str | None) -> Region:
    """`find` gives the CV that some words name."""
    intervals = []
    for part in _AND.split(_bounded(text)):
        try:
            cv, lower, upper = _comparison(part, find, length_unit)
        except InputError as error:
            if (
                _AND.search(text)
                and re.search(r"\b(rmsd|rg|cent(re|er)s|contacts):[^{]", text)
                and _BRACES not in str(error)
            ):
                raise InputError(f"{error} {_BRACES}") from None
            raise
        if lower == upper:
            raise InputError(f"the region {part!r} has no width. Give two different bounds, as in {EXAMPLE}.")
        intervals.append(Interval(cv, lower, upper))
    return Region(intervals)


def parse_wall(text: str, find: Find, length_unit: str | None) -> Wall:
    found = _STIFFNESS.fullmatch(_bounded(text))
    if not found or not (stiffness := _NUMBER.fullmatch(found[2])) or stiffness[2]:
        raise InputError(
            f"the wall {text!r} needs a stiffness, as in 'rg < 0.8 k=1000' or 'phi:2 = -60deg k=100'. "
            "Its energy is ½ k d², with an angle's d in radians."
        )
    return Wall(*_comparison(found[1], find, length_unit), stiffness=float(stiffness[1]))


def _bounded(text: str) -> str:
    if len(text) > MAX_LENGTH:
        raise InputError(f"a region or a wall may have {MAX_LENGTH:,} characters. Write a function in its place.")
    return " ".join(text.replace("−", "-").split())


def _comparison(text: str, find: Find, length_unit: str | None) -> tuple[Any, float | None, float | None]:
    """The CV and its two bounds."""
    parts = [part.strip() for part in _COMPARISON.split(text)]
    terms, signs = parts[::2], ["<" if x[0] in "<≤" else ">" if x[0] in ">≥" else "=" for x in parts[1::2]]
    numbers = [_NUMBER.fullmatch(term) for term in terms]
    shape = "".join("n" if number else "c" for number in numbers)
    if shape not in ("cn", "nc", "ncn") or len(set(signs)) > 1 or signs == ["=", "="] or not all(terms):
        raise InputError(f"cannot read {text!r}. Compare a CV with numbers, as in {EXAMPLE}. {_BRACES}")
    place = shape.index("c")
    cv = find(terms[place])
    before, after = (
        _value(found[0], cv, terms[place], length_unit) if found and found[0] else None
        for found in (numbers[:place], numbers[place + 1 :])
    )
    if signs[0] == "=":
        return cv, *[after if before is None else before] * 2  # type: ignore[return-value]
    return (cv, before, after) if signs[0] == "<" else (cv, after, before)


def _value(number: re.Match[str], cv: Any, name: str, length_unit: str | None) -> float:
    value, given = float(number[1]), number[2]
    circle: Any = getattr(cv, "periodic_range", None)
    full_turn = (
        bool(circle) and isinstance(circle[0], float) and math.isclose(circle[1] - circle[0], 2 * math.pi, rel_tol=1e-3)
    )
    unit = length_unit if getattr(cv, "measures_length", False) else getattr(cv, "unit", None) or "rad" * full_turn
    if given and given not in _FACTORS.get(str(unit), {}):
        own = f"in {unit}" if unit else "of no known unit"
        raise InputError(f"{name} is {own}, so {number[0]} does not fit it. Leave the unit out.")
    if not given and unit == "rad" and abs(value) > 2 * math.pi + 1e-2:
        raise InputError(f"{name} is in radians, and {number[0]} is more than a turn. Write {number[0]}deg.")
    if not math.isfinite(value):
        raise InputError(f"the bound {number[0]} is not finite. Leave it out.")
    return value * (_FACTORS[str(unit)][given] if given else 1)
