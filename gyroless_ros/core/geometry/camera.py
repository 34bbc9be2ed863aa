"""A camera: a pinhole or a wide lens's projection, and then its distortion."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import cv2
import numpy as np

from gyroless_ros.core.arguments import as_array, check_flag, refusal
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array, unit
from gyroless_ros.core.geometry.spheres import PROJECTION_TERMS, Spheres, spheres_of
from gyroless_ros.kernels import kernel

DISTORTION_TERMS = {"radtan": (0, 4, 5, 8), "equidistant": (4,)}

# OpenCV's default of five iterations leaves a pixel of error in the corners of a wide lens.
_UNDISTORT_ITERATIONS, _UNDISTORT_PX = 50, 1e-4


@dataclass(frozen=True)
class Camera:
    """Intrinsics in pixels. Pixel (0, 0) is the centre of the top-left pixel."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    model: str = "radtan"
    distortion: tuple[float, ...] = ()
    """OpenCV's order: k1 k2 p1 p2 [k3 [k4 k5 k6]] for radtan, k1 k2 k3 k4 for equidistant."""
    is_rough: bool = field(default=False, compare=False)
    """Whether the values are only approximate, as from a data sheet.

    They then get a wide prior, without waiting for evidence that they are wrong.
    """
    projection: str = "pinhole"
    """One of `pinhole`, `omni` (MEI), `ds` (double sphere) and `eucm`."""
    projection_terms: tuple[float, ...] = ()
    """Kalibr's order: xi for omni, xi alpha for ds, alpha beta for eucm."""

    def __post_init__(self) -> None:
        self._check_types()
        if self.model not in DISTORTION_TERMS:
            raise GyrolessError(
                f"unknown distortion model '{self.model}'; calibrate as radtan or equidistant"
            )
        if len(self.distortion) not in DISTORTION_TERMS[self.model]:
            counts = " or ".join(map(str, DISTORTION_TERMS[self.model]))
            raise GyrolessError(
                f"{self.model} distortion takes {counts} coefficients, not {len(self.distortion)}"
            )
        finite = np.isfinite([self.fx, self.fy, self.cx, self.cy, *self.distortion]).all()
        if not finite or min(self.width, self.height, self.fx, self.fy) <= 0:
            raise GyrolessError(
                f"the intrinsics are not usable (size {self.width}x{self.height}, focal length "
                f"{self.fx:g}, {self.fy:g}); calibrate the camera"
            )
        self._check_projection()

    def _check_types(self) -> None:
        for name in ("width", "height", "fx", "fy", "cx", "cy"):
            value = getattr(self, name)
            if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
                raise refusal(f"Camera.{name}", "a number", value)
        if self.width % 1 or self.height % 1:  # true for NaN too
            raise refusal("a Camera's width and height", "whole numbers", (self.width, self.height))
        for name in ("model", "projection"):
            if not isinstance(getattr(self, name), str):
                raise refusal(f"Camera.{name}", "a name", getattr(self, name))
        for name in ("distortion", "projection_terms"):
            if as_array(f"Camera.{name}", getattr(self, name)).ndim != 1:
                raise refusal(f"Camera.{name}", "a flat list of numbers", getattr(self, name))
        check_flag("Camera.is_rough", self.is_rough)

    def _check_projection(self) -> None:
        kind, terms = self.projection, self.projection_terms
        if kind not in PROJECTION_TERMS:
            raise GyrolessError(f"unknown projection '{kind}'; use {', '.join(PROJECTION_TERMS)}")
        names = PROJECTION_TERMS[kind]
        if len(terms) != len(names):
            raise GyrolessError(f"the projection {kind} takes {len(names)} terms, not {len(terms)}")
        if kind == "pinhole":
            return
        if self.model != "radtan" or (self.distortion and kind != "omni"):
            allowed = "radtan or none" if kind == "omni" else "none"
            raise GyrolessError(
                f"the camera model {kind} cannot have {self.model} distortion; calibrate with "
                f"{allowed}"
            )
        if not (np.isfinite(terms).all() and self._spheres.is_valid):
            given = ", ".join(f"{name} {term:g}" for name, term in zip(names, terms, strict=True))
            raise GyrolessError(
                f"no lens of the model {kind} has {given}; check the order of the intrinsics"
            )

    @cached_property
    def focal(self) -> float:
        """Pixels per radian at the centre of the image."""
        return (self.fx + self.fy) / 2 / (1 + self._spheres.xi)

    @cached_property
    def _spheres(self) -> Spheres:
        return spheres_of(self.projection, self.projection_terms)

    @cached_property
    def matrix(self) -> Array:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1.0]])

    @cached_property
    def _terms(self) -> Array:
        return np.pad(np.array(self.distortion, float), (0, 8 - len(self.distortion)))

    def resized(self, width: int, height: int) -> "Camera":
        """The same lens, for the whole image resampled to another size."""
        x, y = width / self.width, height / self.height
        cx, cy = (self.cx + 0.5) * x - 0.5, (self.cy + 0.5) * y - 0.5
        return replace(
            self, width=width, height=height, fx=self.fx * x, fy=self.fy * y, cx=cx, cy=cy
        )

    def rays(self, pixels: Array) -> Array:
        """Return the unit directions (N, 3), in the optical frame, of pixels (N, 2)."""
        if len(pixels) == 0:
            return np.zeros((0, 3))
        pixels = np.asarray(pixels, np.float64).reshape(-1, 2)
        if self.model == "equidistant":
            return self._equidistant_rays(pixels)
        rays = _radtan_rays(pixels, self.matrix, self._terms, _UNDISTORT_ITERATIONS, _UNDISTORT_PX)
        return rays if self.projection == "pinhole" else self._spheres.lifted(rays)

    def project(self, rays: Array) -> Array:
        """Pixels (N, 2) of directions (N, 3). A radtan pinhole sees only those with z > 0."""
        if self.projection != "pinhole":
            rays = self._spheres.flattened(rays.reshape(-1, 3))
        if self.model == "radtan":
            return _radtan_pixels(rays.reshape(-1, 3), self.matrix, self._terms)
        x, y, z = rays.T
        sideways = np.maximum(np.hypot(x, y), 1e-12)
        scale = self._equidistant_radius(np.arctan2(sideways, z))[0] / sideways
        return np.column_stack([self.fx * x * scale + self.cx, self.fy * y * scale + self.cy])

    def _equidistant_radius(self, angle: Array) -> tuple[Array, Array]:
        """Distorted radius of an angle off the axis, and its derivative."""
        k1, k2, k3, k4 = self.distortion
        a2 = angle * angle
        radius = angle * (1 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4))))
        return radius, 1 + a2 * (3 * k1 + a2 * (5 * k2 + a2 * (7 * k3 + a2 * 9 * k4)))

    def _equidistant_rays(self, pixels: Array) -> Array:
        # cv2.fisheye goes through the plane z = 1, so it cannot reach 90° off the axis.
        offset = (pixels - (self.cx, self.cy)) / (self.fx, self.fy)
        radius = np.maximum(np.hypot(*offset.T), 1e-12)
        angle = radius
        for _ in range(8):
            reached, slope = self._equidistant_radius(angle)
            angle = np.clip(angle - (reached - radius) / np.maximum(slope, 0.1), 0, np.pi)
        return np.column_stack([offset * (np.sin(angle) / radius)[:, None], np.cos(angle)])


@kernel
def _radtan_pixels(rays: Array, matrix: Array, terms: Array) -> Array:
    k1, k2, p1, p2, k3, k4, k5, k6 = terms.tolist()
    x, y = rays.T[:2] / np.maximum(rays[:, 2], 1e-6)
    r2 = x * x + y * y
    radial = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
    u = x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
    v = y * radial + 2 * p2 * x * y + p1 * (r2 + 2 * y * y)
    return np.column_stack([u, v]) * matrix.diagonal()[:2] + matrix[:2, 2]


@kernel
def _radtan_rays(
    pixels: Array, matrix: Array, terms: Array, iterations: int, tolerance: float
) -> Array:
    plane = np.ones((len(pixels), 3))
    undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)  # merged in OpenCV 5
    until = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, iterations, tolerance
    found = undistort(pixels.reshape(-1, 1, 2), matrix, terms, R=None, P=None, criteria=until)
    plane[:, :2] = found.reshape(-1, 2)
    return unit(plane)
