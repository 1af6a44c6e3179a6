"""Prints a whole kernel as C++, for CPUs and GPUs alike.

Only the headers differ: they make `vf`, `vi` and `vb` vectors of replicas on a CPU, and plain numbers on a GPU.
"""

import json
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp.batch import leaves
from torchsamp.fusion.graph import KINDS, LONG, Unsupported
from torchsamp.fusion.lowering.trace import Trace
from torchsamp.fusion.printing.step_text import Dialect, StepText
from torchsamp.garbage import without_collection

#: A replica gets the fewest threads that make its step at most this much longer than the most threads would.
TEAM_SLACK = 1.15
#: Each thread of a team repeats all that is outside the loops, so a team must shorten a step this many times.
MIN_TEAM_GAIN = 4
_C_TYPES = {
    torch.float32: "float",
    torch.float64: "double",
    torch.int64: "long long",
    torch.int32: "int",
    torch.int16: "short",
    torch.int8: "signed char",
    torch.uint8: "unsigned char",
    torch.bool: "bool",
}


class Sizes(NamedTuple):
    """What a kernel takes for one replica."""

    slots: int
    word: int  #: the bytes of a slot
    team: int  #: the threads that share its loops
    path: int  #: the instructions that one of them goes through in a step, with one sweep to each solve
    serial_path: int  #: the same if a thread had the replica to itself
    longest_path: int  #: `path`, if each solve takes its whole budget


class Printed(NamedTuple):
    """All that a kernel is made from."""

    dialect: str
    source: str
    table: bytes  #: the indices and constants of its loops. They are data, so they cost the compiler nothing
    sizes: Sizes
    results: list[tuple[str, list[int]]]  #: the dtype of each output, and its shape for one replica

    def parts(self) -> dict[str, bytes]:
        layout = json.dumps([self.dialect, self.sizes, self.results])
        return {"layout": layout.encode(), "source": self.source.encode(), "table": self.table}

    @classmethod
    def from_parts(cls, parts: dict[str, bytes]) -> "Printed":
        dialect, sizes, results = json.loads(parts["layout"])
        return cls(dialect, parts["source"].decode(), parts["table"], Sizes(*sizes), results)


def print_kernel(traced: Trace, looped: bool, dialect: Dialect) -> Printed:
    """With `looped`, a step's outputs replace the leading inputs of the next."""
    with without_collection():
        step = StepText(traced, looped, dialect)
    inputs, results = traced.inputs, leaves(traced.result)
    wide = any(node.kind == LONG for node in traced.graph.nodes)
    paths = {team: step.path(team) for team in (dialect.teams if step.loops else (1,))}
    team = min(team for team, path in paths.items() if path <= TEAM_SLACK * min(paths.values()))
    if MIN_TEAM_GAIN * paths[team] > step.path(1):
        team = 1
    word = 8 if wide else traced.dtype.itemsize
    sizes = Sizes(step.slots, word, team, step.path(team), step.path(1), step.path(team, full_budget=True))
    macros = {
        "INPUTS": step.inputs,
        "SLOTS": step.slots,
        "TENSORS": len(inputs) + len(results),
        "DOUBLE": traced.dtype == torch.float64,
        "WIDE": wide,
        "LOOPED": looped,
        "HAS_LOOPS": bool(step.loops),
        "TEAM": team,
    }
    lines = [
        *(f"#define {name} {int(value)}" for name, value in macros.items()),
        f"typedef {_C_TYPES[traced.dtype]} real;",
        dialect.headers,
        *step.lines,
        *_transfers("load", inputs, 0, 0),
        *_transfers("store", results, len(inputs), 0 if looped else step.inputs),
    ]
    forms = [(str(leaf.dtype).removeprefix("torch."), list(leaf.shape[1:])) for leaf in results]
    return Printed(dialect.name, "\n".join([*lines, ""]), step.table.tobytes(), sizes, forms)


def _transfers(verb: str, tensors: list[Tensor], first: int, slot: int) -> Iterator[str]:
    yield f"INLINE void {verb}_all(Slot* memory, const Call& call, long long replica) {{"
    for index, tensor in enumerate(tensors, first):
        if tensor.dtype not in _C_TYPES:
            raise Unsupported(f"the fused kernel takes no tensor of {tensor.dtype}")
        kind, rows = KINDS[tensor.dtype], f"({_C_TYPES[tensor.dtype]}*)call.tensors[{index}]"
        yield f"{verb}(&Slot::{kind}, memory, {slot}, {rows}, {tensor.numel()}, call.replicas, replica);"
        slot += tensor.numel()
    yield "}"
