"""Writes the attitude as a TUM file and, after a replay with ground truth, scores it."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.values import Attitude
from gyroless_ros.io.recording import open_recording
from gyroless_ros.io.trajectory import AttitudeWriter, BodyFrame, Trajectory
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.channels import ATTITUDE, LOCALISED_ATTITUDE, RECORDED, ReplayEnd
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.settings import MapSettings, ReplaySettings
from gyroless_ros.nodes.runtime.wire import Packet


class RecorderNode(BaseNode):
    def __init__(self, process: Process) -> None:
        super().__init__("recorder", process)
        settings = self.declare(ReplaySettings)
        self._output = Path(settings.output).expanduser().absolute()
        self._truth = _ground_truth(settings)
        natural = (self._truth.frame if self._truth else None) or "imu"
        chosen = natural if settings.frame == "auto" else settings.frame
        self._frame: BodyFrame = "camera" if chosen == "camera" else "imu"
        self._can_score = self._frame == natural
        self._writer: AttitudeWriter | None = None
        self._count = 0
        self._end: Packet[ReplayEnd] | None = None
        self._confirm = self.sender(RECORDED)
        self._mapping = self.declare(MapSettings)
        self._has_fix = not self._mapping.saved_map
        # The player waits for this node. Listening to the mapper makes the player wait for that
        # too.
        self.listen(LOCALISED_ATTITUDE if self._mapping.is_wanted else ATTITUDE, self._receive)

    def end_replay(self, packet: Packet[ReplayEnd]) -> None:
        self._end = packet
        super().end_replay(packet)

    def figures(self) -> dict[str, object]:
        return {"attitudes": self._count}

    def close(self) -> None:
        if self._end and self._end.value.succeeded and not self._has_fix:
            message = (
                f"no place of {self._mapping.saved_map} was recognised, so nothing was written"
            )
            self.process.stop(GyrolessError(message))
        if self._writer is None:
            return
        if self.process.error or (self._end and not self._end.value.succeeded):
            self._writer.discard()
        elif self.replay and self._end is None:
            self._writer.__exit__(KeyboardInterrupt, KeyboardInterrupt(), None)
        else:
            self._writer.close()
            print(f"wrote {self._count} {self._frame} attitudes to {self._output}", flush=True)
            if self._truth is not None and self._can_score:
                from gyroless_ros.evaluation.report import report

                plot = self._output.parent / f"{self._output.stem}.png"
                report(self._output, self._truth, plot, frame=self._frame)

    def _receive(self, packet: Packet[Attitude]) -> None:
        attitude, found = packet.value, packet.value.localisation
        self._has_fix |= bool(found and found.is_localised)
        if not self._mapping.writes_in_map:
            self._write(attitude)
        elif self._has_fix:
            if attitude.position is None:  # the odometry has not left its origin yet
                attitude = replace(attitude, position=np.zeros(3))
            self._write(attitude.in_map() or attitude)
        if not self.process.error:
            self._confirm(Packet(packet.stamp_ns, "", None))

    def _write(self, attitude: Attitude) -> None:
        try:
            if self._writer is None and self._output.is_dir():
                raise GyrolessError(f"{self._output} is a folder; give output:= a file's name")
            self._writer = self._writer or AttitudeWriter(self._output, self._frame)
            self._writer.write(attitude)
        except GyrolessError as error:
            self.process.stop(error)
        except OSError as error:
            remedy = "choose another output"
            self.process.stop(GyrolessError(f"cannot write {self._output}: {error}; {remedy}"))
        else:
            self._count += 1


def _ground_truth(settings: ReplaySettings) -> Trajectory | None:
    with suppress(GyrolessError):  # the player reports what is wrong with a recording
        if settings.recording:
            topics = settings.camera_topic or None, settings.imu_topic or None
            wheels: dict[str, Any] = {
                "wheel_topic": settings.wheel_topic or None,
                "wheels": settings.wheels,
            }
            return open_recording(settings.recording, None, *topics, **wheels).ground_truth()
    return None


def main() -> int:
    return run(RecorderNode)
