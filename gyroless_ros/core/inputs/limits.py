"""The limits on input. docs/reference/recordings.md lists them for users."""

from gyroless_ros.core.errors import GyrolessError

MIN_IMAGE_SIDE = 16
MAX_IMAGE_SIDE = 16_384
MAX_IMAGE_PIXELS = 64_000_000
MAX_IMAGE_BYTES = 512 << 20
MAX_YAML_BYTES = 256 << 10
MAX_YAML_DEPTH = 16
MAX_TABLE_BYTES = 16 << 30
MAX_LINE_CHARACTERS = 64 << 10
MAX_CAMERA_RATE = 1_000
MAX_ACCELEROMETER_RATE = 10_000


def check_image_size(width: int, height: int, min_side: int = MIN_IMAGE_SIDE) -> None:
    if min(width, height) <= 0:
        raise GyrolessError(f"the image is empty ({width}x{height}); check the camera's driver")
    if min(width, height) < min_side:
        raise GyrolessError(
            f"an image of {width}x{height} is too small to track, with under {min_side} "
            "pixels a side; use a higher resolution"
        )
    if max(width, height) > MAX_IMAGE_SIDE or width * height > MAX_IMAGE_PIXELS:
        raise GyrolessError(
            f"an image of {width}x{height} is past the limit of {MAX_IMAGE_PIXELS // 10**6} "
            f"megapixels and {MAX_IMAGE_SIDE} a side; record at a lower resolution"
        )
