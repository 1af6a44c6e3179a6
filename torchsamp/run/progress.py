"""The progress bar."""

from typing import Any

from tqdm.auto import tqdm

from torchsamp.engine.ranks import Ranks


def progress_bar(wanted: bool | None, ranks: Ranks, **options: Any) -> Any:
    """Shown by the first rank alone. If `wanted` is None, then only on a terminal."""
    bar = tqdm(disable=ranks.rank > 0 or (None if wanted is None else not wanted), **options)
    if not bar.disable and not getattr(bar.fp, "isatty", bool)():  # type: ignore[attr-defined]
        bar.mininterval = bar.maxinterval = 10  # a log file needs no animation
    return bar
