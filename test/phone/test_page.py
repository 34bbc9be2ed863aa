"""The phone's page in Chromium, when things go wrong."""

import json
import time
from dataclasses import replace

import numpy as np
import pytest
from helpers import tiny_recording as tiny
from helpers.handset import Wifi
from helpers.waiting import wait_until

from gyroless_ros import Status
from gyroless_ros.core.diagnoses import DISAGREEMENT
from gyroless_ros.simulation import PHONE, looking

DRAW = """Promise.all([import("./overlay.js"), import("./sensors.js")]).then(([overlay, page]) => {
  document.getElementById("welcome").hidden = true;
  const attitude = %s;
  overlay.drawOverlay(document.getElementById("overlay"), attitude, 100, page.screenTurn());
})"""
TAP_COUNTING_WAKE_LOCKS = """window.locks = 0;
navigator.wakeLock.request = async () => void window.locks++;
document.getElementById("start").click();
window.locks"""
# Chromium's fake cameras, as an Android phone whose ultra-wide one opens first.
AS_ANDROID = """{
  const devices = navigator.mediaDevices, list = devices.enumerateDevices.bind(devices);
  const labels = ["camera2 2, facing back", "camera2 1, facing front", "camera2 0, facing back"];
  devices.enumerateDevices = async () => (await list()).filter(({ kind }) => kind == "videoinput")
    .map(({ kind, deviceId }, index) => ({ kind, deviceId, label: labels[index] }));
}"""
CHOOSE_A_BUSY_CAMERA = """{
  const devices = navigator.mediaDevices, open = devices.getUserMedia.bind(devices);
  devices.getUserMedia = async (wish) =>
    wish.video.deviceId ? Promise.reject(new DOMException("busy", "NotReadableError")) : open(wish);
  const choice = document.getElementById("camera");
  choice.selectedIndex = 0;
  choice.dispatchEvent(new Event("change"));
}"""
TRACK = "document.getElementById('video').srcObject.getVideoTracks()[0]"


def test_refusals_are_explained_and_can_be_fixed(bench, chromium):
    browser = chromium()
    browser.be_phone("ios", has_accelerometer=False)
    browser.open(bench.url)
    browser.evaluate("DeviceMotionEvent.requestPermission = async () => 'denied'")
    browser.tap("start")
    browser.wait_for("Motion access was refused")

    browser.call("Emulation.setUserAgentOverride", userAgent="a laptop")
    browser.open(bench.url)
    browser.tap("start")
    browser.wait_for("This device has no accelerometer")  # Chromium has sent one event of nulls
    assert (bench.bridge.device, bench.frames, bench.samples) == (None, [], [])

    browser.be_phone("ios")
    browser.open(bench.url)
    browser.thread.run(browser.accelerate((0, -9.8, 0)))
    browser.allow_camera("denied")
    browser.tap("start")
    browser.wait_for("Camera access was refused")

    browser.allow_camera("granted")
    assert browser.evaluate(TAP_COUNTING_WAKE_LOCKS) == 1  # within the tap, as iOS demands
    wait_until(lambda: bench.frames)
    assert browser.errors == []
    assert "messages refused" not in bench.problems.counts

    browser.tap("calibrate")
    browser.wait_for("Cancel")
    browser.tap("calibrate")
    wait_until(lambda: bench.bridge.waving is None)


def test_a_stalled_link_drops_frames_and_a_turned_screen_keeps_the_picture(
    bench, chromium, cleanup
):
    browser, wifi = chromium(), cleanup(Wifi(bench.port))
    browser.be_phone(angle=90)
    browser.thread.run(browser.accelerate((9.8, 0, 0)))
    browser.open(f"http://127.0.0.1:{wifi.port}{bench.site.path}")
    browser.tap("start")
    wait_until(lambda: bench.frames and bench.samples)

    wifi.is_flowing, stalled_ns = False, time.time_ns()
    time.sleep(1.5)
    browser.wait_for("Connection stalled")
    wifi.is_flowing, freed_ns = True, time.time_ns()
    wait_until(lambda: bench.frames[-1].stamp_ns > freed_ns)
    margin_ns = 300_000_000
    queued = [f for f in bench.frames if stalled_ns + margin_ns < f.stamp_ns < freed_ns - margin_ns]
    assert len(queued) <= 3
    assert np.allclose(bench.samples[-1].acceleration, (9.8, 0, 0))

    def is_lettered_on_top():
        """Chromium's test pattern has a clock in its upper left corner."""
        image = bench.frames[-1].image
        return image[:60, :300].std() > image[-60:, -300:].std()

    assert is_lettered_on_top()
    browser.turn(270)  # the fake camera does not turn with it, so its picture must
    wait_until(lambda: not is_lettered_on_top())
    assert len(bench.starts) == 1
    assert browser.errors == []


def test_the_main_camera_is_preferred_another_can_be_chosen_and_stop_ends_it(bench, chromium):
    browser = chromium()
    browser.be_phone()
    browser.thread.run(browser.accelerate((0, 9.8, 0)))
    browser.open(bench.url)
    browser.evaluate(AS_ANDROID)

    def streams_from(track, lens):
        device = bench.bridge.device
        return device and device.lens == lens and browser.evaluate(f"{TRACK}.label") == track

    browser.tap("start")
    wait_until(lambda: streams_from("fake_device_2", "camera2 0, facing back"))
    assert browser.evaluate("document.getElementById('camera').length") == 2
    browser.evaluate("""{
      const choice = document.getElementById("camera");
      choice.selectedIndex = 1;
      choice.dispatchEvent(new Event("change"));
    }""")
    wait_until(lambda: streams_from("fake_device_0", ""))
    browser.tap("stop")
    browser.wait_for("Stopped")
    wait_until(lambda: bench.bridge.device is None)
    assert browser.evaluate(f"{TRACK}.readyState") == "ended"
    browser.tap("start")
    wait_until(lambda: streams_from("fake_device_0", ""))

    browser.evaluate(CHOOSE_A_BUSY_CAMERA)
    browser.wait_for("“camera2 0, facing back” did not open (busy), so this is “camera2 2,")
    assert browser.evaluate("document.getElementById('camera').value") == "camera2 2, facing back"
    assert browser.errors == []


def test_a_fault_is_shown_in_its_own_words(bench, chromium):
    browser = chromium()
    browser.be_phone()
    browser.thread.run(browser.accelerate((0, 9.8, 0)))
    browser.open(bench.url)
    browser.tap("start")
    wait_until(lambda: bench.frames)
    attitude = replace(tiny.clean_attitudes()[0], status=Status.FAULT, diagnosis=DISAGREEMENT)

    def shown(name):
        now = replace(attitude, stamp_ns=bench.frames[-1].stamp_ns)
        bench.thread.call(bench.bridge.add_attitude, now)
        return browser.evaluate(f"document.getElementById('{name}').textContent")

    wait_until(lambda: shown("advice") == DISAGREEMENT.message)
    wait_until(lambda: "Pitch" in shown("angles"))
    wait_until(lambda: shown("status") == "Something is wrong")
    assert browser.errors == []


def test_the_horizon_is_drawn_where_the_screen_shows_it(bench, chromium):
    browser, camera = chromium(), PHONE.camera
    browser.be_phone()
    browser.open(bench.url)
    for angle in (0, 90, 270):
        browser.turn(angle)
        wait_until(lambda: browser.evaluate("window.orientation") % 360 == angle)  # noqa: B023
        # Rolled 10° to the right and looking 3° down; in the next 100 ms it nods 2° more.
        attitude = {
            "status": "tracking",
            "time": 0,
            "worldFromCamera": looking(0, *np.radians([3, 100 - angle]))[0].tolist(),
            "worldRate": [0, np.radians(20), 0],
            "size": [640, 480],
            "lens": [camera.fx, camera.fy, 319.5, 239.5, 0, 0],
        }
        browser.evaluate(DRAW % json.dumps(attitude))
        is_horizon = np.abs(browser.picture() - np.array([74, 210, 255])).max(axis=2) < 30
        height, width = is_horizon.shape
        lowest = is_horizon[::-1].argmax(axis=0) + 1 - height / 2  # the labels are above it
        slope, rise = np.polyfit(np.arange(width) - width / 2, lowest, 1)
        assert np.degrees(np.arctan(slope)) == pytest.approx(10, abs=0.5)
        pixels = 760 / 640 * camera.fx * np.tan(np.radians(5)) / np.cos(np.radians(10))
        assert rise == pytest.approx(pixels, abs=3)
