"""Programs saved by torch.export, freed from the batch size and the dtype they were exported with."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, fx, nn

from torchsamp.errors import InputError

aten = torch.ops.aten


class Exported(nn.Module):
    """An exported graph and its tensors, without the guards and the refusal of ``.eval()``."""

    def __init__(self, graph: fx.GraphModule, tensors: list[Tensor]) -> None:
        super().__init__()
        self.graph = graph
        self.names = [f"tensor_{index}" for index in range(len(tensors))]
        for name, tensor in zip(self.names, tensors, strict=True):
            self.register_buffer(name, tensor.detach())

    def forward(self, inputs: Tensor) -> Any:
        outputs = self.graph(*(getattr(self, name) for name in self.names), inputs)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)


def read_exported(path: Path) -> nn.Module:
    """Load a ``.pt2`` file. This can run code from the file."""
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given buffer is not writable")
        program = torch.export.load(file)
    signature = program.graph_signature
    if len(signature.user_inputs) != 1 or len(signature.user_outputs) != len(signature.output_specs):
        raise InputError(f"{path} must take one tensor and change no buffer. Call .eval() and export it again.")
    stored = {**program.state_dict, **program.constants}
    tensors: list[Any] = [stored[spec.target] for spec in signature.input_specs if spec.target is not None]
    graph = program.graph_module.graph
    example = graph.find_nodes(op="placeholder")[-1].meta["val"]
    batch = example.shape[0]
    for node in list(graph.nodes):
        if node.target in (aten._assert_tensor_metadata.default, aten._assert_scalar.default):
            graph.erase_node(node)
        elif isinstance(batch, int) and node.target in (aten.view.default, aten.reshape.default):
            shape = node.meta["val"].shape
            if shape and shape[0] == batch and all(isinstance(size, int) for size in shape):
                node.update_arg(1, [-1, *shape[1:]])
    for node in graph.nodes:
        node.meta = {}
    module = Exported(fx.GraphModule(program.graph_module, graph), tensors)
    if all(isinstance(size, int) for size in example.shape) and not _takes_any_batch(module, example):
        raise InputError(
            f"{path} works only on batches of {batch}. Export it again from 2 or more replicas, "
            "with torch.export.export(module, (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))."
        )
    return module


def _takes_any_batch(module: Exported, example: Tensor) -> bool:
    batch = example.shape[0]
    inputs = torch.rand(2 * batch + 1, *example.shape[1:], generator=torch.Generator().manual_seed(0))
    inputs = inputs.to(example.device, example.dtype)
    with contextlib.suppress(RuntimeError, IndexError), torch.random.fork_rng(devices=[]):
        outputs = module(inputs)
        return all(len(output) == len(inputs) for output in (outputs if isinstance(outputs, tuple) else [outputs]))
    return False
