"""Against a server of our own that answers as the app does."""

import asyncio
import base64
import time
from contextlib import suppress

import numpy as np
import pytest
from aiohttp import web
from helpers.handset import Wifi, jpeg_of
from helpers.waiting import wait_until

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.phone.ip_webcam import IpWebcam

BOUNDARY = "Ba4oTvQMY8ew04N8dcnM"


class App:
    """Its clock is an hour ahead, and it samples every 20 ms."""

    def __init__(self, thread):
        self.settings, self.has_sensors, self.login = {"orientation": "portrait"}, True, None
        self._thread = thread
        self.port = thread.run(self._open())

    def close(self):
        self._is_open = False
        self._thread.run(self._runner.cleanup())

    async def _open(self):
        self._is_open, self._runner = True, web.ServerRunner(web.Server(self._answer))
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        return self._runner.addresses[0][1]

    async def _answer(self, request):
        if request.headers.get("Authorization") != self.login:
            return web.Response(status=401)
        if request.path == "/status.json":
            return web.json_response({"curvals": self.settings})
        if request.path == "/sensors.json":
            now = (int(time.time()) + 3600) * 1000 + int(time.time() % 1 * 50) * 20
            stamps = range(max(now - 5000, int(request.query["from"])), now + 1, 20)
            accel = {"unit": "m/s²", "data": [[stamp, [0.0, 9.8, 0.1]] for stamp in stamps]}
            return web.json_response({"accel": accel} if self.has_sensors else {})
        kind = f"multipart/x-mixed-replace;boundary={BOUNDARY}"
        response = web.StreamResponse(headers={"Content-Type": kind})
        await response.prepare(request)
        jpeg = jpeg_of(np.full((64, 48), 90, np.uint8))
        with suppress(ConnectionError):
            while self._is_open:
                for image in (jpeg, jpeg, jpeg[:99]):
                    head = f"\r\n--{BOUNDARY}\r\nContent-Type: image/jpeg\r\nContent-Length: "
                    await response.write(f"{head}{len(image)}\r\n\r\n".encode() + image)
                    await asyncio.sleep(0.03)
        return response


def start(bench, url):
    source = IpWebcam(url, bench.bridge, time.time_ns)
    bench.thread.start(source.run())
    return source


@pytest.mark.slow
def test_it_streams_on_our_clock_and_comes_back_after_a_drop(bench, cleanup):
    app = cleanup(App(bench.thread))
    app.login = "Basic " + base64.b64encode(b"me:hush").decode()
    wifi = cleanup(Wifi(app.port))
    source = start(bench, f"http://me:hush@127.0.0.1:{wifi.port}/video")
    wait_until(lambda: len(bench.frames) > 5)
    assert source.fault is None
    assert "hush" not in bench.bridge.device.name
    assert abs(bench.samples[-1].stamp_ns - bench.frames[-1].stamp_ns) < 10e9
    assert np.median(np.diff([s.stamp_ns for s in bench.samples])) == pytest.approx(20e6, rel=0.01)
    up_in_picture = bench.starts[0].mounting.camera_from_imu @ bench.samples[0].acceleration
    assert np.allclose(up_in_picture, (0, -9.8, -0.1))
    assert "corrupt" in bench.problems.messages["frames unusable"]

    wifi.cut()
    assert "does not answer" in wait_until(lambda: source.fault)
    count = len(bench.frames)
    wait_until(lambda: len(bench.frames) > count and source.fault is None)
    assert len(bench.starts) == 1


@pytest.mark.parametrize(
    "change, advice",
    [
        ({"has_sensors": False}, "enable data logging"),
        ({"settings": {"ffc": "on"}}, "front camera"),
        ({"settings": 7}, "does not answer in the format of"),
        ({"login": "Basic x"}, "wants a login"),
    ],
)
def test_a_wrong_setting_is_explained(bench, cleanup, monkeypatch, change, advice):
    monkeypatch.setattr("gyroless_ros.phone.ip_webcam._SILENCE_SECONDS", 0.5)
    app = cleanup(App(bench.thread))
    vars(app).update(change)
    source = start(bench, f"127.0.0.1:{app.port}")
    wait_until(lambda: advice in source.fault)


@pytest.mark.parametrize("url", ["rtsp://127.0.0.1/h264", "http://", "127.0.0.1:port"])
def test_a_wrong_address_is_refused(bench, url):
    with pytest.raises(GyrolessError, match="not a web address"):
        IpWebcam(url, bench.bridge, time.time_ns)
