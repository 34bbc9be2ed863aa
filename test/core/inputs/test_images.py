import array
import struct
import zlib
from contextlib import suppress

import cv2
import numpy as np
import pytest
from helpers import tiny_recording as tiny
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros import Frame, GyrolessError
from gyroless_ros.core.inputs.frames import FrameGuard
from gyroless_ros.core.inputs.images import ImageDecoder

GREY = tiny.frames()[0].image
HEIGHT, WIDTH = GREY.shape
RED, GREEN, BLUE = GREY, GREY // 2, GREY // 8
LUMA = 0.299 * RED + 0.587 * GREEN + 0.114 * BLUE
NEUTRAL = np.full_like(GREY, 128)


def decode(pixels, encoding, padding=0, **options):
    rows = np.ascontiguousarray(pixels).view(np.uint8).reshape(len(pixels), -1)
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=255)
    data = array.array("B", rows.tobytes())
    return ImageDecoder().raw(data, encoding, WIDTH, HEIGHT, rows.shape[1], **options)


def encoded(suffix, image=GREY):
    return cv2.imencode(suffix, image)[1].tobytes()


@pytest.mark.parametrize("padding", [0, 3])
@pytest.mark.parametrize(
    ("encoding", "pixels", "expected"),
    [
        ("mono8", GREY, GREY),
        ("8UC1", GREY, GREY),
        ("mono16", GREY.astype("<u2") * 257, GREY),
        ("mono16", GREY.astype("<u2") << 2, GREY),
        ("16UC1", GREY.astype("<u2") << 4, GREY),
        ("16UC1", GREY.astype("<u2"), GREY),
        ("rgb8", np.dstack([RED, GREEN, BLUE]), LUMA),
        ("bgr8", np.dstack([BLUE, GREEN, RED]), LUMA),
        ("8UC3", np.dstack([BLUE, GREEN, RED]), LUMA),
        ("rgba8", np.dstack([RED, GREEN, BLUE, NEUTRAL]), LUMA),
        ("bgra8", np.dstack([BLUE, GREEN, RED, NEUTRAL]), LUMA),
        ("rgb16", np.dstack([RED, GREEN, BLUE]).astype("<u2") << 8, LUMA),
        ("yuv422_yuy2", np.dstack([GREY, NEUTRAL]), GREY),
        ("yuyv", np.dstack([GREY, NEUTRAL]), GREY),
        ("yuv422", np.dstack([NEUTRAL, GREY]), GREY),
        ("uyvy", np.dstack([NEUTRAL, GREY]), GREY),
        ("nv21", np.vstack([GREY, NEUTRAL[: HEIGHT // 2]]), GREY),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_raw_encodings(encoding, pixels, expected, padding):
    image = decode(pixels, encoding, padding)
    assert image.dtype == np.uint8
    assert image.flags.c_contiguous
    np.testing.assert_allclose(image, expected, atol=0 if expected is GREY else 1.01)


@pytest.mark.parametrize("pattern", ["rggb", "bggr", "gbrg", "grbg"])
@pytest.mark.parametrize("bits", [8, 16])
def test_bayer(pattern, bits):
    cell = np.array([{"r": 240, "g": 130, "b": 10}[colour] for colour in pattern]).reshape(2, 2)
    mosaic = np.tile(cell << (bits - 8), (HEIGHT // 2, WIDTH // 2)).astype(f"<u{bits // 8}")
    mosaic[:40] = 0
    image = decode(mosaic, f"bayer_{pattern}{bits}")
    np.testing.assert_allclose(image[44:], 0.299 * 240 + 0.587 * 130 + 0.114 * 10, atol=1.01)


def test_big_endian():
    pixels = (GREY.astype(np.uint16) << 4).astype(">u2")
    np.testing.assert_array_equal(decode(pixels, "mono16", big_endian=True), GREY)


def test_a_narrow_band_of_16_bits_keeps_its_contrast_and_holds_steady():
    decoder, thermal = ImageDecoder(), GREY.astype(np.uint16) + 7400
    first = decoder.array(thermal)
    assert first.std() > GREY.std() / 2.1
    thermal[:30], thermal[0, 0] = 7640, 65535
    np.testing.assert_array_equal(decoder.array(thermal)[30:], first[30:])


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".bmp", ".pgm", ".tiff"])
def test_compressed(suffix):
    image = ImageDecoder().compressed(encoded(suffix))
    assert np.abs(image.astype(int) - GREY).mean() < (2 if suffix == ".jpg" else 1e-9)


@pytest.mark.parametrize(
    ("image_format", "encoding", "scale"),
    [
        ("bayer_rggb8; png compressed ", "bayer_rggb8", np.uint8(1)),
        ("bayer_gbrg16; png compressed", "bayer_gbrg16", np.uint16(257)),
        ("bayer_bggr8; png compressed bayer_bggr8", "bayer_bggr8", np.uint8(1)),
        ("bayer_grbg8; png compressed mono8", "mono8", np.uint8(1)),
        ("png", "mono8", np.uint8(1)),
    ],
)
def test_the_format_of_a_compressed_image_tells_a_mosaic_from_grey(image_format, encoding, scale):
    mosaic = GREY.astype(scale.dtype) * scale
    mosaic[::2, ::2] //= 4
    image = ImageDecoder().compressed(encoded(".png", mosaic), image_format)
    np.testing.assert_array_equal(image, decode(mosaic, encoding))


@pytest.mark.parametrize(
    ("image_format", "planes"),
    [
        ("rgb8; png compressed bgr8", [BLUE, GREEN, RED]),
        ("rgb8; png compressed rgb8", [RED, GREEN, BLUE]),
        ("bayer_rggb8; png compressed ", [BLUE, GREEN, RED]),
    ],
)
def test_the_format_gives_the_order_of_compressed_colours(image_format, planes):
    image = ImageDecoder().compressed(encoded(".png", np.dstack(planes)), image_format)
    np.testing.assert_allclose(image, LUMA, atol=1.01)


@pytest.mark.parametrize(
    ("image_format", "words"), [("16UC1; compressedDepth png", "depth image"), ("h264", "as h264")]
)
def test_formats_that_are_no_picture_file_are_named(image_format, words):
    with pytest.raises(GyrolessError, match=words):
        ImageDecoder().compressed(b"\0\0\0\1", image_format)


@pytest.mark.parametrize("shape", [(15, 200), (200, 15), (1, 1)])
def test_an_image_too_small_to_track_is_refused_but_may_be_a_mask(shape):
    small = np.zeros(shape, np.uint8)
    for attempt in (
        lambda: ImageDecoder().compressed(encoded(".png", small)),
        lambda: ImageDecoder().raw(small.tobytes(), "bayer_rggb8", *shape[::-1], 0),
        lambda: FrameGuard(tiny.CAMERA).accept(Frame(1, small)),
        lambda: FrameGuard(tiny.CAMERA.resized(*shape)),
    ):
        with pytest.raises(GyrolessError, match="under 16 pixels a side"):
            attempt()
    assert ImageDecoder(min_side=1).compressed(encoded(".png", small)).shape == shape


def test_a_compressed_colour_or_16_bit_image_becomes_grey():
    colour = ImageDecoder().compressed(encoded(".png", np.dstack([BLUE, GREEN, RED])))
    np.testing.assert_allclose(colour, LUMA, atol=1.5)
    deep = ImageDecoder().compressed(encoded(".png", GREY.astype(np.uint16) << 4))
    np.testing.assert_array_equal(deep, GREY)


@pytest.mark.parametrize(
    ("encoding", "size", "step", "words"),
    [
        ("mono8", GREY.size - 1, WIDTH, "truncated"),
        ("nv21", GREY.size // 2, WIDTH, "truncated"),
        ("rgb8", GREY.size, WIDTH, "step"),
        ("32FC1", 4 * GREY.size, 4 * WIDTH, "'32fc1' is not supported"),
    ],
)
def test_unusable_buffers_are_named(encoding, size, step, words):
    with pytest.raises(GyrolessError, match=words):
        ImageDecoder().raw(bytes(size), encoding, WIDTH, HEIGHT, step)


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
@pytest.mark.parametrize("kept", [0, 10, 5000, -20])
def test_a_file_cut_short_is_refused(suffix, kept):
    with pytest.raises(GyrolessError, match="corrupt"):
        ImageDecoder().compressed(encoded(suffix)[:kept])


def test_oversized_images_are_refused_from_their_header():
    png = bytearray(encoded(".png"))
    struct.pack_into(">II", png, 16, 30_000, 30_000)
    struct.pack_into(">I", png, 29, zlib.crc32(png[12:29]))
    jpeg = bytearray(encoded(".jpg"))
    struct.pack_into(">HH", jpeg, jpeg.index(b"\xff\xc0") + 5, 30_000, 30_000)
    for data in (png, jpeg, b"P5 30000 30000 255 "):
        with pytest.raises(GyrolessError, match="past the limit"):
            ImageDecoder().compressed(data)


@given(
    st.binary(max_size=200),
    st.sampled_from(["mono8", "mono16", "rgb8", "bayer_rggb8", "bayer_rggb16", "uyvy", "nv21"]),
    *[st.integers(0, 6)] * 2,
    st.integers(0, 40),
)
def test_any_buffer_decodes_or_is_refused(data, encoding, width, height, step):
    with suppress(GyrolessError):
        assert ImageDecoder().raw(data, encoding, width, height, step).shape == (height, width)


@pytest.mark.parametrize("scale", [0.75, 2])
def test_a_true_resize_is_rescaled(scale):
    frames = [Frame(t, cv2.resize(image, None, fx=scale, fy=scale)) for t, image in tiny.frames()]
    attitudes, problems = tiny.run(frames, method="2pt")  # which shows the images' effect alone
    assert tiny.worst_degrees(attitudes, tiny.clean_attitudes("2pt")) < 0.1
    assert list(problems.counts) == ["frames rescaled"]


def test_another_shape_names_both_sizes_and_is_skipped_once_images_have_fitted():
    guard = FrameGuard(tiny.CAMERA)
    with pytest.raises(GyrolessError, match=r"256x144 .* 256x192"):
        guard.accept(Frame(1, GREY[:144]))
    assert guard.accept(Frame(2, np.dstack([GREY] * 3))).image.shape == GREY.shape
    assert guard.accept(Frame(3, GREY[:144])) is None
    assert guard.problems.counts == {"frames of the wrong size": 1}
