"""The command line: flags and a TOML file in, library calls out."""

import gc
import logging
import os
import sys
import warnings
from collections.abc import Sequence

import click
from tqdm.auto import tqdm

from torchsamp.cli import analysis, discovery, networks, outputs, resuming, runs, selfcheck
from torchsamp.engine.ranks import leads
from torchsamp.errors import InputError, first_line


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="torchsamp")
def commands() -> None:
    """Exact sampling of Boltzmann distributions with metastable states."""


for _module in (runs, resuming, analysis, networks, discovery, outputs, selfcheck):
    for _command in vars(_module).values():
        if isinstance(_command, click.Command):
            commands.add_command(_command)


class _AboveTheBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say(record.getMessage())


def _say(text: str) -> None:
    if leads():
        tqdm.write(text, file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:  # the process is ours, and collecting the imported modules would cost half a second
        gc.freeze()
    log, handler = logging.getLogger("torchsamp"), _AboveTheBar()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    if hasattr(sys.stdout, "reconfigure"):  # a console that lacks ± must not cost the table
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            commands.main(arguments, prog_name="torchsamp", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort as error:  # click's word for Ctrl-C, and so for a run stopped by any signal
        _say(str(error.__cause__ or "") or "interrupted")
        sys.exit(128 + getattr(error.__cause__, "number", 2))
    except Exception as error:
        if os.environ.get("TORCHSAMP_DEBUG"):
            raise
        plain = isinstance(error, InputError | OSError)
        text = str(error) if plain else f"{first_line(error)}. Set TORCHSAMP_DEBUG=1 to see where it happened."
        click.echo(f"error: {text}", err=True)
        sys.exit(1)
    finally:
        log.removeHandler(handler)
