"""A wrong argument of a public entry raises `GyrolessError`, which says what was wanted."""

import inspect
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import tiny_recording as tiny

import gyroless_ros as g
from gyroless_ros import calibrate, simulation
from gyroless_ros.calibrate.with_gyro import Imu, Noise, initialise
from gyroless_ros.core.values import Correction
from gyroless_ros.evaluation.metrics import as_trajectory, score
from gyroless_ros.evaluation.report import report
from gyroless_ros.inertial.iron import load_iron
from gyroless_ros.inertial.marg import MargFilter
from gyroless_ros.methods import follow
from gyroless_ros.quadrotor.estimator import QuadrotorEstimator
from gyroless_ros.quadrotor.simulation import Lissajous

DEVICE, EYE, ZERO = tiny.CALIBRATION, np.eye(3), np.zeros(3)
ROOM = simulation.Simulation(simulation.SCENES["room"])
FRAME = g.Frame(1, np.zeros((192, 256), np.uint8))
SAMPLE = g.ImuSample(1, (0, 0, 9.8), (0, 0, 0))
PIPELINE, STREAM = g.Pipeline(DEVICE, mapping=True), g.Stream(DEVICE, mapping=True)
CALIBRATOR = calibrate.Calibrator()
TRUTH = simulation.Simulation(replace(ROOM.scene, duration=0.1)).ground_truth()
ENTRIES = [
    (g.open_recording, "nowhere"),
    (g.track, ROOM),
    (follow, ROOM, PIPELINE),
    (g.Pipeline, DEVICE),
    (PIPELINE.step, FRAME, []),
    (PIPELINE.step_many, []),
    (PIPELINE.hint, (0, 0), 0),
    (g.Stream, DEVICE),
    *((method, None) for method in (STREAM.add_frame, STREAM.add_sample, STREAM.add_wheels)),
    *((method, 0) for method in (STREAM.pose_at, STREAM.wait)),
    (STREAM.hint, (0, 0), 0),
    *((function, "nowhere") for function in (g.load_calibration, g.load_map, load_iron)),
    (g.save_calibration, "nowhere/device.yaml", DEVICE),
    (g.save_map, PIPELINE.current_map(), "nowhere/empty.map"),
    (g.learnt_calibration, DEVICE, Correction(np.zeros(20), np.zeros(20))),
    (g.Parameters,),
    (g.Calibration, DEVICE.camera, DEVICE.mounting),
    (g.Camera, 64, 48, 50, 50, 32, 24),
    (g.Mounting, EYE),
    (g.BasePose, EYE, ZERO),
    (g.AccelerometerIntrinsics,),
    (g.AccelerometerIntrinsics().corrected, ZERO),
    (calibrate.calibrate, ROOM),
    (calibrate.Calibrator,),
    *((method, None) for method in (CALIBRATOR.add_frame, CALIBRATOR.add_sample)),
    (calibrate.solve, CALIBRATOR.evidence()),
    (initialise, ZERO, np.zeros((3, 5, 2)), Imu(ZERO, EYE), DEVICE.camera, Noise(1, 1, 1)),
    (as_trajectory, []),
    (score, TRUTH, TRUTH),
    (report, "nowhere.tum", TRUTH),
    *((kind,) for kind in (simulation.Scene, simulation.Effects, simulation.ImuErrors)),
    *((kind,) for kind in (simulation.WheelErrors, MargFilter, QuadrotorEstimator, Lissajous)),
    (simulation.Simulation, ROOM.scene),
    (simulation.flight, "nowhere"),
    (simulation.looking, 0),
    (simulation.resized, ROOM.scene, 64),
    (ROOM.image, 0),
    (MargFilter().step, SAMPLE),
    (QuadrotorEstimator().step, SAMPLE),
    (Lissajous().truth, ZERO),
]


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry[0].__qualname__)
def test_every_argument_is_checked(entry, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function, *sound = entry
    signature = inspect.signature(function)
    for name in signature.parameters:
        for wrong in (object(), np.full((2, 5, 2), "x")):
            with pytest.raises(g.GyrolessError, match=r"must be|not supported|the mask|; use"):
                function(**signature.bind(*sound).arguments | {name: wrong})


def pipeline_with(**changes):
    return g.Pipeline(replace(DEVICE, mounting=replace(DEVICE.mounting, **changes)))


MISTAKES = {
    "be a Calibration, not 'phone'; for a typical phone": lambda: g.Pipeline("phone"),
    "not 'device.yaml'; give load_calibration": lambda: g.Stream("device.yaml"),
    "give open_recording": lambda: g.track("my_recording"),
    "to name a method, use track": lambda: follow(ROOM, "full"),
    "give Parameters": lambda: g.track(ROOM, "mahony", {"max_features": 99}),
    "True or False, not 'false'": lambda: g.Pipeline(DEVICE, compass="false"),
    "cv2.imread": lambda: g.Pipeline(DEVICE, mask="mask.png"),
    "give load_map": lambda: g.Pipeline(DEVICE, saved_map="home.map"),
    "is not a rotation": lambda: pipeline_with(camera_from_imu=0 * EYE),
    "imu_in_camera has NaN": lambda: pipeline_with(imu_in_camera=ZERO + np.nan),
    r"3x3 numbers, not an array of shape \(4, 4\)": lambda: g.Mounting(np.eye(4)),
    "the path, must be text or a Path": lambda: g.save_calibration(DEVICE, "device.yaml"),
    "be a Correction, not None": lambda: g.learnt_calibration(DEVICE, None),
    r"give Frame\(stamp_ns, image\)": lambda: PIPELINE.step(FRAME.image, []),
    "a list of ImuSample and WheelSample, not an ImuSample": lambda: PIPELINE.step(FRAME, SAMPLE),
    "acceleration must be 3 numbers": lambda: PIPELINE.step(FRAME, [g.ImuSample(1, (0, 9.8))]),
    "yaw_rate must be a number": lambda: STREAM.add_sample(g.WheelSample(1, 0.0, None)),
    "be a WheelSample, not an ImuSample": lambda: STREAM.add_wheels(SAMPLE),
    r"not 1.25; give round\(seconds": lambda: STREAM.pose_at(1.25),
    "type float64 is not supported": lambda: STREAM.add_frame(g.Frame(1, 1.0 * FRAME.image)),
    "another shape": lambda: STREAM.add_frame(g.Frame(1, FRAME.image.T)),
    "from 0 to 10, not 500": lambda: g.Stream(DEVICE, max_delay=500),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_likely_mistake_gets_its_remedy(message):
    with pytest.raises(g.GyrolessError, match=message) as raised:
        MISTAKES[message]()
    assert "\n" not in str(raised.value)


def test_look_alikes_of_the_right_types_still_work():
    mounting = g.Mounting(tiny.CAMERA_FROM_IMU.astype(int), [0.01, 0.02, -0.03], np.float32(0))
    device = SimpleNamespace(camera=tiny.CAMERA, mounting=mounting, readout_time=0)
    pipeline = g.Pipeline(device, "full", {}, 0, mapping=None)
    frame = SimpleNamespace(stamp_ns=np.int64(tiny.START_NS), image=tiny.frames()[0].image)
    samples = (g.ImuSample(one.stamp_ns, np.array(one.acceleration)) for one in tiny.samples()[:22])
    expected = g.Pipeline(DEVICE).step(tiny.frames()[0], tiny.samples()[:22])
    assert tiny.worst_degrees([pipeline.step(frame, samples)], [expected]) == 0
