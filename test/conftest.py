import os
import sys
from contextlib import ExitStack, closing
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],  # it goes by the clock, as the deadline does
)
settings.load_profile("seeded")

TESTS = Path(__file__).resolve().parent
SHARED = TESTS.parents[1] / "shared"
HAS_ROS = find_spec("rclpy") is not None and "AMENT_PREFIX_PATH" in os.environ

# No test may reach a robot on the same network; scripts/isolate makes doubly sure.
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ.pop("ROS_STATIC_PEERS", None)
os.environ.pop("ROS_DISCOVERY_SERVER", None)
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"

# Humble's pytest lacks the setting `pythonpath`.
sys.path.insert(0, str(TESTS))

# Without ROS, leave out the tests that import it. In CI they are collected, and so fail.
collect_ignore = [] if HAS_ROS or os.environ.get("CI") == "true" else ["nodes"]
HAS_ROSBAGS = find_spec("rosbags") is not None


class SkipOnImportOfRosbags:
    """An import hook that skips the test, the fixture or the test file that imports rosbags."""

    def find_spec(self, name, path, target=None):
        if name == "rosbags":
            pytest.skip("needs rosbags", allow_module_level=True)


# rosdep cannot install rosbags, so `colcon test` on a robot skips what needs it. In CI that fails.
if not HAS_ROSBAGS and os.environ.get("CI") != "true":
    sys.meta_path.append(SkipOnImportOfRosbags())


def pytest_collection_modifyitems(items):
    for item in items:
        if {"ros", "chromium", "shared"} & set(item.fixturenames):
            item.add_marker("integration")


def pytest_report_header():
    lacking = [name for name, has in (("ROS 2", HAS_ROS), ("rosbags", HAS_ROSBAGS)) if not has]
    return [f"no {name} here, so its tests are left out; scripts/test has it" for name in lacking]


@pytest.fixture(scope="session")
def require():
    """Skips a test for what this machine lacks, except in CI, where that is a failure."""

    def check(is_present, what):
        if not is_present:
            (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")

    return check


@pytest.fixture
def ros(tmp_path, require):
    """A `dds.Ros`: a DDS domain in which to launch nodes and watch them."""
    require(HAS_ROS, "ROS 2 and the built package; run it through scripts/test")
    from helpers.dds import Ros

    domain = Ros(tmp_path, announce_often=True)
    yield domain
    domain.close()


@pytest.fixture(scope="session")
def quick_compiler(tmp_path_factory):
    """Variables for a build that does not optimise, and compiles the same source once in a run."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent  # that of all workers
    wrapper = str(TESTS / "helpers" / "quick-c++")
    return {"CC": wrapper, "CXX": wrapper, "QUICK_COMPILER_CACHE": str(folder)}


@pytest.fixture
def cleanup():
    """Closes, at the end of the test, whatever it is given."""
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


@pytest.fixture
def chromium(tmp_path, require, cleanup):
    """Starts a browser, with a Y4M file for its camera if one is given."""
    from helpers.chromium import NEEDS, Chromium, can_run

    require(can_run(), NEEDS)
    profiles = (tmp_path / f"profile{number}" for number in range(9))
    return lambda video=None: cleanup(Chromium(next(profiles), video))


@pytest.fixture(scope="session")
def shared():
    """Gives the path of a file under ../shared, or skips the test where that file is absent."""

    def find(relative):
        if not (SHARED / relative).exists():
            pytest.skip(f"needs ../shared/{relative}, which is not part of the repository")
        return SHARED / relative

    return find
