"""The progress bar, and the time that is left."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

from tqdm.auto import tqdm

from torchsamp.engine.ranks import Ranks
from torchsamp.report.status import stage_text, time_left_text
from torchsamp.run.loop import Run


def progress_bar(wanted: bool | None, ranks: Ranks, **options: Any) -> Any:
    """Shown by the first rank alone. If `wanted` is None, then only on a terminal."""
    bar = tqdm(disable=ranks.rank > 0 or (None if wanted is None else not wanted), **options)
    if not bar.disable and not getattr(bar.fp, "isatty", bool)():  # type: ignore[attr-defined]
        bar.mininterval = bar.maxinterval = 10  # a log file needs no animation
    return bar


class Stopwatch:
    """Times the steps of a run's own replicas. Nothing but what is shown depends on it."""

    def __init__(self) -> None:
        self.seconds, self.steps = 0.0, 0

    @contextlib.contextmanager
    def measuring(self, run: Run) -> Iterator[None]:
        stage, step, started = run.warmup.stage, run.step, time.perf_counter()
        compiled = run.chain.stepper.settled
        yield
        if compiled and stage and not run.adaptation.copies and stage is run.warmup.stage:
            self.seconds, self.steps = self.seconds + time.perf_counter() - started, self.steps + run.step - step

    def time_left(self, run: Run) -> float | None:
        """In seconds. Before production it is rough, since a run measures how long it needs as it goes.

        The time to a precision is not known until production's errors have first been read.
        """
        production = run.production
        if production.foreseen == math.inf:
            return None
        if production.step:
            return (production.foreseen - production.step) * production.seconds / production.step
        pace, stage = run.adaptation.now.pace, run.warmup.stage
        steps = min(
            sum(kind.expected_steps(pace) for kind in run.warmup.ahead) - (stage.step if stage else 0), run.warmup.left
        )
        steps = max(steps, 0) + production.planned_length(pace.expected_transition)
        return steps * self.seconds / self.steps if self.steps else None

    def in_words(self, run: Run) -> str:
        """For the terminal."""
        production, producing = run.production, run.warmup.done
        steps = f"{production.step if producing else run.step:,}"
        if producing and production.foreseen < math.inf:
            steps += f" of {'about ' * bool(run.settings.precision)}{production.foreseen:,.0f}"
        left = time_left_text(self.time_left(run), rough=not producing or bool(run.settings.precision))
        return f"{stage_text(run.phase)}, {steps} steps" + f", {left}" * (not run.finished)
