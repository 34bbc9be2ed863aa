"""A rendered phone: its camera as a looping video, its accelerometer in step, and its Wi-Fi."""

import asyncio
import math
import struct
import time
from contextlib import suppress
from dataclasses import replace

import aiohttp
import cv2
import numpy as np
from yarl import URL

from gyroless_ros.evaluation.metrics import score
from gyroless_ros.io.trajectory import Trajectory
from gyroless_ros.simulation import PHONE, SCENES, Simulation, looking, resized
from gyroless_ros.web.serving import AsyncioThread

HELLO = {"type": "hello", "device": "1-2-3", "name": "a test"}
_BITS, _BIT_WIDTH, _BIT_HEIGHT = 10, 8, 3
_IMU_RATE, _SAMPLE_RATE = 200, 60
_LONGEST_PLAY = 300


class Clip:
    """A phone turned left by `angle`, waved, and back at rest after `period` seconds.

    Each frame has its number in a corner. A browser under load plays the file late and skips
    frames, and that number tells where it is.
    """

    def __init__(self, angle=90, width=320, rate=10, period=8, vigour=0.35):
        def path(times):
            phase = 2 * math.pi * times[:, None] / period
            awake = vigour * (1 - np.cos(phase / 2) ** 4) ** 2
            cycles = np.round(period * np.array([0.2, 0.3, 0.14, 0.37, 0.28, 0.45]))
            waves = awake * np.sin(cycles * phase) * (0.6, 0.5, 0.7, 0.2, 0.25, 0.15)
            yaw, pitch, roll = (waves[:, :3] + (0.4, 0.08, math.radians(90 - angle))).T
            return looking(yaw, pitch, roll), waves[:, 3:] + (0, 0, 1.5)

        scene = replace(SCENES["wave"], duration=period, path=path, frame_rate=rate)
        self.simulation = Simulation(resized(replace(scene, calibration=PHONE), width))
        self.angle, self.rate, self.period = angle, rate, period
        self.calibration = self.simulation.calibration
        samples = self.simulation.imu_samples()
        self._specific_forces = [
            s.acceleration for s in samples if s.stamp_ns >= self.simulation.start_ns
        ]
        times = np.arange(self.simulation.frame_count) / rate
        self._rotations = path(times)[0] @ PHONE.mounting.camera_from_imu

    def image(self, number):
        image = self.simulation.image(number / self.rate)
        bits = 255 * (number >> np.arange(_BITS) & 1)
        image[:_BIT_HEIGHT, : _BITS * _BIT_WIDTH] = np.repeat(bits, _BIT_WIDTH)
        return image

    def jpegs(self):
        return [jpeg_of(self.image(number)) for number in range(self.simulation.frame_count)]

    def specific_force(self, seconds):
        return self._specific_forces[int(seconds % self.period * _IMU_RATE)]

    def write_video(self, path):
        """As Y4M, and upright on the screen, as a browser gives it."""
        with path.open("wb") as file:
            for number in range(self.simulation.frame_count):
                image = np.rot90(self.image(number), (self.angle - 90) // 90)
                if number == 0:
                    height, width = image.shape
                    file.write(f"YUV4MPEG2 W{width} H{height} F{self.rate}:1 Ip C420\n".encode())
                luma = np.rint(16 + image * (219 / 255)).astype(np.uint8)
                file.write(b"FRAME\n" + luma.tobytes() + b"\x80" * (image.size // 2))
        return path

    def score(self, numbers, stamps, rotations):
        """Of `world_from_imu` at some stamps, given the frame's number for each stamp."""
        stamps, nowhere = np.array(stamps), np.zeros((len(stamps), 3))
        truth = self._rotations[[numbers[stamp] for stamp in stamps.tolist()]]
        return score(*(Trajectory(stamps, np.array(r), nowhere, "imu") for r in (rotations, truth)))


def number_of(image):
    bits = image[0, _BIT_WIDTH // 2 :: _BIT_WIDTH][:_BITS] > 127
    return int(bits @ (1 << np.arange(_BITS)))


class Hand:
    """Moves a browser's accelerometer in step with the frames that it is told of."""

    def __init__(self, browser, clip, platform="android"):
        self.numbers = {}
        self._clip, self._began = clip, None
        self._sign = -1 if platform == "ios" else 1
        if browser is not None:
            browser.thread.start(self._move(browser))

    def see(self, stamp_ns, image):
        self.numbers[stamp_ns] = number = number_of(image)
        self._began = stamp_ns * 1e-9 - number / self._clip.rate

    async def _move(self, browser):
        while True:
            seconds = 0 if self._began is None else time.time() - self._began
            await browser.accelerate(self._sign * np.array(self._clip.specific_force(seconds)))
            await asyncio.sleep(0.012)


class Wifi:
    """A relay to a port of loopback, which can be cut, or stalled by clearing `is_flowing`."""

    def __init__(self, port):
        self.is_flowing, self._target, self._writers = True, port, []
        self._thread = AsyncioThread()
        self._server = self._thread.run(asyncio.start_server(self._relay, "127.0.0.1", 0))
        self.port = self._server.sockets[0].getsockname()[1]

    def cut(self):
        while self._writers:
            self._thread.call(self._writers.pop().transport.abort)

    def close(self):
        self._thread.call(self._server.close)
        self.cut()
        self._thread.close()

    async def _relay(self, reader, writer):
        with suppress(asyncio.CancelledError, OSError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target)
            self._writers += [writer, far_writer]
            await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    async def _copy(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                while not self.is_flowing:
                    await asyncio.sleep(0.01)
                writer.write(data)
        writer.close()


async def play(url, clip, jpegs, on_frame):
    """Streams as the page does, with no browser, until `on_frame` returns true."""
    url = URL(url).with_host("127.0.0.1")
    async with aiohttp.ClientSession() as session:
        socket = await session.ws_connect(url / "socket", origin=str(url.origin()), ssl=False)
        await socket.send_json(HELLO)
        listener, start = asyncio.create_task(_discard(socket)), time.monotonic()
        for tick in range(_LONGEST_PLAY * _SAMPLE_RATE):
            seconds = tick / _SAMPLE_RATE
            await asyncio.sleep(start + seconds - time.monotonic())
            times = {"time": 1e3 * (start + seconds), "sent": 1e3 * time.monotonic()}
            await socket.send_json(
                {"type": "sample", "force": clip.specific_force(seconds), **times}
            )
            number, rest = divmod(tick * clip.rate, _SAMPLE_RATE)
            if rest == 0:
                jpeg = jpegs[number % len(jpegs)]
                await socket.send_bytes(frame_message(times["time"], jpeg, times["sent"]))
                if await on_frame(socket):
                    break
        listener.cancel()


async def _discard(socket):
    async for _ in socket:
        pass


def jpeg_of(image):
    return cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, 80])[1].tobytes()


def frame_message(milliseconds, jpeg, sent=None):
    return struct.pack("<dd", milliseconds, milliseconds if sent is None else sent) + jpeg
