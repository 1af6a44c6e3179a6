"""Records what a function does to one replica, autograd included, as a graph of scalars.

The function runs for real on a batch of one. Beside the memory of each tensor that depends on the inputs
lies a shadow that holds node numbers, so views and in-place operations need no handling of their own.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from torchsamp.batch import Sweep, leaves, map_leaves, sweep_unless_done, traced_iterate
from torchsamp.errors import first_line
from torchsamp.fusion import rules
from torchsamp.fusion.decompositions import DECOMPOSITIONS
from torchsamp.fusion.graph import INTEGER, MASK, REAL, Graph, Unsupported, Untraceable
from torchsamp.fusion.marks import traced_opaque
from torchsamp.fusion.rules import elementwise, kind_of, numbered

_REDUCTIONS = {"sum": "add", "mean": "add", "prod": "mul", "amax": "maximum", "amin": "minimum"}
_REDUCTIONS |= {"any": "logical_or", "all": "logical_and"}
#: A graph of this size takes about a minute and 2 GB to record and print.
MOST_NODES = 3_000_000


class Trace(NamedTuple):
    graph: Graph
    inputs: list[Tensor]  #: the leaves of the per-replica inputs, for one replica
    result: Any  #: the function's result for that replica
    outputs: list[int]  #: the node of each scalar in it
    dtype: torch.dtype
    table: Tensor  #: constants, which follow the shared tensors and the weights in the kernel's buffer

    @property
    def operations(self) -> int:
        return len(self.graph.nodes)

    def key(self) -> str:
        return hashlib.sha256(repr((self.graph.nodes, self.outputs, self.graph.table)).encode()).hexdigest()


class Outputs:
    """Makes the tensors that a kernel fills. Like its inputs, they are stored with the replicas last."""

    def __init__(self, traced: Trace) -> None:
        self.leaves = [
            (leaf, leaf.shape[1:], leaf.new_empty(leaf.shape[1:]).stride()) for leaf in leaves(traced.result)
        ]

    def __call__(self, replicas: int) -> list[Tensor]:
        return [
            leaf.new_empty_strided((replicas, *shape), (1, *(replicas * stride for stride in strides)))
            for leaf, shape, strides in self.leaves
        ]


def record(function: Callable[[Any, Any], Any], batch: Any, shared: Any, weights: Sequence[Tensor] = ()) -> Trace:
    return trace(function, batch, shared, MOST_NODES, weights)


def lower(recording: Trace, most_nodes: int = MOST_NODES) -> Trace:
    return recording


def trace(
    function: Callable[[Any, Any], Any],
    batch: Any,
    shared: Any,
    most_nodes: int = MOST_NODES,
    weights: Sequence[Tensor] = (),
) -> Trace:
    """Trace `function(batch, shared)`, whose arguments are nested tuples of tensors."""
    batch = map_leaves(lambda leaf: leaf[:1].detach().clone(memory_format=torch.contiguous_format), batch)
    shared = map_leaves(torch.clone, shared)
    dtype = next(leaf.dtype for leaf in leaves(batch) if leaf.is_floating_point())
    tracer = _Tracer(dtype, Graph(most_nodes))
    tracer.declare("input", leaves(batch))
    tracer.declare("shared", [*leaves(shared), *weights])
    tracer.graph.table_start = sum(tensor.numel() for tensor in (*leaves(shared), *weights))
    with tracer.recording():
        result = function(batch, shared)
    outputs = [number for leaf in leaves(result) for number in tracer.read(leaf).flatten().tolist()]
    return Trace(
        tracer.graph, leaves(batch), result, outputs, dtype, torch.tensor(tracer.graph.table, dtype=dtype, device="cpu")
    )


def inputs_read(function: Callable[[Tensor], Tensor], example: Tensor) -> list[int] | None:
    """The flat indices of all inputs that the result can depend on, or None if that cannot be told."""
    try:
        traced = trace(lambda batch, _: function(batch), example, (), MOST_NODES // 10)
    except Unsupported:
        return None
    nodes = (traced.graph.nodes[number] for number in traced.graph.reachable(traced.outputs))
    return sorted(node.detail for node in nodes if node.op == "input")


class _NoEscape(torch.overrides.TorchFunctionMode):
    """Refuses the ways out of torch that a dispatch mode cannot see."""

    def __init__(self, tracer: "_Tracer") -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.tolist, Tensor.numpy, Tensor.__array__) and self.tracer.varies(args[0]):
            raise Untraceable(f"it takes values out of torch with {func.__name__}()")
        return func(*args, **kwargs or {})


class _Tracer(TorchDispatchMode):
    def __init__(self, dtype: torch.dtype, graph: Graph) -> None:
        super().__init__()
        self.dtype, self.graph, self.loops = dtype, graph, 0
        self.unfolding: list[Any] = []
        self.scalar_rules = rules.scalar_rules(self.graph)
        self.shadows: dict[int, tuple[torch.UntypedStorage, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # otherwise the first operation imports all of Dynamo, which takes seconds

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        token = traced_iterate.set(self._iterate)
        other = traced_opaque.set(self._opaque)
        try:
            with _NoEscape(self), self:
                yield
        except Unsupported:
            raise
        except Exception as error:  # whatever a user's module makes of a batch of one
            raise Unsupported(first_line(error)) from error
        finally:
            traced_iterate.reset(token)
            traced_opaque.reset(other)

    def _opaque(self, inputs: Any, outputs: Any, build: Any, label: str) -> None:
        with _disable_current_modes():
            made = build(self.graph, [self.read(tensor).flatten().tolist() for tensor in inputs])
            for tensor, numbers in zip(outputs, made, strict=True):
                self.write(tensor, numbered(numbers))

    def declare(self, op: str, tensors: list[Tensor]) -> None:
        start = 0
        for tensor in tensors:
            slots = range(start, start := start + tensor.numel())
            self.write(tensor, numbered([self.graph.add(op, kind_of(tensor), (), slot) for slot in slots]))

    def varies(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(self.varies(item) for item in value)
        return isinstance(value, Tensor) and value.untyped_storage()._cdata in self.shadows

    def read(self, value: Any, kind: str | None = None) -> Any:
        """The node numbers of a tensor, a list of tensors or a number."""
        if isinstance(value, list | tuple):
            return [self.read(item, kind) for item in value]
        if value is None:
            return None
        kind = kind or kind_of(value)
        if not isinstance(value, Tensor):
            return numbered(self.graph.constant(value, kind))  # type: ignore[arg-type]
        if self.varies(value):
            if kind == kind_of(value) == REAL:
                return self._shadow(value).clone()
            return elementwise(lambda number: self.graph.cast(number, kind), self._shadow(value))
        values = [0] * value.numel() if value._is_zerotensor() else value.flatten().tolist()
        return numbered(list(map(functools.cache(lambda x: self.graph.constant(x, kind)), values))).view(value.shape)

    def write(self, tensor: Tensor, numbers: Tensor, fresh: bool = True) -> None:
        storage = tensor.untyped_storage()
        if storage._cdata not in self.shadows:  # holding the storage keeps its address from being reused
            size = storage.nbytes() // tensor.element_size()
            before = numbered([0] * size) if fresh else self.read(tensor.detach().as_strided([size], [1], 0))
            self.shadows[storage._cdata] = storage, before
        self._shadow(tensor).copy_(numbers.reshape(tensor.shape))

    def _shadow(self, tensor: Tensor) -> Tensor:
        whole = self.shadows[tensor.untyped_storage()._cdata][1]
        return whole.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def _iterate(self, sweep: Sweep, guess: Tensor, budget: int) -> tuple[Tensor, Tensor]:
        """Trace the sweep once, as the body of a loop that ends when every lane is done."""
        self.loops += 1
        state = guess.clone(), torch.zeros_like(guess[:, 0], dtype=torch.bool)
        carried = self._renumber(state, lambda slot, first: ("carried", (first,), (self.loops, slot)))
        state = sweep_unless_done(sweep, *state)
        following = self._renumber(state, None)
        loop = self.graph.add("loop", MASK, (*carried, *following), (self.loops, budget))
        self._renumber(state, lambda slot, _: ("final", (loop, carried[slot]), None))
        return state

    def _renumber(self, tensors: tuple[Tensor, ...], node: Callable[[int, int], Any] | None) -> list[int]:
        """List the nodes of `tensors`, after replacing each by `node(slot, number)`."""
        listed: list[int] = []
        with _disable_current_modes():
            for tensor in tensors:
                numbers = self.read(tensor).flatten().tolist()
                if node:
                    parts = (node(slot, number) for slot, number in enumerate(numbers, len(listed)))
                    numbers = [self.graph.add(op, kind_of(tensor), *rest) for op, *rest in parts]
                    self.write(tensor, numbered(numbers))
                listed += numbers
        return listed

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable(f"it draws random numbers ({name})")
        if name in rules.SHAPE_ONLY or "assert" in name or not self.varies([*args, *kwargs.values()]):
            return func(*args, **kwargs)
        if func.is_view or torch.Tag.inplace_view in func.tags or name == "_unsafe_view":
            view = func(*args, **kwargs)
            # `reshape`, `contiguous` and `to` count as views, yet may copy. They come here from decompositions.
            copied = self.varies(args[0]) and isinstance(view, Tensor) and not (view.is_meta or self.varies(view))
            return self._decompose(func, name, args, kwargs) if copied else view
        if name in ("_local_scalar_dense", "is_nonzero", "equal"):
            raise Untraceable("it branches on a tensor's value, or calls .item(); use torch.where")
        in_place = name.endswith("_") and not name.endswith("__")
        primitive = func.namespace == "prims"
        rule = None if primitive else self._rule(name.removesuffix("_") if in_place else name, args, kwargs)
        if rule is None or "out" in kwargs:
            return self._decompose(func, name, args, kwargs)
        if in_place:
            self.write(args[0], rule(args[0]), fresh=False)
        result = func(*args, **kwargs)
        if result.dtype == torch.float64 and self.dtype != torch.float64:
            raise Unsupported("it computes in float64 within a float32 run")
        if not in_place and result.numel():
            self.graph.expect(8 * result.numel())  # more operations will follow, so give up before the long wait
            self.write(result, rule(result))
        return result

    def _decompose(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        """Run an operation as simpler ones. Some of torch's own decompositions only lead back to it."""
        simpler = func.impl_aten if func.namespace == "prims" else decomposition_table.get(func, func.decompose)
        result = NotImplemented
        if self.unfolding.count(func) < 3:
            self.unfolding.append(func)
            with self:
                result = DECOMPOSITIONS.get(name, simpler)(*args, **kwargs)
            self.unfolding.pop()
        if result is NotImplemented:
            raise Unsupported(f"the fused kernel lacks the operation {name}")
        return result

    def _rule(self, name: str, args: Any, kwargs: Any) -> Callable[[Tensor], Tensor] | None:
        """A function from the operation's real result to that result's node numbers."""
        graph, read = self.graph, self.read
        if name in self.scalar_rules and not any(value for key, value in kwargs.items() if key != "alpha"):
            return functools.partial(self._elementwise, name, args, kwargs)
        if name == "where":
            where = functools.partial(graph.apply, "where")
            return lambda out: elementwise(where, read(args[0], MASK), *read(args[1:], kind_of(out)))
        if name in ("_to_copy", "copy", "fill", "zero"):
            source = 0 if name == "zero" else args[name != "_to_copy"]
            return lambda out: read(source, kind_of(out)).expand(out.shape)
        if name in _REDUCTIONS:
            return functools.partial(self._reduce, name, args)
        if name in ("mm", "bmm"):
            left, right = (read(x) if name == "bmm" else read(x)[None] for x in args)
            return lambda _: torch.stack(list(map(functools.partial(rules.matrix_product, graph), left, right)))
        if name == "index" and self.varies(args[1]):
            return lambda _: self._look_up(*args)
        if name in ("gather", "scatter_add") and self.varies(args[2]):
            return None
        if name == "constant_pad_nd":
            filler = graph.constant(args[2] if len(args) > 2 else 0, kind_of(args[0]))
            return lambda _: torch.constant_pad_nd(read(args[0]), args[1], filler)
        if name in rules.MOVES:
            return lambda out: getattr(torch.ops.aten, name)(
                *(read(x, kind_of(out)) if i in rules.MOVES[name] else self._fixed(x) for i, x in enumerate(args)),
                **{key: value for key, value in kwargs.items() if key != "memory_format"},
            )
        if name in ("index_put", "_index_put_impl", "scatter_add"):
            return functools.partial(self._scatter, name, args)
        return None

    def _elementwise(self, name: str, args: Any, kwargs: Any, out: Tensor) -> Tensor:
        kind = kind_of(out)
        if kind == MASK and not name.startswith("logical"):  # a comparison, in its operands' widest kind
            kind = max((kind_of(x) for x in args), key=(MASK, INTEGER, REAL).index)
        if name == "remainder" and kind != REAL:
            raise Unsupported("the fused kernel lacks the remainder of integers")
        if kind == MASK:
            name = {"mul": "logical_and", "add": "logical_or"}.get(name, name)
        options = {key: value for key, value in kwargs.items() if key == "alpha"}
        return elementwise(functools.partial(self.scalar_rules[name], **options), *self.read(args, kind))

    def _reduce(self, name: str, args: Any, out: Tensor) -> Tensor:
        if not args[0].numel():
            return self.read(out)
        numbers, dims = self.read(args[0], kind_of(out)), args[1] if len(args) > 1 else None
        total = rules.reduce(self.scalar_rules[_REDUCTIONS[name]], numbers, dims)
        share = out.numel() / numbers.numel() if name == "mean" else 1
        return elementwise(self.scalar_rules["mul"], total, self.read(share, kind_of(out)))

    def _scatter(self, name: str, args: Any, out: Tensor) -> Tensor:
        base = self.read(args[0])
        places = torch.arange(base.numel(), device="cpu").view(base.shape)
        if name == "scatter_add":
            index = self._fixed(args[2])
            terms = self.read(args[3])[tuple(map(slice, index.shape))]
            return rules.scatter_sum(self.graph, base, places.gather(args[1], index), terms)
        indices, terms = self._fixed(args[1]), self.read(args[2], kind_of(out))
        if len(args) > 3 and args[3]:
            return rules.scatter_sum(self.graph, base, torch.ops.aten.index(places, indices), terms)
        return torch.ops.aten.index_put(base, indices, terms)

    def _look_up(self, table: Tensor, indices: list[Tensor]) -> Tensor:
        """A computed index, which can only go into a stretch of a shared tensor."""
        nodes = [self.graph.nodes[number] for number in self.read(table).flatten().tolist()]
        if table.ndim != 1 or not table.is_contiguous() or any(node.op != "shared" for node in nodes):
            raise Unsupported("it indexes with a mask or with computed indices")
        stretch = nodes[0].detail, len(nodes)
        return elementwise(lambda index: self.graph.add("lookup", REAL, (index,), stretch), self.read(indices[0]))

    def _fixed(self, value: Any) -> Any:
        """An argument that says where entries go, which must be the same for every replica."""
        if self.varies(value):
            raise Unsupported("it indexes with a mask or with computed indices")
        if isinstance(value, list | tuple):
            return [self._fixed(item) for item in value]
        return value.cpu() if isinstance(value, Tensor) else value
