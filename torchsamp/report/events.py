"""A file of TensorBoard's events. They are written at once, so that a full disk shows and a kill loses none."""

import collections
import contextlib
import math
import re
import time
from pathlib import Path
from typing import Any

from torchsamp.errors import warn
from torchsamp.report import cards

_PICTURE = re.compile(rb'(\d_[a-z_]+/\w+)".{2,3}\x08', re.DOTALL)  # a tag, and the start of the image that follows it


class Events(contextlib.AbstractContextManager[Any]):
    """Args:
        step: from which on this file takes the place of earlier ones, so that no curve doubles back.

    Attributes:
        pictures: how many each card has had, in those too.
    """

    def __init__(self, folder: Path, step: int) -> None:
        from tensorboard.compat.proto import event_pb2
        from tensorboard.summary.writer.record_writer import RecordWriter
        from torch.utils.tensorboard import summary

        self.summary, self._event, self._failed = summary, event_pb2.Event, False
        earlier = (_PICTURE.findall(file.read_bytes()) for file in folder.glob("events.*.torchsamp"))
        self.pictures = collections.Counter(tag.decode() for tags in earlier for tag in tags)
        # TensorBoard reads the files in the order of their names.
        self.file = open(folder / f"events.out.tfevents.{time.time():.6f}.torchsamp", "xb", buffering=0)  # noqa: SIM115
        self._records = RecordWriter(self.file)
        self.write(0, file_version="brain.Event:2")
        self.write(step, session_log=event_pb2.SessionLog(status=event_pb2.SessionLog.START))

    def __exit__(self, *_: object) -> None:
        self.file.close()

    def scalar(self, step: int, tag: str, value: float | None) -> None:
        if value is not None and math.isfinite(value):
            self.write(step, summary=self.summary.scalar(tag, float(value)))

    def picture(self, step: int, tag: str, picture: bytes) -> None:
        from tensorboard.compat.proto.summary_pb2 import Summary

        image = Summary.Image(height=cards.HEIGHT, width=cards.WIDTH, encoded_image_string=picture)
        self.write(step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))
        self.pictures[tag] += 1

    def write(self, step: int, **content: Any) -> None:
        if self._failed:
            return
        try:
            self._records.write(self._event(wall_time=time.time(), step=step, **content).SerializeToString())
        except OSError as error:
            self._failed = True
            warn(f"cannot write TensorBoard's events ({error.strerror}). The run goes on without them.")
