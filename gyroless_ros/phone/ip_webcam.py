"""The Android app IP Webcam as the source: MJPEG from /video, samples from /sensors.json."""

import asyncio
import json
import re
import time
from collections.abc import Callable
from typing import Any

import aiohttp
from aiohttp.http import HttpProcessingError
from yarl import URL

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.values import ImuSample
from gyroless_ros.phone.bridge import Bridge
from gyroless_ros.phone.calibrations import Device
from gyroless_ros.phone.clock import ClockMap

_UPRIGHT_AT = {"portrait": 0, "landscape": 90, "upsidedown_portrait": 180, "upsidedown": 270}
_POLL_SECONDS = 0.03
_RETRY_SECONDS = 1.0
_SILENCE_SECONDS = 5.0
_MAX_BYTES = 8 << 20
_MAX_HEADER_LINES = 32
_MAX_AGE_NS = 1_000_000_000


class IpWebcam:
    """Streams from the app.

    The app stamps only its samples, so each frame is stamped when it arrives.
    """

    def __init__(self, url: str, bridge: Bridge, now_ns: Callable[[], int]) -> None:
        try:
            given = URL(url if "://" in url else f"http://{url}")
            if given.scheme not in ("http", "https") or not given.host or not given.port:
                raise ValueError
        except ValueError:
            raise GyrolessError(
                "ip_webcam is not a web address; give the one that the app shows, as "
                "http://ADDRESS:PORT"
            ) from None
        self._url = given.with_path(given.path.rstrip("/").removesuffix("/video"))
        self._name = f"IP Webcam at {given.host}:{given.port}"  # without the password
        self._bridge, self._now_ns = bridge, now_ns
        self.fault: str | None = f"connecting to {self._name}"

    async def run(self) -> None:
        """Streams until it is cancelled, and connects again after any failure."""
        timeout = aiohttp.ClientTimeout(sock_connect=_SILENCE_SECONDS, sock_read=_SILENCE_SECONDS)
        async with aiohttp.ClientSession(timeout=timeout) as session:
            while True:
                try:
                    await self._stream(session)
                except GyrolessError as error:
                    self.fault = f"{self._name}: {error}"
                except (aiohttp.ClientError, asyncio.TimeoutError, EOFError, OSError):
                    self.fault = (
                        f"{self._name} does not answer; start the server in the app, and check "
                        "its address"
                    )
                except (
                    *(ValueError, LookupError, TypeError, ArithmeticError),
                    *(RecursionError, HttpProcessingError),
                ):
                    self.fault = (
                        f"{self._name} does not answer in the format of the IP Webcam app; check "
                        "its address"
                    )
                self._bridge.disconnect()
                await asyncio.sleep(_RETRY_SECONDS)

    async def _stream(self, session: aiohttp.ClientSession) -> None:
        settings = dict((await self._json(session, "status.json"))["curvals"])
        if settings.get("ffc") == "on":
            raise GyrolessError("it uses the front camera; choose the main one in the app")
        upright_at = _UPRIGHT_AT[settings.get("orientation", "landscape")]
        device = Device(f"{self._url.host} {upright_at}", self._name, upright_at)
        tasks = [
            asyncio.create_task(self._read_samples(session, device)),
            asyncio.create_task(self._read_frames(session)),
        ]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()

    async def _read_samples(self, session: aiohttp.ClientSession, device: Device) -> None:
        clock, newest_ms, heard_at = ClockMap(), 0, time.monotonic()
        while time.monotonic() - heard_at < _SILENCE_SECONDS:
            query = {"sense": "accel", "from": str(newest_ms)}
            sensors = dict(await self._json(session, "sensors.json", query))
            rows = sensors["accel"]["data"] if "accel" in sensors else []
            rows = sorted((int(ms), reading) for ms, reading in rows if ms > newest_ms)
            if rows:
                newest_ms, heard_at = rows[-1][0], time.monotonic()
                clock.observe(newest_ms * 10**6, self._now_ns())
            if rows and clock.is_ready:
                if self._bridge.device is None:
                    self._bridge.connect(device)
                self.fault = None
                for ms, (x, y, z) in rows:
                    if (newest_ms - ms) * 10**6 < _MAX_AGE_NS:
                        sample = ImuSample(
                            clock.to_host(ms * 10**6), (float(x), float(y), float(z))
                        )
                        self._bridge.add_sample(sample)
            await asyncio.sleep(_POLL_SECONDS)
        raise GyrolessError(
            "it sends no accelerometer samples; in the app, enable data logging and the "
            "acceleration sensor"
        )

    async def _read_frames(self, session: aiohttp.ClientSession) -> None:
        async with session.get(self._url / "video", allow_redirects=False) as response:
            _check(response)
            while True:
                size = await _part_size(response.content)
                stamp_ns = self._now_ns()  # before the image, whose size would add jitter
                jpeg = await response.content.readexactly(size)
                try:
                    self._bridge.add_frame(stamp_ns, jpeg)
                except GyrolessError as error:
                    self._bridge.problems.report("frames unusable", f"skipping frames: {error}")

    async def _json(
        self, session: aiohttp.ClientSession, name: str, query: dict[str, str] | None = None
    ) -> Any:
        async with session.get(self._url / name, params=query, allow_redirects=False) as response:
            _check(response)
            body = bytearray()
            async for chunk in response.content.iter_any():
                body += chunk
                if len(body) > _MAX_BYTES:
                    raise ValueError(name)
            return json.loads(body.decode(errors="replace"))


def _check(response: aiohttp.ClientResponse) -> None:
    if response.status == 401:
        raise GyrolessError("it wants a login; give it as http://USER:PASSWORD@ADDRESS:PORT")
    if response.status != 200:
        raise ValueError(response.status)


async def _part_size(stream: aiohttp.StreamReader) -> int:
    """Reads the boundary and headers of the next part of a multipart stream."""
    size = 0
    for _ in range(_MAX_HEADER_LINES):
        line = await stream.readline()
        if not line:
            raise EOFError
        if length := re.match(rb"content-length:\s*(\d+)", line, re.IGNORECASE):
            size = int(length[1])
        elif 0 < size <= _MAX_BYTES and not line.strip():
            return size
    raise ValueError("no part")
