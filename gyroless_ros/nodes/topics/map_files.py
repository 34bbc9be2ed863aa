"""Loads a saved map at the start, and offers the service that saves the current one."""

from collections.abc import Callable
from pathlib import Path

from std_srvs.srv import Trigger

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.mapping.places import Map
from gyroless_ros.core.presets import Preset
from gyroless_ros.io.map_file import check_map_target, load_map, save_map
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.settings import MapSettings, OdometrySettings, OutputSettings

SAVE_SERVICE = "gyroless/save_map"


def open_map(settings: MapSettings, preset: Preset) -> Map | None:
    """Loads the saved map, if one is named. Also checks now that `save_map` can be written."""
    preset.check_can_map()
    saved = load_map(named_path(settings.saved_map)) if settings.saved_map else None
    if settings.save_map:
        check_map_target(named_path(settings.save_map))
    return saved


def check_frames(settings: MapSettings, frames: OutputSettings, odometry: OdometrySettings) -> None:
    name, fixed = settings.map_frame.lstrip("/"), frames.fixed_frame.lstrip("/")
    if name in ("", fixed, frames.base_frame.lstrip("/")):
        raise GyrolessError(
            f"map_frame is '{name}'; give it a name that differs from fixed_frame and base_frame"
        )
    if settings.publish_map_tf and frames.publish_tf:
        if frames.reverse_tf:
            raise GyrolessError(
                f"publish_map_tf would give '{fixed}' a second parent; set reverse_tf to false"
            )
        if not odometry.publish_translation:
            raise GyrolessError(
                "publish_map_tf needs the odometry's position on TF; set publish_translation to "
                "true, or publish_tf to false where another node publishes the odometry"
            )


class MapSaver:
    """Saves the map to the path that the parameter `save_map` has at the time of saving."""

    def __init__(self, node: BaseNode, current_map: Callable[[], Map]) -> None:
        """`current_map` raises an error if there is nothing to save."""
        self._node, self._current_map = node, current_map
        node.create_service(Trigger, SAVE_SERVICE, self._serve)

    @property
    def has_target(self) -> bool:
        return self._node.get_parameter("save_map").value not in ("", None)

    def save(self) -> str:
        """Saves the map, and returns a message that says what was written."""
        name = self._node.get_parameter("save_map").value
        if not self.has_target or not isinstance(name, str):
            raise GyrolessError(
                "there is no file to save to; set the parameter save_map of global_mapper to a path"
            )
        current, path = self._current_map(), named_path(name).absolute()
        save_map(current, path)
        return f"saved a map of {len(current)} places as {path}"

    def _serve(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        try:
            response.success, response.message = True, self.save()
        except (GyrolessError, OSError, ValueError) as error:
            response.success, response.message = False, str(error)
        return response


def named_path(name: str) -> Path:
    try:
        return Path(name).expanduser()
    except RuntimeError:
        raise GyrolessError(f"{name} has an unknown home folder; give the full path") from None
