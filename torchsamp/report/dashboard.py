"""The run, live in TensorBoard.

Events are written in this thread, so that a full disk shows at once and a kill loses none of them.
"""

import contextlib
import functools
import math
import re
import time
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchsamp.errors import warn
from torchsamp.formats.cells import numbered
from torchsamp.records.profile import Array, Profile
from torchsamp.report import figures, panels
from torchsamp.report.status import Status

if TYPE_CHECKING:
    from torchsamp.report.result import Result

# The first screen answers: can I trust it, is it learning, has it converged, is anything stuck, how fast is it?
# TensorBoard sorts by name, cuts a card's title short after about 17 characters, and shows no text there.
VERDICT = "1_overview/0_verdict"
FREE_ENERGY = "1_overview/1_free_energy"
WELLS = "1_overview/2_wells"
CHANGE = "1_overview/3_F_change"
RHAT = "1_overview/4_worst_rhat"
WAIT = "1_overview/5_longest_wait"
SPEED = "1_overview/6_steps_per_second"
UPPER_STATE = "6_averages/upper_state"
COST = "3_mixing/steps_per_effective_sample"
TRANSITION_TIME = "3_mixing/transition_time"
ACCEPTANCE = "4_moves/acceptance"
#: Between pictures of one verdict, which take some 10 ms each. TensorBoard looks for events no more often.
VERDICT_SECONDS = 5
COMPARED = "system cv sampler preset diffusion bias beta replicas step_size alpha seed".split()


class Snapshot(NamedTuple):
    step: int
    phase: str
    result: "Result"
    recent: dict[str, Any]  #: rates since the last snapshot
    tuning: dict[str, Any]
    cv: Array  #: of the replicas now, with a last axis over several CVs
    time_left: float | None = None  #: in seconds


class Dashboard(contextlib.AbstractContextManager["Dashboard"]):
    """Logs ever more rarely as a run goes on, which keeps a day's events under 100 MB."""

    def __init__(self, folder: Path, step: int, settings: dict[str, Any]) -> None:
        from tensorboard.compat.proto import event_pb2
        from tensorboard.summary.writer.record_writer import RecordWriter
        from torch.utils.tensorboard import summary

        self.summary, self.event = summary, event_pb2.Event
        self.started = self.next_log = self.next_verdict = time.monotonic()
        self.cards: dict[str, figures.Card] = {}
        self.turns: deque[str] = deque()
        self.wells: list[panels.Wells] = []
        self.pages = 1
        self.drawing_time = 0.0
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
        self._histograms(snapshot)
        self._verdict(snapshot, draw)
        if wells := snapshot.result.summary.get("wells"):
            self.wells.append((step, wells))
        interval = max(1, (started - self.started) / 100)
        if np.isfinite(snapshot.result.profile.free_energy).any():
            share = 0.01 if snapshot.phase == "production" else 0.05  # of the time, for pictures
            self.drawing_time = min(self.drawing_time, 0) + share * interval
            self._draw(snapshot, draw or not self.cards)
        self.next_log = time.monotonic() + interval

    def _histograms(self, snapshot: Snapshot) -> None:
        columns = snapshot.cv.reshape(len(snapshot.cv), -1).T
        for tag, values in zip(numbered("3_mixing/cv_histogram", len(columns)), columns, strict=True):
            if len(cv := values[np.abs(values) < 1e30].astype(float)):
                margin = 1e-6 * np.abs(cv).max() + 1e-30
                edges = np.linspace(cv.min() - margin, cv.max() + margin, 49)
                self._write(snapshot.step, summary=self.summary.histogram(tag, cv, edges))

    def _verdict(self, snapshot: Snapshot, draw: bool) -> None:
        status = Status.of(snapshot.result.summary, snapshot.phase, snapshot.time_left)
        lines = [f"phase: {snapshot.phase}", status.verdict, *status.warnings]
        if (words := re.sub(r"[\d.,]+", "", str(lines))) != self.status:  # more than figures changed
            self.status, draw = words, True
            verbatim = "\n".join("    " + part for line in lines for part in line.splitlines())
            self._write(snapshot.step, summary=self.summary.text("status", verbatim))
        if draw or time.monotonic() >= self.next_verdict:
            # A card cannot be taken away, so one that warnings once needed is redrawn when they are gone.
            pictures = status.pictures(figures.Card.WIDTH, figures.Card.HEIGHT, at_least=self.pages)
            self.pages, self.next_verdict = len(pictures), time.monotonic() + VERDICT_SECONDS
            for page, picture in enumerate(pictures):
                self._picture(snapshot.step, f"{VERDICT}_{page + 1}" if page else VERDICT, picture)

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
            scalars[COST] = summary["steps_per_effective_sample"]
            scalars[RHAT] = max((entry["rhat"] or 0 for entry in observables.values()), default=0) or None
            scalars["3_mixing/outside_range"] = summary["outside_range"]
            for name, entry in observables.items():
                scalars |= {f"6_averages/{name}": entry["mean"], f"7_errors/{name}": entry["stderr"]}
        for number, well in enumerate(summary.get("wells") or [], start=1):
            name = f"well_{number}"
            while name in (observables or ()):
                name += "_probability"
            scalars |= {f"6_averages/{name}": well["probability"], f"7_errors/{name}": well["stderr"]}
        return scalars

    def _change(self, profile: Profile) -> float | None:
        """The root-mean-square change of F since the last snapshot, where both know it."""
        before, self.previous = self.previous, profile
        if before is None:
            return None
        now = profile.free_energy
        for axis, (old, new) in enumerate(zip(before.axes, profile.axes, strict=True)):
            if not np.array_equal(old, new):
                now = np.apply_along_axis(functools.partial(np.interp, old, new), axis, now)
        change = now - before.free_energy
        return float(np.nanstd(change)) if np.isfinite(change).any() else None

    def _draw(self, snapshot: Snapshot, everything: bool) -> None:
        """The pictures take turns, while the time saved up for them lasts."""
        if not self.cards:
            self.cards = _cards(snapshot.result.profile)
            # Those on the first screen have two turns in three.
            first = [FREE_ENERGY, WELLS]
            self.turns.extend(tag for other in self.cards if other not in first for tag in (*first, other))
        if len(self.wells) == 1:  # their first estimate does not wait for its turn
            self.turns.rotate(-self.turns.index(WELLS))
            self.drawing_time = max(self.drawing_time, 1e-9)
        waiting = set(self.cards) if everything or self.wells else set(self.cards) - {WELLS}
        while waiting and (everything or self.drawing_time > 0):
            tag, started = self.turns[0], time.monotonic()
            self.turns.rotate(-1)
            if tag in waiting:
                waiting.remove(tag)
                title = f"{snapshot.phase}, step {snapshot.step:,}"
                self._picture(snapshot.step, tag, self.cards[tag].draw(snapshot.result, title, self.wells))
                self.drawing_time -= 0 if everything else time.monotonic() - started

    def _picture(self, step: int, tag: str, picture: bytes) -> None:
        from tensorboard.compat.proto.summary_pb2 import Summary

        image = Summary.Image(height=figures.Card.HEIGHT, width=figures.Card.WIDTH, encoded_image_string=picture)
        self._write(step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def _write(self, step: int, **content: Any) -> None:
        if self.failed:
            return
        try:
            self.records.write(self.event(wall_time=time.time(), step=step, **content).SerializeToString())
        except OSError as error:
            self.failed = True
            warn(f"cannot write TensorBoard's events ({error.strerror}). The run goes on without them.")


def _cards(profile: Profile) -> dict[str, figures.Card]:
    """By tag. With three CVs, F over the first two is on the first screen, and the other pairs follow."""
    pairs = panels.pairs_of(profile)
    first = pairs[0] if pairs else None
    cards = {FREE_ENERGY: figures.Card("free_energy", first), WELLS: figures.Card("wells")}
    cards |= {f"2_profile/free_energy_{i + 1}_{j + 1}": figures.Card("free_energy", (i, j)) for i, j in pairs[1:]}
    names = [name for name in (panels.MAPS if pairs else panels.LABELS) if name != "free_energy"]
    cards |= {f"2_profile/{name}": figures.Card(name, first) for name in names}
    return cards | {"3_mixing/cv_traces": figures.Card("traces")}
