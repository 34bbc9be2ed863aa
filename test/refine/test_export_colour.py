"""Frames in colour, from each encoding and from a video."""

import cv2
import numpy as np
import pytest
from helpers import tiny_recording as tiny
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros import GyrolessError, open_recording
from gyroless_ros.core.inputs.images import ImageDecoder
from gyroless_ros.io.colour import ColourDecoder

WIDTH, HEIGHT, BGR = 64, 48, (200, 110, 40)
FLAT = np.full((HEIGHT, WIDTH, 3), BGR, np.uint8)
Y, U, V = cv2.cvtColor(FLAT[:2, :2], cv2.COLOR_BGR2YUV_I420).ravel()[3:].tolist()
LEVELS = dict(zip("bgrayuv", (*BGR, 255, Y, U, V), strict=True))


def tiled(*patterns, across=1):
    """Rows of bytes, in which each letter stands for a channel."""
    tile = np.array([[LEVELS[letter] for letter in row] for row in patterns], np.uint8)
    return np.tile(tile, (HEIGHT // len(patterns), WIDTH // across))


RAW = {
    **{f"{name}8": tiled(name) for name in ("rgb", "bgr", "rgba", "bgra")},
    **{f"bayer_{p}8": tiled(p[:2], p[2:], across=2) for p in ("rggb", "bggr", "gbrg", "grbg")},
    "rgb16": (tiled("rgb").astype("<u2") << 8).view(np.uint8),
    "8UC3": tiled("bgr"),
    "yuv422": tiled("uyvy", across=2),
    "yuv422_yuy2": tiled("yuyv", across=2),
    "nv12": np.vstack([tiled("y"), tiled("uv", across=2)[::2]]),
    "nv21": np.vstack([tiled("y"), tiled("vu", across=2)[::2]]),
}


@pytest.mark.parametrize("encoding", RAW)
def test_a_raw_image_keeps_its_colours(encoding):
    rows = np.pad(RAW[encoding], ((0, 0), (0, 6)))
    image = ColourDecoder().raw(rows.tobytes(), encoding, WIDTH, HEIGHT, rows.shape[1])
    np.testing.assert_allclose(image.astype(int), FLAT, atol=2)


@pytest.mark.parametrize(
    ("stored", "image_format", "expected"),
    [
        (FLAT, "", FLAT),
        (np.dstack([FLAT, FLAT[..., 0]]), "", FLAT),
        (FLAT[..., ::-1], "rgb8; png compressed rgb8", FLAT),
        (RAW["bayer_grbg8"], "bayer_grbg8; png compressed ", FLAT),
        (FLAT[..., 0], "mono8; png compressed ", FLAT[..., 0]),
    ],
)
def test_a_compressed_image_keeps_its_colours(stored, image_format, expected):
    data = cv2.imencode(".png", stored)[1].tobytes()
    np.testing.assert_array_equal(ColourDecoder().compressed(data, image_format), expected)


@given(
    st.sampled_from([*RAW, "mono8", "mono16", "nv24", "32FC1"]),
    st.integers(48, 51),
    st.integers(48, 51),
    st.sampled_from([0, 1, 1.5, 2, 4, 8]),
    st.sampled_from([0.5, 1, 1.4, 1.5, 2, 8]),
)
def test_it_accepts_just_what_the_grey_decoder_does(encoding, width, height, step, size):
    fields = bytes(int(size * width * height)), encoding, width, height, int(step * width)
    try:
        ImageDecoder().raw(*fields)
    except GyrolessError:
        with pytest.raises(GyrolessError):
            ColourDecoder().raw(*fields)
    else:
        assert ColourDecoder().raw(*fields).shape in ((height, width), (height, width, 3))


def test_a_video_gives_the_chosen_frames_in_colour(tmp_path):
    kind = cv2.VideoWriter_fourcc(*"MJPG")
    video = cv2.VideoWriter(str(tmp_path / "walk.avi"), kind, 20, (WIDTH, HEIGHT))
    for index in range(4):
        video.write(FLAT + 12 * index)
    video.release()
    stamps = [tiny.START_NS + index * tiny.FRAME_NS for index in range(4)]
    (tmp_path / "frames.csv").write_text("".join(f"{stamp}\n" for stamp in stamps))
    (tmp_path / "imu.csv").write_text("".join(f"{stamp},0,0,9.8\n" for stamp in stamps))
    frames = list(open_recording(tmp_path).colour_frames(stamps[1::2]))
    assert [frame.stamp_ns for frame in frames] == stamps[1::2]
    np.testing.assert_allclose(
        [f.image.astype(int) for f in frames], [FLAT + 12, FLAT + 36], atol=5
    )
