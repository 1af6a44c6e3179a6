"""Prints a traced function as one Triton kernel, with a thread to each replica, and launches it."""

import hashlib
import importlib.util
import itertools
import math
import os
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchsamp.batch import leaves
from torchsamp.fusion.graph import INTEGER, MASK, REAL, Unsupported
from torchsamp.fusion.native import cache_folder
from torchsamp.fusion.operations import COMPARISONS, INFIX
from torchsamp.fusion.schedule import schedule
from torchsamp.fusion.trace import Outputs, Trace

#: One warp to a block: the solves then stop early for 32 replicas at a time, and small batches spread out.
BLOCK = 32
#: A thread has no arrays to loop over, so matrices are written out. Beyond this, Inductor serves better.
MOST_LINES = 30_000
#: Tracing gives up here. It records more than the kernel keeps.
MOST_NODES = 5 * MOST_LINES

_BUILT_IN = {"abs", "sqrt", "exp", "log", "sin", "cos", "erf", "floor"}
_TYPES = {REAL: "REAL", INTEGER: "tl.int32", MASK: "tl.int1"}
_PTX = {
    torch.float32: ("f32", "f", "tl.float32"),
    torch.float64: ("f64", "d", "tl.float64"),
    torch.int32: ("b32", "r", "tl.int32"),
}


class TritonKernel:
    """The traced function for CUDA tensors: any number of steps in one launch."""

    def __init__(self, traced: Trace, looped: bool, announce: Callable[[str], None]) -> None:
        text = source(traced, looped)
        path = cache_folder() / f"kernel_{hashlib.sha256(text.encode()).hexdigest()[:32]}.py"
        if not path.exists() or path.read_text() != text:  # Triton reads a kernel's source from its file
            announce("compiling a kernel for this system; later runs reuse it")
            draft = path.with_suffix(f".{uuid.uuid4().hex}")  # several ranks may write at once
            draft.write_text(text)
            draft.replace(path)
        spec = importlib.util.spec_from_file_location(path.stem, path)
        assert spec and spec.loader
        self.module: Any = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(self.module)
        self._outputs = Outputs(traced)

    def __call__(self, inputs: list[Tensor], shared: Tensor, steps: int) -> list[Tensor]:
        replicas = len(inputs[0])
        outputs = self._outputs(replicas)
        launch = self.module.kernel[(math.ceil(replicas / BLOCK),)]
        with torch.cuda.device(shared.device if shared.is_cuda else -1):
            launch(*inputs, *outputs, shared, replicas, steps, num_warps=1, enable_fp_fusion=True)
        return outputs


def source(traced: Trace, looped: bool) -> str:
    """With `looped`, a step's outputs replace the leading inputs of the next."""
    printer, results = _Printer(traced), leaves(traced.result)
    pointers = [f"in{i}" for i in range(len(traced.inputs))] + [f"out{i}" for i in range(len(results))]
    lines = [
        # Threads past the last replica repeat it, and store the same values over it.
        f"row = tl.minimum(tl.program_id(0).to(tl.int64) * {BLOCK} + tl.arange(0, {BLOCK}), replicas - 1)",
        "stride = replicas.to(tl.int64)",
        *(f"x{slot} = {_load(*place)}" for slot, place in enumerate(_places("in", traced.inputs))),
    ]
    body, names = list(printer.block(0)), [printer.name(number) for number in traced.outputs]
    if len(body) > MOST_LINES:
        raise Unsupported(f"one replica's step has more than {MOST_LINES:,} operations")
    if looped:
        body += [f"y{slot} = {name}" for slot, name in enumerate(names)]
        names = [f"x{slot}" for slot in range(len(names))]
        body = ["for _ in range(steps):", *_indent([*body, *(f"{x} = y{x[1:]}" for x in names)])]
    places = _places("out", results)
    stores = [_store(*place, name) for place, name in zip(places, names, strict=True)]
    return "\n".join(
        [
            "import triton\nimport triton.language as tl\nfrom triton.language.extra import libdevice\n",
            f"REAL = tl.constexpr(tl.{str(traced.dtype).removeprefix('torch.')})\n",
            '@triton.jit(do_not_specialize=["replicas", "steps"])',
            f"def kernel({', '.join(pointers)}, shared, replicas, steps):",
            *_indent([*lines, *body, *stores]),
            "",
        ]
    )


def _places(prefix: str, tensors: list[Tensor]) -> Iterator[tuple[str, torch.dtype]]:
    for i, tensor in enumerate(tensors):
        yield from ((f"{prefix}{i} + (row + stride * {k})", tensor.dtype) for k in range(tensor.numel()))


# Triton's coalescing pass walks the whole kernel once for each tl.load and tl.store, which takes many minutes
# here. So a GPU gets the PTX instructions themselves, and only the interpreter, which knows no PTX, those calls.
def _load(pointer: str, dtype: torch.dtype) -> str:
    if os.environ.get("TRITON_INTERPRET") == "1":
        return f"tl.load({pointer})"
    suffix, register, name = _PTX[dtype]
    instruction = f'"ld.global.{suffix} $0, [$1];", "={register},l"'
    return f"tl.inline_asm_elementwise({instruction}, [({pointer}).to(tl.int64)], {name}, True, 1)"


def _store(pointer: str, dtype: torch.dtype, value: str) -> str:
    if os.environ.get("TRITON_INTERPRET") == "1":
        return f"tl.store({pointer}, {value})"
    suffix, register, _ = _PTX[dtype]
    instruction = f'"st.global.{suffix} [$1], $2; mov.b32 $0, 0;", "=r,l,{register}"'
    return f"tl.inline_asm_elementwise({instruction}, [({pointer}).to(tl.int64), {value}], tl.int32, False, 1)"


def _indent(lines: list[str]) -> list[str]:
    return ["    " + line for line in lines]


def _filled(value: Any, kind: str) -> str:
    literal = repr(value) if math.isfinite(value) else f'float("{value}")'
    return f"tl.full([{BLOCK}], {literal}, {_TYPES[kind]})"


class _Printer:
    def __init__(self, traced: Trace) -> None:
        self.nodes, self.order = traced.graph.nodes, schedule(traced.graph, traced.outputs)
        self.dtype = traced.dtype

    def block(self, scope: int) -> Iterator[str]:
        for number in self.order[scope]:
            op, _, arguments, detail = self.nodes[number]
            if op == "loop":
                yield from self._loop(number)
            elif op == "entry":
                product = self.nodes[arguments[0]]
                yield f"v{number} = {self.name(0)}"
                for weight, term in zip(self.nodes[product.detail].detail[detail], product.arguments, strict=True):
                    yield f"v{number} += {_filled(weight, REAL)} * {self.name(term)}"
            elif op not in ("carried", "product"):
                yield f"v{number} = {self._expression(number)}"

    def _loop(self, number: int) -> Iterator[str]:
        carried, following, scope, budget = self.nodes[number].loop_parts()
        yield from (f"v{item} = {self.name(self.nodes[item].arguments[0])}" for item in carried)
        yield f"sweep{scope} = 0"
        yield f"while (sweep{scope} < {budget}) & (tl.min(v{carried[-1]}.to(tl.int32), 0) == 0):"
        updates = (f"v{item} = {self.name(new)}" for item, new in zip(carried, following, strict=True))
        yield from _indent(list(itertools.chain(self.block(scope), updates, [f"sweep{scope} += 1"])))

    def name(self, number: int) -> str:
        node = self.nodes[number]
        if node.op == "constant":
            return _filled(node.detail, node.kind)
        if node.op == "shared":
            return f"tl.broadcast_to(tl.load(shared + {node.detail}), [{BLOCK}])"
        return f"x{node.detail}" if node.op == "input" else f"v{number}"

    def _expression(self, number: int) -> str:
        op, kind, arguments, detail = self.nodes[number]
        names = [self.name(argument) for argument in arguments]
        first, last = names[0], names[-1]
        if symbol := INFIX.get(op) or COMPARISONS.get(op):
            return f"{first} {symbol} {last}"
        if op == "lookup":
            return _load(f"shared + {detail[0]} + tl.minimum(tl.maximum({first}, 0), {detail[1] - 1})", self.dtype)
        return {
            "neg": f"-{first}",
            "not": f"~{first}",
            "inverse": f"1 / {first}",
            "cast": f"{first}.to({_TYPES[kind]})",
            "logical_shift": f"({first}.to(tl.uint32) >> {last}.to(tl.uint32)).to(tl.int32)",
            "round": f"libdevice.nearbyint({first})",
            "final": last,
        }.get(op, f"{'tl' if op in _BUILT_IN or op == 'where' else 'libdevice'}.{op}({', '.join(names)})")
