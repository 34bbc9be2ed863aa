"""`compass:=true` over real DDS."""

import os
import signal
from dataclasses import replace

import numpy as np
from helpers.rig import Rig

from gyroless_ros import open_recording, track
from gyroless_ros.core.geometry.rotations import angle_of
from gyroless_ros.io.trajectory import read_trajectory
from gyroless_ros.simulation import SCENES, Simulation, resized


def test_a_replay_gives_the_offline_result(ros):
    folder = ros.folder / "room"
    Simulation(resized(replace(SCENES["room"], duration=3, frame_rate=10), 376)).write(folder)
    launch = ros.launch("euroc.launch.xml", recording=folder, compass=True, composed=True, rate=0)
    assert launch.wait() == 0
    graph = read_trajectory(ros.folder / "attitude.tum").rotations

    def degrees_from_offline(compass):
        pairs = zip(graph, track(open_recording(folder), compass=compass), strict=True)
        return np.degrees(max(angle_of(ours.T @ one.world_from_imu) for ours, one in pairs))

    assert degrees_from_offline(True) < 0.001
    assert degrees_from_offline(False) > 0.01


def test_live_readings_reach_the_filter_which_never_waits_for_them(ros):
    rig = Rig(ros)
    settings = {"calibration": rig.calibration_file, "compass": True, "composed": True}
    launch = ros.launch("attitude.launch.xml", **settings)
    rig.play_until(lambda: ros.figure("/ekf", "compass wings") == "1")
    rig.play_until(lambda: int(ros.figure("/vanishing_compass", "readings") or 0) >= 5)

    def goes_on_without_it():
        """Stopped while it holds a lock of DDS's shared memory, it stalls the camera too."""
        os.kill(launch.pids["vanishing_compass"], signal.SIGSTOP)
        first = len(rig.attitudes)
        for _ in range(60):  # long enough for a wait to time out, and be reported
            rig.step()
        count = len(rig.attitudes) - first
        os.kill(launch.pids["vanishing_compass"], signal.SIGCONT)
        return count >= 30

    rig.play_until(goes_on_without_it)
    assert "scene_axes" not in launch.output
    assert not ros.says("/ekf", "scene_axes")
