"""The run, live in TensorBoard.

Events are written in this thread, so that a full disk shows at once and a kill loses none of them.
"""

import contextlib
import math
import re
import time
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchsamp.errors import warn
from torchsamp.records.profile import Array, Profile
from torchsamp.report import figures

if TYPE_CHECKING:
    from torchsamp.report.result import Result

# The first screen answers: is it learning, has it converged, is anything stuck, how fast is it?
# TensorBoard sorts by name, and cuts a card's title short after about 17 characters.
FREE_ENERGY = "1_overview/1_free_energy"
CHANGE = "1_overview/2_F_change"
UPPER_STATE = "1_overview/3_upper_state"
RHAT = "1_overview/4_worst_rhat"
WAIT = "1_overview/5_longest_wait"
SPEED = "1_overview/6_steps_per_second"
COST = "3_mixing/steps_per_effective_sample"
TRANSITION_TIME = "3_mixing/transition_time"
ACCEPTANCE = "4_moves/acceptance"
COMPARED = "system cv sampler preset diffusion bias beta replicas step_size alpha seed".split()


class Snapshot(NamedTuple):
    step: int
    phase: str
    result: "Result"
    recent: dict[str, Any]  #: rates since the last snapshot
    tuning: dict[str, Any]
    cv: Array  #: of the replicas now


class Dashboard(contextlib.AbstractContextManager["Dashboard"]):
    """Logs ever more rarely as a run goes on, which keeps a day's events under 100 MB."""

    def __init__(self, folder: Path, step: int, settings: dict[str, Any]) -> None:
        from tensorboard.compat.proto import event_pb2
        from tensorboard.summary.writer.record_writer import RecordWriter
        from torch.utils.tensorboard import summary

        self.summary, self.event = summary, event_pb2.Event
        self.started = self.next_log = time.monotonic()
        self.cards = [figures.Card(name) for name in (*figures.LABELS, "traces")]
        # F is on the first screen, so it has every other turn.
        self.turns = deque(card for other in self.cards[1:] for card in (self.cards[0], other))
        self.drawing_time, self.drawn = 0.0, False
        self.previous: Profile | None = None
        self.status, self.failed = "", False
        # TensorBoard reads the files in the order of their names.
        self.file = open(folder / f"events.out.tfevents.{time.time():.6f}.torchsamp", "xb", buffering=0)  # noqa: SIM115
        self.records = RecordWriter(self.file)
        self._write(0, file_version="brain.Event:2")
        # This drops what an interrupted run logged after its checkpoint, so that no curve doubles back.
        self._write(step + 1, session_log=event_pb2.SessionLog(status=event_pb2.SessionLog.START))
        compared = {name: "auto" if settings.get(name) is None else str(settings[name]) for name in COMPARED}
        compared["algorithm"] = compared.pop("sampler")  # the table shows the first five names at first
        metrics = dict.fromkeys((COST, TRANSITION_TIME, UPPER_STATE, ACCEPTANCE, SPEED), 0)
        experiment, session, _ = summary.hparams(compared, metrics)
        for part in (experiment, session):
            self._write(step + 1, summary=part)

    def __exit__(self, *_: object) -> None:
        self.file.close()

    def due(self) -> bool:
        return time.monotonic() >= self.next_log

    def log(self, snapshot: Snapshot, draw: bool = False) -> None:
        started, step = time.monotonic(), snapshot.step
        for tag, value in self._scalars(snapshot).items():
            if value is not None and math.isfinite(value):
                self._write(step, summary=self.summary.scalar(tag, float(value)))
        if len(cv := snapshot.cv[np.abs(snapshot.cv) < 1e30].astype(float)):
            margin = 1e-6 * np.abs(cv).max() + 1e-30
            edges = np.linspace(cv.min() - margin, cv.max() + margin, 49)
            self._write(step, summary=self.summary.histogram("3_mixing/cv_histogram", cv, edges))
        lines = [f"phase: {snapshot.phase}", *snapshot.result.summary.get("warnings", [])]
        if (status := re.sub(r"[\d.,]+", "", str(lines))) != self.status:  # only when more than figures changed
            self.status = status
            verbatim = "\n".join("    " + part for line in lines for part in line.splitlines())
            self._write(step, summary=self.summary.text("status", verbatim))
        interval = max(1, (started - self.started) / 100)
        if np.isfinite(snapshot.result.profile.free_energy).any():
            share = 0.01 if snapshot.phase == "production" else 0.05  # of the time, for pictures
            self.drawing_time = min(self.drawing_time, 0) + share * interval
            self._draw(snapshot, draw or not self.drawn)
            self.drawn = True
        self.next_log = time.monotonic() + interval

    def _scalars(self, snapshot: Snapshot) -> dict[str, float | None]:
        recent, summary = snapshot.recent, snapshot.result.summary
        scalars = {
            CHANGE: self._change(snapshot.result.profile),
            WAIT: recent["longest_wait"],
            SPEED: recent["replica_steps_per_second"],
            TRANSITION_TIME: recent["transition_time"],
            ACCEPTANCE: recent["acceptance"],
            "4_moves/non_finite": recent["non_finite"],
            **{f"4_moves/rejected_{cause}": share for cause, share in recent["rejections"].items()},
            **{f"5_tuning/{'kappa' if name == 'scale' else name}": value for name, value in snapshot.tuning.items()},
        }
        if observables := summary.get("observables"):
            scalars[UPPER_STATE], scalars[COST] = (
                observables["upper_state"]["mean"],
                summary["steps_per_effective_sample"],
            )
            scalars[RHAT] = max((entry["rhat"] or 0 for entry in observables.values()), default=0) or None
            scalars["3_mixing/outside_range"] = summary["outside_range"]
            for name, entry in observables.items():
                scalars |= {f"6_averages/{name}": entry["mean"], f"7_errors/{name}": entry["stderr"]}
        return scalars

    def _change(self, profile: Profile) -> float | None:
        """The root-mean-square change of F since the last snapshot, where both know it."""
        before, self.previous = self.previous, profile
        if before is None:
            return None
        change = np.interp(before.z, profile.z, profile.free_energy) - before.free_energy
        return float(np.nanstd(change)) if np.isfinite(change).any() else None

    def _draw(self, snapshot: Snapshot, everything: bool) -> None:
        """The pictures take turns, while the time saved up for them lasts."""
        waiting = list(self.cards)
        while waiting and (everything or self.drawing_time > 0):
            card, started = self.turns[0], time.monotonic()
            self.turns.rotate(-1)
            if card in waiting:
                waiting.remove(card)
                self._picture(card, snapshot)
                self.drawing_time -= 0 if everything else time.monotonic() - started

    def _picture(self, card: figures.Card, snapshot: Snapshot) -> None:
        from tensorboard.compat.proto.summary_pb2 import Summary

        picture = card.draw(snapshot.result, f"{snapshot.phase}, step {snapshot.step:,}")
        image = Summary.Image(height=card.HEIGHT, width=card.WIDTH, colorspace=4, encoded_image_string=picture)
        tag = {"free_energy": FREE_ENERGY, "traces": "3_mixing/cv_traces"}.get(card.name, f"2_profile/{card.name}")
        self._write(snapshot.step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def _write(self, step: int, **content: Any) -> None:
        if self.failed:
            return
        try:
            self.records.write(self.event(wall_time=time.time(), step=step, **content).SerializeToString())
        except OSError as error:
            self.failed = True
            warn(f"cannot write TensorBoard's events ({error.strerror}). The run goes on without them.")
