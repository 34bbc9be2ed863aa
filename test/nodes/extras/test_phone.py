"""A rendered phone through the bridge and the five nodes, over real DDS."""

import asyncio
import os
import re
import signal
import threading
import time

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from helpers.handset import Clip, Hand, Wifi, play
from helpers.phone_launch import PhoneLaunch
from helpers.rig import watch
from helpers.waiting import wait_until
from sensor_msgs.msg import CameraInfo
from yarl import URL

from gyroless_ros import open_recording, save_calibration
from gyroless_ros.core.geometry.rotations import angle_of
from gyroless_ros.methods import track
from gyroless_ros.nodes.runtime.health import SILENT_AFTER

KEEP_ANGLES = """window.kept = [];
JSON.parse = ((parse) => (text) => {
  const message = parse(text);
  if (message.angles) kept.push(message.angles.map((angle) => angle.toFixed(1)).join());
  return message;
})(JSON.parse)"""


def test_browsers_are_tracked_in_either_orientation_and_across_a_drop(ros, chromium, cleanup):
    calibration = Clip().calibration
    save_calibration(ros.folder / "known.yaml", calibration)
    launch = PhoneLaunch(ros, calibration=ros.folder / "known.yaml", web=True)
    infos = ros.collect(CameraInfo, "camera/camera_info")
    packets, wifi = watch(ros), cleanup(Wifi(URL(launch.url).port))

    time.sleep(SILENT_AFTER + 1.5)  # after which a silent input would be a fault
    for node in ("phone", "feature_tracker", "motion_detector", "local_mapper", "ekf"):
        wait_until(lambda: ros.says(f"/{node}", "ok"))  # noqa: B023
    assert not re.search("WARN|ERROR", launch.child.output)

    def track_more(count):
        goal = len(launch.attitudes) + count
        wait_until(lambda: len(launch.attitudes) >= goal)

    def reset(browser):
        states = packets["ekf"]
        epoch = wait_until(lambda: states)[-1].epoch
        browser.tap("reset")
        return wait_until(lambda: next((s.stamp_ns for s in list(states) if s.epoch > epoch), None))

    for platform, angle in (("android", 0), ("ios", 270)):
        clip = Clip(angle, period=6)
        browser = chromium(clip.write_video(ros.folder / f"{platform}.y4m"))
        browser.be_phone(platform, angle)
        launch.hand = Hand(browser, clip, platform)
        browser.open(str(URL(launch.url).with_port(wifi.port)))
        if platform == "ios":
            browser.refuse_websockets()
        browser.tap("start")
        browser.wait_for("Tracking")
        browser.wait_for("fps · calibrated")
        # The hand learns from the frames where the video is, and gave wrong samples until then.
        reset_ns = reset(browser)
        track_more(clip.period * clip.rate // 2)
        wifi.cut()
        track_more(clip.period * clip.rate // 2)
        assert launch.score(clip, reset_ns - 1).total < 3
        assert browser.errors == []
        if platform == "android":
            browser.close()
    assert launch.child.output.count("an Android phone connected") >= 2
    assert np.array_equal(infos[-1].k, calibration.camera.matrix.ravel())

    viewer = chromium()
    viewer.open(launch.printed(r"live view is at (\S+)\n"))
    for text in ("Attitude of the view", "/feature_tracker", "phone: an iPhone or iPad"):
        viewer.wait_for(text)
    wait_until(lambda: viewer.evaluate("document.getElementById('picture').naturalWidth") == 320)
    browser.tap("zero")
    for page in (browser, viewer):
        page.evaluate(KEEP_ANGLES)
    wait_until(
        lambda: len({*browser.evaluate("kept")} & {*viewer.evaluate("kept")}) > 5, period=0.3
    )
    assert "roll (deg)" not in viewer.evaluate("document.body.innerText")
    markup = DiagnosticStatus(name="/other", hardware_id="gyroless", message="<b>text</b>")
    reports = ros.probe.create_publisher(DiagnosticArray, "/diagnostics", 1)
    ros.probe.create_timer(0.5, lambda: reports.publish(DiagnosticArray(status=[markup])))
    viewer.wait_for("<b>text</b>")
    assert viewer.errors == []


def test_a_recording_replays_to_the_same_result_after_a_hangup_and_is_never_overwritten(ros):
    clip = Clip(rate=15, period=4, vigour=0.6)
    launch = PhoneLaunch(ros, https=False, composed=True, record=ros.folder / "recording")
    commands = [(40, "zero"), (25, "reset"), (10, "zero")]  # only a reset begins another take

    def starve(pid):
        """As a busy machine does. It must not make a node give up on an input."""
        for count in range(1, 40):
            wait_until(lambda: len(launch.attitudes) >= count)  # noqa: B023
            os.kill(pid, signal.SIGSTOP)
            time.sleep(0.35)
            os.kill(pid, signal.SIGCONT)

    threading.Thread(target=starve, args=[launch.child.pids["composed"]], daemon=True).start()

    async def command(socket):
        if commands and len(launch.attitudes) >= commands[-1][0]:
            await socket.send_json({"type": commands.pop()[1]})
        return len(launch.attitudes) >= 60

    asyncio.run(play(launch.url, clip, clip.jpegs(), command))
    launch.child.signal(signal.SIGHUP)
    wait_until(lambda: launch.child.output.count("to use it: gyroless run") == 2)
    assert "Ctrl-C ends the recording" in launch.child.output
    compared = 0
    for take in ("recording", "recording/take2"):
        for attitude in track(open_recording(ros.folder / take)):
            if live := launch.attitudes.get(attitude.stamp_ns):
                assert angle_of(live[1].T @ attitude.world_from_imu) < 1e-6
                compared += 1
    assert compared == len(launch.attitudes) >= 60
    assert "Traceback" not in launch.child.output

    arguments = {"https": False, "port": 0, "composed": True, "record": "recording"}
    again = ros.launch("phone.launch.xml", **arguments)
    assert again.wait() == 1
    assert "recording is not empty, and is never overwritten" in again.output
