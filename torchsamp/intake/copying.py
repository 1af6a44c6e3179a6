"""Private copies of users' modules, with every tensor on one device and in one dtype."""

import copy
import io
import types
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchsamp.errors import InputError, first_line

Function = Callable[[Tensor], Tensor]

_FLOAT_CODES = (5, 6, 7, 15)  # TorchScript's numbers for half, float, double and bfloat16
_DTYPE_CODES = dict(zip((torch.half, torch.float, torch.double, torch.bfloat16), _FLOAT_CODES, strict=True))


def private_copy(module: Any, like: Tensor, role: str) -> Any:
    """A frozen copy in eval mode. A function is returned as it is, since its tensors cannot be reached."""
    memo: dict[int, Any] = {}
    parts = list(_reachable(module, set()))
    if any(nn.parameter.is_lazy(part) for part in parts):
        raise InputError(f"the {role} is unfitted: a lazy layer has no weights. Train it, or load its weights.")
    try:
        # Entries in the memo take the place of copies, wherever the module keeps them.
        for part in parts:
            if isinstance(part, Tensor):
                moved = _move(part.detach(), like).clone()
                memo[id(part)] = nn.Parameter(moved, False) if isinstance(part, nn.Parameter) else moved
            elif isinstance(part, torch.jit.ScriptModule | torch.jit.ScriptFunction):
                memo[id(part)] = _reload(part, like)
        copied = copy.deepcopy(module, memo)
    except Exception as error:
        raise InputError(
            f"the {role} cannot be copied ({first_line(error)}). Remove what cannot be copied from its "
            "attributes, or pass a function that calls it."
        ) from error
    for part in _reachable(copied, set()):
        if isinstance(part, nn.Module):
            try:
                part.eval()
            except NotImplementedError:  # torch.export's modules have their mode built in
                part.training = False
    return copied


class Conforming(TorchFunctionMode):
    """Moves the tensors that a copy cannot reach as they are used: globals, closures and fresh ones.

    Attributes:
        parameters: those that it met and did not have to move, by their ids.
    """

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.like = like
        self.parameters: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.float, Tensor.double):
            return self._conform(args[0]).to(self.like.dtype)
        if func in (Tensor.numpy, Tensor.__array__):  # the module's own `.cpu()` was undone like any other move
            return func(self._conform(args[0]).cpu(), *args[1:], **kwargs or {})
        result = func(*map(self._conform, args), **{key: self._conform(item) for key, item in (kwargs or {}).items()})
        return _move(result, self.like) if isinstance(result, Tensor) else result

    def _conform(self, value: Any) -> Any:
        if isinstance(value, nn.Parameter):
            if (value.device, value.dtype) == (self.like.device, self.like.dtype):
                self.parameters[id(value)] = value
            return _move(value.detach(), self.like)
        if isinstance(value, Tensor):
            return _move(value, self.like)
        if type(value) in (list, tuple):
            return type(value)(map(self._conform, value))
        if isinstance(value, torch.dtype) and value.is_floating_point:
            return self.like.dtype
        return self.like.device if isinstance(value, torch.device) else value


def _move(tensor: Tensor, like: Tensor) -> Tensor:
    dtype = like.dtype if tensor.is_floating_point() else tensor.dtype
    if tensor.is_complex():
        dtype = like.dtype.to_complex()
    if (tensor.device, tensor.dtype) == (like.device, dtype):
        return tensor
    return tensor.cpu().to(dtype) if like.is_cpu else tensor.to(like.device, dtype)  # MPS cannot cast to float64


def _reachable(value: Any, seen: set[int]) -> Iterator[Any]:
    if id(value) in seen or isinstance(value, type | types.ModuleType | types.FunctionType):
        return
    seen.add(id(value))
    yield value
    if isinstance(value, Tensor | torch.jit.ScriptModule | torch.jit.ScriptFunction | torch.fx.Graph):
        return
    if isinstance(value, types.MethodType):
        children = [value.__self__]
    elif isinstance(value, list | tuple | set):
        children = list(value)
    else:
        children = list((value if isinstance(value, dict) else getattr(value, "__dict__", {})).values())
    for child in children:
        yield from _reachable(child, seen)


def _reload(script: Any, like: Tensor) -> nn.Module:
    """Copy TorchScript through a file: a deep copy would share its code and its optimised plans."""
    loaded = torch.jit.load(io.BytesIO(script.save_to_buffer()), map_location="cpu")
    for part in loaded.modules():
        for name, value in _attributes(part):
            if isinstance(value, Tensor):
                part._c.setattr(name, _move(value.detach(), like))
            elif isinstance(value, list) and value and all(isinstance(item, Tensor) for item in value):
                part._c.setattr(name, [_move(item.detach(), like) for item in value])
        for method in part._c._method_names():
            _move_constants(part._c._get_method(method).graph, like)
    return loaded


def _attributes(part: Any) -> list[tuple[str, Any]]:
    return [(name, part._c.getattr(name)) for name in part._concrete_type.get_attributes()]


def _move_constants(graph: Any, like: Tensor) -> None:
    """Tracing writes tensors that are not buffers, devices and casts into the code itself."""
    for node in graph.findAllNodes("prim::Constant"):
        if node.hasAttribute("value") and node.kindOf("value") == "t":
            moved = _move(node.t("value").detach(), like)
            node.t_("value", moved)
            node.output().inferTypeFrom(moved)
        elif node.hasAttribute("value") and node.output().type().kind() == "DeviceObjType":
            node.s_("value", str(like.device))
    for node in graph.findAllNodes("aten::to"):
        for index, argument in enumerate(node.inputs()):
            if argument.type().kind() == "IntType" and argument.toIValue() in _FLOAT_CODES:
                with graph.insert_point_guard(node):
                    node.replaceInput(index, graph.insertConstant(_DTYPE_CODES[like.dtype]))
