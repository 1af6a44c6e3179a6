"""Primitive operations that torch has under no name of their own. They exist for the recorder to see."""

import torch

_LIBRARY = torch.library.Library("torchsamp", "FRAGMENT")
for _signature, _meaning in {
    "look_up(Tensor table, Tensor index)": lambda table, index: table[index],
    "quotient(Tensor a, Tensor b)": lambda a, b: torch.div(a, b, rounding_mode="trunc"),
    "shift(Tensor a, Tensor b)": torch.bitwise_right_shift,
}.items():
    _LIBRARY.impl(_LIBRARY.define(f"{_signature} -> Tensor"), _meaning, "CompositeExplicitAutograd")

#: The rows of a table at 32-bit indices that lie within its length.
look_up = torch.ops.torchsamp.look_up
#: Of integers, rounded towards 0. The divisor is neither 0 nor −1.
quotient = torch.ops.torchsamp.quotient
#: To the right, by less than the width.
shift = torch.ops.torchsamp.shift


def require(condition: torch.Tensor) -> None:
    """Where PyTorch would raise an error unless `condition` holds, a user's module gives that replica NaN."""
    torch._assert_async(condition.all())
