import pytest

STUCK = """
import ctypes, sys
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.nodes.runtime import process
from gyroless_ros.nodes.runtime.base import BaseNode

class Stuck(BaseNode):
    def __init__(self, process):
        super().__init__("stuck", process)
        process.stop(GyrolessError("it failed") if sys.argv[1] == "1" else None)

    def close(self):
        print("the work is saved", flush=True)

    def destroy_node(self):
        super().destroy_node()
        ctypes.PyDLL(None).sleep(600)  # with the interpreter's lock held, as rclpy does

process._SHUTDOWN_S = 1
sys.exit(process.run(Stuck))
"""


@pytest.mark.parametrize("status", [0, 1])
def test_a_process_that_deadlocks_in_shutdown_ends_with_its_own_status(ros, status):
    stuck = ros.python(STUCK, status)
    assert stuck.wait() == status
    assert "the work is saved" in stuck.output
    assert "in destroy_node" in stuck.output
