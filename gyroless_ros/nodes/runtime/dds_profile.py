"""The Fast DDS settings that the nodes load, unless the user has given others."""

import atexit
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

from ament_index_python.packages import get_package_share_directory

_USERS_SETTINGS = {
    "FASTDDS_BUILTIN_TRANSPORTS",
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "FASTRTPS_DEFAULT_PROFILES_FILE",
}
_FIRST_RMW_ON_FAST_DDS_3 = (9, 3)

PROMPT_HEARTBEAT, LOCAL_HEARTBEAT = 0.04, 0.25
"""Seconds between a publisher's heartbeats, by which a subscriber notices a lost message.

Each heartbeat wakes threads on both sides. So only the processes that send frames to another
machine use the prompt one. Shared memory loses nothing.
"""

# A lost message delays all later ones until the next heartbeat, which by default takes 3 s. Fast
# DDS 2 and 3 spell this setting differently, and each rejects a file that has the other spelling.
_PROMPT_REPAIR = """\
  <data_writer profile_name="prompt_repair" is_default_profile="true">
    <times><{period}><sec>0</sec><nanosec>{ns}</nanosec></{period}></times>
    <historyMemoryPolicy>PREALLOCATED_WITH_REALLOC</historyMemoryPolicy>
  </data_writer>
</profiles>"""


def use_own_dds_profile(heartbeat: float) -> None:
    if _USERS_SETTINGS.isdisjoint(os.environ):
        with suppress(LookupError, OSError):  # no Fast DDS, or not installed as a ROS package
            os.environ.update(dds_environment(heartbeat))


@cache
def dds_environment(heartbeat: float = PROMPT_HEARTBEAT) -> dict[str, str]:
    """The environment variable that names our profile. The file is deleted at exit."""
    is_third = _rmw_version() >= _FIRST_RMW_ON_FAST_DDS_3
    period = "heartbeat_period" if is_third else "heartbeatPeriod"
    writer = _PROMPT_REPAIR.format(period=period, ns=round(1e9 * heartbeat))
    handle, path = tempfile.mkstemp(prefix="gyroless_fastdds_", suffix=".xml")
    atexit.register(Path(path).unlink, missing_ok=True)
    with os.fdopen(handle, "w") as file:
        file.write(dds_profile().read_text().replace("</profiles>", writer))
    return {f"{'FASTDDS' if is_third else 'FASTRTPS'}_DEFAULT_PROFILES_FILE": path}


def dds_profile() -> Path:
    """The profile whose transports suit the discovery range that the environment sets."""
    is_local = os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"
    is_local |= os.environ.get("ROS_LOCALHOST_ONLY") == "1"
    name = "fastdds_localhost.xml" if is_local else "fastdds.xml"
    return Path(get_package_share_directory("gyroless_ros")) / "config" / name


def _rmw_version() -> tuple[int, ...]:
    manifest = Path(get_package_share_directory("rmw_fastrtps_cpp")) / "package.xml"
    return tuple(map(int, ElementTree.parse(manifest).findtext("version", "0").split(".")))
