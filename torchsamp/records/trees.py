"""Nested named tuples of tensors as flat dictionaries, so that a checkpoint holds every value by its name."""

from typing import Any

from torch import Tensor


def named(tree: Any, prefix: str = "") -> dict[str, Tensor]:
    """Each tensor under its path, such as "state.point.energy"."""
    if not isinstance(tree, tuple):
        return {prefix: tree}
    branches = zip(getattr(tree, "_fields", ()), tree, strict=True)
    return {path: leaf for name, branch in branches for path, leaf in named(branch, _joined(prefix, name)).items()}


def with_named(tree: Any, values: dict[str, Tensor], prefix: str = "") -> Any:
    """The tree with those of its tensors replaced that `values` names."""
    if not isinstance(tree, tuple):
        return values.get(prefix, tree)
    branches = zip(getattr(tree, "_fields", ()), tree, strict=True)
    return type(tree)(*(with_named(branch, values, _joined(prefix, name)) for name, branch in branches))


def _joined(prefix: str, name: str) -> str:
    return f"{prefix}.{name}" if prefix else name
