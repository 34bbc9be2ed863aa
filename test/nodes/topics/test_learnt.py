"""The learnt calibration of a live graph, whose intrinsics come from `CameraInfo`."""

from helpers.rig import Rig
from std_srvs.srv import Trigger

from gyroless_ros import load_calibration, save_calibration
from gyroless_ros.io.calibration import PartialCalibration
from gyroless_ros.nodes.topics import messages


def test_it_is_shown_and_saved_beside_what_is_there(ros):
    rig, mine = Rig(ros), ros.folder / "mine.yaml"
    save_calibration(mine, PartialCalibration(mounting=rig.calibration.mounting))
    rig.info = messages.camera_info(0, messages.CAMERA_FRAME, rig.calibration.camera)
    before = mine.read_bytes()
    ros.node("feature_tracker", calibration=mine)
    ros.node("estimator", calibration=mine, learnt_file=mine)
    refusal = ros.call(Trigger, "gyroless/save_calibration")
    assert not refusal.success and "no attitude yet" in refusal.message

    rig.play_until(lambda: "±" in (ros.figure("/ekf", "time offset (ms)") or ""))
    answer = rig.play_until(
        lambda: (one := ros.call(Trigger, "gyroless/save_calibration")).success and one
    )
    assert answer.message == f"saved {ros.folder / 'mine-2.yaml'}"
    assert load_calibration(ros.folder / "mine-2.yaml").camera.width == rig.calibration.camera.width
    assert mine.read_bytes() == before
