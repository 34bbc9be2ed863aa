"""Shows the learnt calibration on /diagnostics, warns of large changes, and saves it on request."""

import itertools
import os
from pathlib import Path

from std_srvs.srv import Trigger

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.learnt import learnt_figures
from gyroless_ros.core.notices import DepartureNotices
from gyroless_ros.core.values import Attitude, Calibration, Correction, Mounting
from gyroless_ros.io.calibration.learnt_file import save_learnt
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.channels import LENS, Lens
from gyroless_ros.nodes.runtime.settings import LearningSettings
from gyroless_ros.nodes.runtime.wire import Packet

SAVE_SERVICE = "gyroless/save_calibration"


def home_folder() -> Path:
    """Where the nodes keep files from one launch to the next."""
    return Path(os.environ.get("ROS_HOME") or "~/.ros").expanduser() / "gyroless"


class LearntCalibration:
    def __init__(self, node: BaseNode) -> None:
        named = node.declare(LearningSettings).learnt_file
        self._path = Path(named).expanduser() if named else home_folder() / "learnt.yaml"
        self._problems = node.problems
        self._lens: Lens | None = None
        self._learnt: tuple[Calibration, Correction | None] | None = None
        self._notices: DepartureNotices | None = None
        node.listen(LENS, self._receive_lens)
        node.create_service(Trigger, SAVE_SERVICE, self._serve_save)

    def forget(self) -> None:
        self._learnt = self._notices = None

    def follow(self, attitude: Attitude, mounting: Mounting) -> None:
        if self._lens is not None:
            given = Calibration(self._lens.camera, mounting, self._lens.readout_time)
            self._learnt = given, attitude.correction
            self._notices = self._notices or DepartureNotices(given, self._problems)
            self._notices.step(attitude)

    def figures(self) -> dict[str, str]:
        return learnt_figures(*self._learnt) if self._learnt else {}

    def _receive_lens(self, packet: Packet[Lens]) -> None:
        self._lens = packet.value
        self.forget()

    def _serve_save(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        first = self._path
        others = (first.with_name(f"{first.stem}-{n}{first.suffix}") for n in itertools.count(2))
        try:
            path = next(one for one in itertools.chain([first], others) if not os.path.lexists(one))
            if self._learnt is None:
                raise GyrolessError("there is no attitude yet; see what the nodes report")
            save_learnt(path, *self._learnt)
            response.success, response.message = True, f"saved {path.resolve()}"
        # A path with no file name raises ValueError.
        except (GyrolessError, ValueError) as error:
            response.success, response.message = False, str(error)
        return response
