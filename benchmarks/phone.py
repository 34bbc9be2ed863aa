"""Accuracy, frames and latency of a rendered phone at 640x480 and 30 Hz, through the five nodes.

    scripts/isolate scripts/run python benchmarks/phone.py [--only CASE...] [--screenshots FOLDER]

The case `script` sends ready-made JPEGs, and so measures the bridge and the graph alone. In the
others Chromium is the phone, and shares this machine's cores. Latency runs from a frame's capture
until its `imu/data` has arrived. Use a quiet machine.
"""

import argparse
import asyncio
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))

import cv2
import numpy as np
from helpers.chromium import Chromium
from helpers.dds import Ros
from helpers.handset import Clip, Hand, play
from helpers.phone_launch import PhoneLaunch
from helpers.waiting import wait_until

from gyroless_ros import save_calibration

RATE, PERIOD = 30, 20
CASES = {
    "script": (None, 90, True),
    "portrait": ("android", 0, True),
    "ios-landscape": ("ios", 270, True),
    "uncalibrated": ("android", 90, False),
}
"""The platform, the screen's angle, and whether the calibration is given."""


def measure(name: str, launch: PhoneLaunch, clip: Clip, since_ns: int = 0) -> None:
    first_ns = wait_until(lambda: next((s for s in list(launch.images) if s > since_ns), None))
    time.sleep(max(0, PERIOD + 1 - (time.time_ns() - first_ns) * 1e-9))
    published, estimated = (
        [stamp for stamp in list(stamps) if 0 <= (stamp - first_ns) * 1e-9 < PERIOD - 0.5 / RATE]
        for stamps in (launch.images, launch.attitudes)
    )
    latencies = [1e-6 * (launch.attitudes[stamp][0] - stamp) for stamp in estimated]
    median, p95 = np.percentile(latencies, [50, 95])
    total, tilt, yaw, *_ = launch.score(clip, since_ns)
    print(
        f"{name}: total {total:.2f}, tilt {tilt:.2f}, yaw {yaw:.2f} degrees; of {RATE * PERIOD} "
        f"frames, {len(published)} published and {len(estimated)} estimated "
        f"({len(estimated) / (RATE * PERIOD):.1%}); latency median {median:.0f}, p95 {p95:.0f} ms",
        flush=True,
    )


def run_script(launch: PhoneLaunch, clip: Clip) -> None:
    async def has_ended(_: object) -> bool:
        return bool(launch.images) and time.time_ns() - min(launch.images) > (PERIOD + 0.5) * 1e9

    launch.hand = Hand(None, clip)
    asyncio.run(play(launch.url, clip, clip.jpegs(), has_ended))
    measure("script", launch, clip)


def calibrate(browser: Chromium, launch: PhoneLaunch, clip: Clip) -> None:
    started = time.monotonic()
    browser.tap("calibrate")
    wait_until(lambda: "measured" in launch.child.output or "failed" in launch.child.output, 150)
    if "measured" not in launch.child.output:
        sys.exit(launch.child.output)
    focal = launch.printed(r"measured calibration: .* (\d+) px")
    print(
        f"  calibrated in {time.monotonic() - started:.0f} s; focal length {focal} px, truly "
        f"{clip.calibration.camera.focal:.0f}"
    )
    time.sleep(2)
    measure("  then", launch, clip, time.time_ns())


def photograph(name: str, browser: Chromium, launch: PhoneLaunch, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.png").write_bytes(browser.screenshot())
    with tempfile.TemporaryDirectory() as profile, closing(Chromium(Path(profile))) as viewer:
        size = {"width": 1366, "height": 700, "deviceScaleFactor": 1, "mobile": False}
        viewer.call("Emulation.setDeviceMetricsOverride", **size)
        viewer.open(launch.printed(r"live view is at (\S+)\n"))
        time.sleep(PERIOD / 2)
        (folder / f"{name}-view.png").write_bytes(viewer.screenshot())


def run(name: str, options: argparse.Namespace) -> None:
    platform, angle, is_known = CASES[name]
    clip = Clip(angle, 640, RATE, PERIOD, vigour=1)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        save_calibration(folder / "known.yaml", clip.calibration)
        arguments = {"calibration": folder / "known.yaml"} if is_known else {}
        ros = stack.enter_context(closing(Ros(folder, show_output=False)))
        launch = PhoneLaunch(
            ros, composed=options.composed, web=bool(options.screenshots), **arguments
        )
        if platform is None:
            run_script(launch, clip)
            return
        video = clip.write_video(folder / "camera.y4m")
        browser = stack.enter_context(closing(Chromium(folder / "profile", video)))
        browser.be_phone(platform, angle)
        launch.hand = Hand(browser, clip, platform)
        browser.open(launch.url)
        browser.tap("start")
        measure(name, launch, clip)
        if not is_known:
            calibrate(browser, launch, clip)
        if options.screenshots:
            photograph(name, browser, launch, options.screenshots)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--composed", action="store_true", help="run the nodes in one process")
    parser.add_argument("--screenshots", type=Path, help="a folder for pictures of both pages")
    options = parser.parse_args()
    cv2.setNumThreads(1)
    for name in options.only:
        run(name, options)


if __name__ == "__main__":
    main()
