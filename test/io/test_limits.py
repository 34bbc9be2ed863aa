import subprocess
import sys
import tracemalloc

import cv2
import pytest
from helpers import tiny_recording as tiny

from gyroless_ros import GyrolessError, open_recording, track
from gyroless_ros.core.inputs.accelerometer import AccelerometerGuard
from gyroless_ros.core.inputs.ordering import paired

UNDER_CAPS = """
import os, resource, sys
os.environ["OPENBLAS_NUM_THREADS"] = "1"
from gyroless_ros import GyrolessError, open_recording, track
with open("/proc/self/statm") as status:
    cap = int(status.read().split()[0]) * resource.getpagesize() + (300 << 20)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
for folder in sys.argv[1:]:
    try:
        next(track(open_recording(folder)))
    except GyrolessError as error:
        print(error)
"""


def grow(path, size):
    with path.open("r+b") as file:
        file.truncate(size)  # sparse, so it takes no disk


@pytest.mark.skipif(sys.platform != "linux", reason="measures memory through /proc")
def test_input_past_a_limit_is_refused_under_caps_on_memory_and_time(tmp_path):
    aliases = ["a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]"]
    aliases += [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 12)]
    image = f"mav0/cam0/data/{tiny.START_NS}.png"
    cases = [
        ("calibration.yaml", "a: " + "[" * 100_000),
        ("calibration.yaml", "\n".join([*aliases, "intrinsics: *a11"])),
        ("calibration.yaml", 1 << 30),
        ("mav0/imu0/data.csv", 1 << 30),
        ("mav0/imu0/data.csv", 17 << 30),
        (image, 1 << 30),
        (image, "P5 16000 16000 255 "),
    ]
    folders = [tiny.write(tmp_path / str(i), tiny.frames()[:1]) for i in range(len(cases))]
    for folder, (name, content) in zip(folders, cases, strict=True):
        grow(folder / name, content) if isinstance(content, int) else (folder / name).write_text(
            content
        )
    command = [sys.executable, "-c", UNDER_CAPS, *folders]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert ["past the limit" in line for line in lines] == [True] * len(cases)


def test_a_rate_past_the_limit_is_refused(tmp_path):
    frames = [f._replace(stamp_ns=tiny.START_NS + i * 200_000) for i, f in enumerate(tiny.frames())]
    with pytest.raises(GyrolessError, match="camera runs at 5,000 Hz, past the limit"):
        next(track(open_recording(tiny.write(tmp_path / "r", frames))))


@pytest.mark.parametrize("start_ns", [0, tiny.START_NS])
@pytest.mark.parametrize("rate", [20_000, 100_000])
def test_an_accelerometer_past_the_limit_is_called_that(tmp_path, rate, start_ns):
    stamps = range(start_ns, start_ns + 1000 * 10**9 // rate, 10**9 // rate)
    samples = [tiny.samples()[0]._replace(stamp_ns=stamp_ns) for stamp_ns in stamps]
    folder = tiny.write(tmp_path / "r", tiny.frames()[:1], samples)
    with pytest.raises(GyrolessError, match=f"accelerometer runs at {rate:,} Hz, past the limit"):
        next(track(open_recording(folder)))


@pytest.mark.slow
def test_a_recording_ten_times_longer_is_read_in_the_same_memory(tmp_path):
    def peak_bytes(count):
        folder = tiny.write(tmp_path / str(count), tiny.frames()[:1])
        stamps = range(tiny.START_NS, tiny.START_NS + count * tiny.FRAME_NS, tiny.FRAME_NS)
        index = "".join(f"{stamp},{name}\n" for stamp in stamps)
        (folder / "mav0/cam0/data.csv").write_text(index)
        (folder / "mav0/imu0/data.csv").write_text("".join(f"{t},0,0,9.8\n" for t in stamps))
        (folder / "mav0/cam0/data" / name).write_bytes(smallest_png)
        tracemalloc.start()
        recording, guard, taken = open_recording(folder), AccelerometerGuard(), 0
        for frame, samples in paired(recording.frames(), recording.imu_samples()):
            for sample in samples:
                guard.add(sample)
            taken += len(guard.take(frame.stamp_ns))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert taken == count
        return peak

    # pathlib interns names. One that came and went would make Python rebuild its table of them.
    name = sys.intern(f"{tiny.START_NS}.png")
    smallest_png = cv2.imencode(".png", tiny.frames()[0].image[:32, :32])[1].tobytes()
    short = peak_bytes(450)
    assert peak_bytes(4500) < 1.2 * short
