"""calibrate.launch.xml on live topics."""

import time
from dataclasses import replace

import numpy as np
from helpers.waiting import wait_until
from sensor_msgs.msg import Image, Imu

from gyroless_ros.core.geometry.rotations import angle_of
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.io.calibration import load_calibration
from gyroless_ros.nodes.topics import messages
from gyroless_ros.simulation import SCENES, Simulation, paths, resized


def test_it_names_the_missing_motion_then_saves_and_ends_with_no_camera_info(ros):
    scene = replace(SCENES["wave"], duration=18, frame_rate=10, imu_rate=100)
    scene = resized(replace(scene, path=lambda times: paths.wave(times - 8)), 320)
    output = ros.folder / "found.yaml"
    launch = ros.launch("calibrate.launch.xml", output=output, image="/eye", imu="/ear")
    camera = ros.probe.create_publisher(Image, "/eye", 10)
    accelerometer = ros.probe.create_publisher(Imu, "/ear", 2000)
    simulation = Simulation(scene)
    stream = list(paired(simulation.frames(), simulation.imu_samples()))
    wait_until(lambda: camera.get_subscription_count() and accelerometer.get_subscription_count())

    def play(part):
        for frame, samples in part:
            for sample in samples:
                accelerometer.publish(messages.sample_message(sample, messages.IMU_FRAME))
            camera.publish(messages.image_message(frame.stamp_ns, "eye", frame.image))
            time.sleep(0.04)

    play(stream[:90])
    wait_until(lambda: ros.says("/calibrator", "not yet: gravity never changed direction"))
    assert "tilt the camera up and down" in launch.output and not output.exists()
    play(stream[90:])
    assert launch.wait() == 0
    found, true = load_calibration(output), scene.calibration
    turn = found.mounting.camera_from_imu @ true.mounting.camera_from_imu.T
    assert np.degrees(angle_of(turn)) < 3
    assert abs(found.camera.focal / true.camera.focal - 1) < 0.04
    assert output.with_suffix(".png").exists()
