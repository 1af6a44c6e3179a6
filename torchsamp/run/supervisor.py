"""Drives a run to its end, and meanwhile shows it, logs it and saves it."""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import torch

from torchsamp.engine.tally import TRANSITIONS
from torchsamp.errors import InputError, first_line, warn
from torchsamp.formats.exports.conformers import write_conformers
from torchsamp.formats.runs.config import write_config
from torchsamp.formats.runs.folder import RunFolder
from torchsamp.formats.tables.profiles import write_profile
from torchsamp.fusion.program import around_compiling
from torchsamp.records.samples import stored_frames
from torchsamp.report.dashboard import Dashboard, Snapshot
from torchsamp.report.figures import save_free_energy
from torchsamp.report.result import Result
from torchsamp.report.statistics import rates
from torchsamp.run.loop import Run
from torchsamp.run.progress import Stopwatch, progress_bar
from torchsamp.run.reliance import reliance_of_cvs
from torchsamp.run.sizes import STEPS
from torchsamp.run.summary import moves_made

#: What a run's settings name as its system when that came from Python, so that no rerun takes the default.
FROM_PYTHON = "(given in Python)"
CHECKPOINT_SECONDS = 60
UNWATCHED_SECONDS = 10  # before which a run that is one among many is not logged
#: Ranks agree on whether to log, save or stop about this often. Each time, all wait for the slowest.
POLL_SECONDS = 0.5
#: The steps between two such polls grow by at most this factor, since a later phase's steps may cost more.
MAX_POLL_GROWTH = 4
#: Of the time, at most, for logging, during which every rank and its device stand still.
LOG_SHARE = 0.03
NEWS_SECONDS = 2  # by which a log may be late, before the verdict and the rates go out without new estimates
BAR = "{desc} [{elapsed}]"
#: Production is drawn at these shares of its length, or with a precision halfway to each that is planned.
MILESTONES = 1 / 16, 1 / 4, 1 / 2
#: Whether anyone may follow this run's learning. One among many is drawn only as time passes, and at its end.
watched = ContextVar("watched", default=True)


class Stopped(KeyboardInterrupt):
    """A signal ended the run, after it was saved."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.number = number


class Supervisor:
    """Args:
    recipe: the command line's choices of system and CV, kept so that it can resume and rerun.
    progress: whether to show a bar. None shows it on a terminal only.
    returns_samples: whether the result is to hold the kept samples, which otherwise go to the folder alone.
    saved: the checkpoint of the run that this one continues.
    """

    def __init__(
        self,
        run: Run,
        folder: RunFolder | None,
        recipe: dict[str, Any],
        progress: bool | None,
        returns_samples: bool = True,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.run, self.folder, self.recipe, self.writes = run, folder, recipe, folder and run.ranks.rank == 0
        self.progress, self.returns_samples, self.signal = progress, returns_samples, 0
        self.store = run.production.store
        self.store.open(folder if self.writes else None, returns_samples, (saved or {}).get("shards"))
        self._history = (saved or {}).get("history", [])
        self._check_room()
        self.dashboard: Dashboard | None = None
        self._last_saved = time.monotonic()
        self._quiet_until = self._last_saved + UNWATCHED_SECONDS * (not watched.get())
        self._saved_step, self._compiling = run.step, False
        self._last_poll, self._next_poll = (time.monotonic(), run.step), run.step
        self._last_logged = time.monotonic(), 0, run.chain.lifetime.cpu()
        self._stopwatch, self._drawn = Stopwatch(), {self._scene()}

    def finish(self) -> Result | None:
        """None if a kernel has proved wrong."""
        run = self.run
        with contextlib.ExitStack() as stack:
            if self.folder:
                stack.enter_context(self._catching_signals())
                summary = self._save().summary
            if self.folder and self.writes:
                settings = self.recipe | run.problem.as_stored()
                write_config(self.folder.path / "settings.toml", settings)
                self.dashboard = stack.enter_context(
                    Dashboard(self.folder.path, run.step, settings, self._history, summary, run.phase)
                )
                stack.push(self._show_the_end)
            run.prepare()
            self._last_logged = time.monotonic(), *self._last_logged[1:]
            bar = progress_bar(
                self.progress, run.ranks, desc=self._stopwatch.in_words(run), initial=run.step, bar_format=BAR
            )
            self._loop(stack.enter_context(bar))
            if run.wrong:
                return None
            result = self._save() if self.folder else run.result()
            if self.folder:
                self._log(result, draw=True)
            if self.folder and self.writes:
                save_free_energy(
                    self.folder.path / "free_energy.png", result.profile, result.summary, marginals=result.profiles
                )
            frames = stored_frames(run.production.frames.state_dict())
            if self.folder and self.writes and frames and result.summary["conformers"] and result._about["topology"]:
                try:
                    with self.folder.adding(self.folder.path / "export") as staging:
                        write_conformers(staging, result.summary, frames, result._about)
                except (InputError, OSError) as error:  # the run itself is saved, and must be reported
                    warn(f"the conformers are not exported: {error}")
        positions = result.positions.to(run.problem.positions.device)
        return dataclasses.replace(result, positions=positions, samples=self.store.samples(), frames=frames)

    def _check_room(self) -> None:
        production = self.run.production
        settings = self.run.settings
        chosen = (settings.steps and not settings.precision) or self.run.warmup.done
        steps = production.length if chosen else min(production.length, STEPS, self.store.max_default_steps)
        self.store.check_room(steps, production.step)

    def _reserve(self) -> None:
        """Production's length is known by now, and may be longer than was checked before warm-up."""
        try:
            self._check_room()
        except InputError as error:
            if not self.folder:
                raise
            self._save()
            command = self.folder.command("torchsamp", "resume")
            raise InputError(f"{error} Warm-up is saved: to take fewer steps, give --steps to {command}") from None
        self.store.reserve(self.run.production.length, self.folder)

    def _loop(self, bar: Any) -> None:
        run, every, reserved = self.run, self.run.settings.checkpoint_every, 0
        if run.finished:
            self._reserve()
        while not (run.finished or run.wrong):
            phase, producing = run.phase, run.warmup.done
            if producing and reserved != run.production.length:  # a precision extends it
                reserved = run.production.length
                self._reserve()
            with self._stopwatch.measuring(run):
                run.advance()
            if not bar.disable:
                bar.set_description_str(self._stopwatch.in_words(run), refresh=False)
                bar.update(run.step - bar.n)
            if not self.folder or run.finished or run.wrong:
                continue
            started, (stop, save, log, news, pictures) = time.perf_counter(), self._due()
            will_compile = run.problem.path != "eager" and not run.chain.stepper.settled
            if stop or save or will_compile or (every and run.step % every == 0):
                self._save()
            if stop:
                raise self._stopped(stop)
            draw = watched.get() and self._scene() not in self._drawn
            if draw or log or (watched.get() and phase != run.phase):
                self._drawn.add(self._scene())
                self._log_and_pause(draw, bool(draw or pictures))
            elif news:
                self._log(None)
            if producing:
                run.production.seconds += time.perf_counter() - started

    def _due(self) -> list[int]:
        """The signal received, if any, and whether it is time to save, to log, for news, and for pictures."""
        run = self.run
        if run.ranks.size > 1 and run.step < self._next_poll:
            return [0] * 5
        save = not run.settings.checkpoint_every and time.monotonic() - self._last_saved > CHECKPOINT_SECONDS
        log = bool(self.dashboard and self.dashboard.due()) and time.monotonic() > self._quiet_until
        news = self.dashboard and watched.get() and time.monotonic() > self.dashboard.next_log + NEWS_SECONDS
        flags = [
            self.signal,
            *map(int, map(bool, (save, log, news, self.dashboard and self.dashboard.wants_pictures()))),
        ]
        return self._poll(flags) if run.ranks.size > 1 else flags

    def _poll(self, flags: list[int]) -> list[int]:
        """The greatest of each flag over the ranks, which also agree on the step of the next poll."""
        now = time.monotonic(), self.run.step
        seconds, steps = (new - old for new, old in zip(now, self._last_poll, strict=True))
        growth = POLL_SECONDS / max(seconds, POLL_SECONDS / MAX_POLL_GROWTH)
        *flags, negative_steps = self.run.ranks.max(torch.tensor([*flags, -round(growth * steps)])).tolist()
        self._last_poll, self._next_poll = now, self.run.step - negative_steps
        return flags

    def _scene(self) -> tuple[str, int]:
        """The estimates are drawn whenever this is new: after 1, 2, 4… windows of a stage, and at milestones."""
        production = self.run.production
        if stage := self.run.warmup.stage:
            return (stage.name, stage.windows.bit_length()) if stage.has_goal else ("", 0)
        if self.run.settings.precision:
            return "production", production.length * (2 * production.step >= production.length)
        return "production", sum(production.step >= share * production.length for share in MILESTONES)

    def _log_and_pause(self, draw: bool, pictures: bool) -> None:
        began = time.monotonic()
        self._log(self.run.result(early=pictures), draw)
        self._quiet_until = max(self._quiet_until, began) + (time.monotonic() - began) / LOG_SHARE

    def _show_the_end(self, _: Any, error: BaseException | None, __: Any) -> None:
        if error and self.dashboard and self.folder:
            resume = f"To resume: {self.folder.command('torchsamp', 'resume')}"
            if self.recipe.get("system") == FROM_PYTHON:
                resume = f"To resume: torchsamp.resume({str(self.folder.path)!r}, potential, …)"
            stopped = isinstance(error, KeyboardInterrupt)
            self.dashboard.end(
                self._saved_step, "Stopped" if stopped else "Failed", resume if stopped else first_line(error)
            )

    def _stopped(self, number: int) -> Stopped:
        assert self.folder
        command = self.folder.command("torchsamp", "resume")
        return Stopped(number, f"stopped and saved at step {self._saved_step:,}. Continue with: {command}")

    def _save(self) -> Result:
        result = self.run.result()
        state = self.run.state_dict(result)
        if self.folder and self.writes:
            self.store.flush()
            history = self.dashboard.film.history if self.dashboard else self._history
            self.folder.write_checkpoint(
                state | {"recipe": self.recipe, "shards": self.store.shards, "history": history}
            )
            write_profile(self.folder.path / "free_energy.csv", result.profile)
            if len(result.profiles) > 1:
                self.folder.write_profiles(result.profiles)
            if result.summary:
                self.folder.write_summary(result.summary)
        self._last_saved, self._saved_step = time.monotonic(), self.run.step
        return result

    def _log(self, result: Result | None, draw: bool = False) -> None:
        run, chain = self.run, self.run.chain
        now = time.monotonic(), chain.lifetime_steps, run.ranks.sum(chain.lifetime)
        seconds, steps, sums = (new - old for new, old in zip(now, self._last_logged, strict=True))  # type: ignore[operator]
        if steps:
            self._last_logged = now
        cv, waits = run.ranks.gather(chain.point.cv, 65_536), run.ranks.max(chain.batch.tally.wait.max())
        made = moves_made(chain)
        if self.dashboard:
            moves = steps * run.ranks.replicas
            recent = rates(sums.numpy()) | {
                "transition_time": moves / float(sums[TRANSITIONS] or torch.nan),
                "replica_steps_per_second": moves / seconds or torch.nan,
                "longest_wait": float(waits),
                "moves": made,
            }
            tuning = {"kappa" if name == "scale" else name: x for name, x in run.adaptation.tuning().items()}
            if not run.warmup.done:
                tuning["step_size"] = float(chain.tuning.step_size.median())
            notes = [*chain.target.cv.warnings, *run.problem.notes, *run.adaptation.now.findings.notes, *chain.notes]
            rests_on = (
                reliance_of_cvs(run.problem, chain) if result and (draw or self.dashboard.wants_pictures()) else {}
            )
            left = self._stopwatch.time_left(run)
            shown = recent, tuning, cv.numpy(), left, notes, rests_on, run.problem.labels, run.problem.axes.units
            self.dashboard.log(Snapshot(run.step, run.phase, result, *shown), draw)

    @contextlib.contextmanager
    def _catching_signals(self) -> Iterator[None]:
        """The first Ctrl-C or SIGTERM asks for a checkpoint. A second Ctrl-C acts at once.

        So does any signal while a kernel is compiled, which may take longer than a scheduler waits. The run was saved
        before that. Nor must it go on by a slower path because the scheduler has ended the compiler too.
        """

        def note(number: int, _: Any) -> None:
            if self.signal == number == signal.SIGINT and self.run.ranks.size == 1:
                raise KeyboardInterrupt
            self.signal = number
            if self._compiling:
                raise self._stopped(number)

        @contextlib.contextmanager
        def interruptible() -> Iterator[None]:
            try:
                self._compiling = True
                if self.signal:
                    raise self._stopped(self.signal)
                yield
            finally:
                self._compiling = False

        main = threading.current_thread() is threading.main_thread()
        earlier = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM) if main}
        token = around_compiling.set(interruptible)
        try:
            yield
        finally:
            around_compiling.reset(token)
            for number, handler in earlier.items():
                signal.signal(number, handler or signal.SIG_DFL)
