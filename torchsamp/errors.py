"""The one error and the one warning that torchsamp raises on purpose."""

import warnings


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the fix."""


class SamplingWarning(UserWarning):
    """The run goes on, but is slower or less trustworthy than it could be."""


def warn(message: str) -> None:
    warnings.warn(message, SamplingWarning, stacklevel=3)


def first_line(error: BaseException) -> str:
    """The gist of somebody else's exception, to quote in a message of ours."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    if not lines:
        return type(error).__name__
    # TorchScript puts its own traceback first and the cause last.
    return lines[-1] if "TorchScript" in lines[0] else f"{type(error).__name__}: {lines[0]}"
