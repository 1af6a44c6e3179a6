"""Check the GPU kernels without a GPU: run them in Triton's interpreter against eager, or build them for sm_80."""

import argparse
import os
import sys
import time
import types

os.environ["TRITON_INTERPRET"] = str(int("interpret" in sys.argv))  # Triton reads this on import

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.interpreter import TensorHandle

from torchsamp import Settings, load_cv
from torchsamp.batch import leaves, replicas_last
from torchsamp.cli.recipe import SYSTEMS
from torchsamp.fusion.gpu import TritonKernel
from torchsamp.fusion.trace import trace
from torchsamp.run.problem import Problem
from torchsamp.workflows.selfcheck import probe_chain

TYPES = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int32: "*i32"}


def on_arrays(function):
    def apply(*tensors):
        data = function(*(tensor.handle.data for tensor in tensors))
        return triton.language.tensor(TensorHandle(data, tensors[0].handle.dtype), tensors[0].type)

    return apply


def interpret(kernel, function, batch, shared, steps):
    # The interpreter lacks CUDA's library of functions.
    names = {"nearbyint": np.rint, "tanh": np.tanh, "pow": np.power, "atan2": np.arctan2}
    kernel.module.libdevice = types.SimpleNamespace(**{name: on_arrays(f) for name, f in names.items()})
    ours = kernel([replicas_last(x) for x in leaves(batch)], torch.cat([x.flatten() for x in leaves(shared)]), steps)
    for _ in range(steps):
        result = function(batch, shared)
        batch = result, batch[1]
    worst = max(
        float(((a.double() - b).abs() / (1 + b.abs())).max()) for a, b in zip(ours, leaves(result), strict=True)
    )
    assert worst < 1e4 * torch.finfo(ours[0].dtype).eps, worst
    return f"differs from eager by {worst:.0e}"


def build(kernel, traced):
    types_ = [TYPES[x.dtype] for x in (*traced.inputs, *leaves(traced.result))] + [TYPES[traced.dtype], "i32", "i32"]
    function, started = kernel.module.kernel, time.monotonic()
    source = triton.compiler.ASTSource(function, dict(zip(function.arg_names, types_, strict=True)))
    built = triton.compile(source, target=GPUTarget("cuda", 80, 32), options={"num_warps": 1, "enable_fp_fusion": True})
    assert "atom." not in built.asm["ptx"] and built.asm["ptx"].count("st.global") == len(traced.outputs)
    return f"one launch, {len(built.asm['cubin']):,} bytes for sm_80, built in {time.monotonic() - started:.0f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=["interpret", "compile"])
    parser.add_argument("--system", choices=SYSTEMS, default="dimer")
    parser.add_argument("--cv", help="a CV file, in place of the system's own")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    options = parser.parse_args()
    system = SYSTEMS[options.system]()
    positions = system.initial_positions(40).to(getattr(torch, options.dtype))
    for sampler in ("mala", "rmghmc", "rmhmc"):
        settings = Settings(sampler=sampler, compile=False)
        chain = probe_chain(Problem(system, positions, settings, cv=options.cv and load_cv(options.cv)))
        chain.advance(30)
        for name, function, batch, shared, steps in (
            ("step", chain._step, (chain.batch, chain.tuning), (chain.landscape, chain.watch), 2),
            ("observation", chain._observe, (chain.point, chain.batch.stream, chain.tuning), chain.landscape, 1),
        ):
            traced = trace(function, batch, shared)
            kernel = TritonKernel(traced, steps > 1, lambda _: None)
            found = (
                build(kernel, traced)
                if options.mode == "compile"
                else interpret(kernel, function, batch, shared, steps)
            )
            print(f"ok  {sampler} {name}: {found}", flush=True)


if __name__ == "__main__":
    main()
