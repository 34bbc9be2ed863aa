"""Cameras with terms like those of real calibrations."""

from gyroless_ros import Camera


def _wide(projection, terms, size, intrinsics, distortion=()):
    return Camera(*size, *intrinsics, "radtan", distortion, False, projection, terms)


WIDE_LENSES = {
    "omni": _wide("omni", (2.2,), (700, 700), (668, 667, 358, 352), (0.02, 1.6, 4e-4, 4e-4)),
    "narrow omni": _wide("omni", (0.8,), (752, 480), (833, 830, 374, 254), (-0.33, 0.13, 6e-4, 0)),
    "bare omni": _wide("omni", (1.7,), (640, 480), (530, 531, 320, 241)),
    "ds": _wide("ds", (-0.17, 0.59), (512, 512), (158.3, 158.2, 255, 257)),
    "eucm": _wide("eucm", (0.63, 1.04), (512, 512), (191.1, 191.2, 255, 257)),
}
