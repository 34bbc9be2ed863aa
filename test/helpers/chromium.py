"""Headless Chromium as a phone, driven through its DevTools protocol."""

import asyncio
import base64
import itertools
import json
import os
import shutil
import signal
import subprocess
from contextlib import suppress

import aiohttp
import cv2
import numpy as np
import psutil

from gyroless_ros.web.serving import AsyncioThread
from helpers.waiting import TIMEOUT, wait_until

NEEDS = "Chromium, in a network of loopback alone; run it through scripts/test"
FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *("--remote-debugging-port=0",),
)
USER_AGENTS = {
    "android": "Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 Mobile Safari/537.36",
    "ios": "Mozilla/5.0 (iPhone; CPU iPhone OS 17_5 like Mac OS X) AppleWebKit/605.1.15 Mobile",
}
ORIENTATIONS = {0: "portraitPrimary", 90: "landscapePrimary", 270: "landscapeSecondary"}
_MISPLACED = """((selector) => {
  const all = [...document.querySelectorAll(selector)].filter((one) => one.offsetWidth);
  const overlap = (a, b) =>
    a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  return all.filter((one) => {
    const box = one.getBoundingClientRect();
    return box.left < 0 || box.right > innerWidth || one.scrollWidth > one.clientWidth + 1 ||
      all.some((other) => other !== one && overlap(box, other.getBoundingClientRect()));
  }).map((one) => one.innerText);
})"""


def _poll(condition):
    """Slowly, since most conditions are a round trip to the browser."""
    return wait_until(condition, period=0.05)


def can_run():
    running = {name for name, state in psutil.net_if_stats().items() if state.isup}
    return running == {"lo"} and shutil.which("chromium") is not None


class Chromium:
    """`video` is a Y4M file to stand for the camera."""

    def __init__(self, profile, video=None):
        assert can_run(), f"needs {NEEDS}"
        flags = [*FLAGS, f"--user-data-dir={profile}"]
        flags += ["--no-sandbox"] if os.geteuid() == 0 else []
        flags += [f"--use-file-for-fake-video-capture={video}"] if video else []
        flags += ["--use-fake-device-for-media-stream" + "=device-count=3" * (not video)]
        self.process = subprocess.Popen(
            ["chromium", *flags, "about:blank"],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self.errors = []
        """What the page's scripts have thrown."""
        self.thread, self._replies, self._ids = AsyncioThread(), {}, itertools.count()
        try:
            listing = profile / "DevToolsActivePort"
            port = _poll(lambda: listing.exists() and listing.read_text().split())[0]
            self.thread.run(self._attach(f"http://127.0.0.1:{port}"))
            self.call("Runtime.enable")
            self.call("Security.setIgnoreCertificateErrors", ignore=True)  # as its user does
        except BaseException:
            self.close()
            raise

    def call(self, method, **parameters):
        return self.thread.run(self.ask(method, **parameters))

    async def ask(self, method, **parameters):
        number = next(self._ids)
        self._replies[number] = reply = asyncio.get_running_loop().create_future()
        await self._socket.send_json({"id": number, "method": method, "params": parameters})
        answer = await asyncio.wait_for(reply, TIMEOUT)
        assert "error" not in answer, (method, answer["error"])
        return answer["result"]

    def be_phone(self, platform="android", angle=0, has_accelerometer=True, density=1):
        self.call("Emulation.setUserAgentOverride", userAgent=USER_AGENTS[platform])
        self.turn(angle, density)
        # devicemotion is silent for as long as any sensor that exists has no reading.
        sensors = {"accelerometer": has_accelerometer, "gyroscope": 0, "linear-acceleration": 0}
        for sensor, exists in sensors.items():
            about = {"type": sensor, "metadata": {"available": bool(exists)}}
            for is_enabled in (False, True):  # an earlier override must end first
                self.call("Emulation.setSensorOverrideEnabled", enabled=is_enabled, **about)
        self.allow_camera("granted")

    def allow_camera(self, setting):
        self.call("Browser.setPermission", permission={"name": "camera"}, setting=setting)

    def refuse_websockets(self):
        """As iOS may, for a self-signed certificate. The server refuses any other path."""
        wrong = "class extends WebSocket { constructor(url) { super(url.replace('?', 'x?')) } }"
        self.evaluate(f"void (window.WebSocket = {wrong})")

    def turn(self, angle, density=1, size=None):
        width, height = size or ((760, 390) if angle else (390, 760))
        self.call(
            "Emulation.setDeviceMetricsOverride",
            **{"width": width, "height": height, "deviceScaleFactor": density, "mobile": True},
            screenOrientation={"type": ORIENTATIONS[angle], "angle": angle},
        )

    async def accelerate(self, specific_force):
        reading = {"xyz": dict(zip("xyz", map(float, specific_force), strict=True))}
        await self.ask("Emulation.setSensorOverrideReadings", type="accelerometer", reading=reading)

    def open(self, url):
        self.evaluate("window.isOld = true")
        self.call("Page.navigate", url=url)
        _poll(lambda: self.evaluate("!window.isOld && document.readyState == 'complete'"))

    def evaluate(self, script):
        options = {"returnByValue": True, "awaitPromise": True, "userGesture": True}
        answer = self.call("Runtime.evaluate", expression=script, **options)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def picture(self):
        return cv2.imdecode(np.frombuffer(self.screenshot(), np.uint8), cv2.IMREAD_COLOR)

    def tap(self, name):
        _poll(lambda: not self.evaluate(f"document.getElementById('{name}').disabled"))
        self.evaluate(f"document.getElementById('{name}').click()")

    def touch(self, x, y):
        """At a place on the screen, whatever lies there."""
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)

    def misplaced(self, selector):
        """The texts of the elements that stick out sideways, spill their content, or overlap."""
        return self.evaluate(f"{_MISPLACED}({json.dumps(selector)})")

    def wait_for(self, text):
        """Until the page visibly says this."""
        try:
            _poll(lambda: text in self.evaluate("document.body.innerText"))
        except AssertionError:
            print(self.evaluate("document.body.innerText"), self.errors)
            raise

    def screenshot(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])

    def close(self):
        if self.process.returncode is not None:
            return
        self.thread.close()
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    async def _attach(self, address):
        session, pages = aiohttp.ClientSession(), []
        while not pages:
            async with session.get(f"{address}/json") as response:
                pages = [target for target in await response.json() if target["type"] == "page"]
        self._socket = await session.ws_connect(pages[0]["webSocketDebuggerUrl"], max_msg_size=0)
        self._listener = asyncio.create_task(self._listen(session))

    async def _listen(self, session):
        async with session:
            async for message in self._socket:
                fields = json.loads(message.data)
                if "id" in fields and not (reply := self._replies.pop(fields["id"])).done():
                    reply.set_result(fields)
                elif fields.get("method") == "Runtime.exceptionThrown":
                    self.errors.append(fields["params"]["exceptionDetails"])
