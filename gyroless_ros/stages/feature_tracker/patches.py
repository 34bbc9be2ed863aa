"""Alignment of each feature to the patch it was born with, so that tracks do not creep.

KLT adds a small error at every frame. Matching the first patch, under an affine warp and any
gain and offset, has one error however old the track is.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from gyroless_ros.geometry.rotations import Array, norms

_SIDE = 11
_PITCH = 1.5
_STEPS = (np.arange(_SIDE, dtype=np.float32) - _SIDE // 2) * _PITCH
_GRID = np.stack([*(axis.ravel() for axis in np.meshgrid(_STEPS, _STEPS)), np.ones(_SIDE**2)])
_GRID = _GRID.astype(np.float32)
# Shape changes little between frames; without this, an edge-like patch would shear freely.
_DAMPING = np.diag([2.0, 2.0, 1e-4, 2.0, 2.0, 1e-4]).astype(np.float32) * 0.25


@dataclass
class Patches:
    warps: Array
    """(N, 2, 3) from patch to image; the last column is the feature's position."""
    templates: Array
    """(N, P) with zero mean and unit length."""
    solvers: Array
    """(N, 6, P) from a difference in appearance to a change of warp."""

    @classmethod
    def cut(cls, image: Array, points: Array) -> "Patches":
        warps = np.zeros((len(points), 2, 3), np.float32)
        warps[:, 0, 0] = warps[:, 1, 1] = 1
        warps[:, :, 2] = points
        templates, contrast = _normalise(_sample(image, warps))
        slopes = []
        for axis in range(2):
            nudge = np.zeros((2, 3), np.float32)
            nudge[axis, 2] = 0.75
            rise = _sample(image, warps + nudge) - _sample(image, warps - nudge)
            slopes.append((rise / (1.5 * contrast))[:, None] * _GRID)
        jacobian = np.concatenate(slopes, axis=1)
        jacobian -= jacobian.mean(axis=2, keepdims=True)
        jacobian -= (jacobian @ templates[:, :, None]) * templates[:, None]
        hessian = jacobian @ jacobian.transpose(0, 2, 1) + _DAMPING
        return cls(warps, templates, np.linalg.inv(hessian) @ jacobian)

    def __getitem__(self, chosen: Array) -> "Patches":
        return Patches(self.warps[chosen], self.templates[chosen], self.solvers[chosen])

    def __setitem__(self, chosen: Array, other: "Patches") -> None:
        self.warps[chosen] = other.warps
        self.templates[chosen] = other.templates
        self.solvers[chosen] = other.solvers

    def __add__(self, other: "Patches") -> "Patches":
        return Patches(
            np.concatenate([self.warps, other.warps]),
            np.concatenate([self.templates, other.templates]),
            np.concatenate([self.solvers, other.solvers]),
        )

    def align(self, image: Array, starts: Array, roll: float) -> tuple[Array, Array]:
        """Refine from `starts`, the image having turned by `roll`. Gives positions and trust."""
        cosine, sine = np.cos(roll), np.sin(roll)
        warps = np.array([[cosine, -sine], [sine, cosine]], np.float32) @ self.warps
        warps[:, :, 2] = starts
        for _ in range(2):
            seen, _ = _normalise(_sample(image, warps))
            change = (self.solvers @ seen[:, :, None]).reshape(-1, 2, 3)
            warps -= warps[:, :, :2] @ change
        self.warps = warps
        likeness = np.einsum("np,np->n", seen, self.templates)
        stretch = np.einsum("nij,nij->n", warps[:, :, :2], warps[:, :, :2]) / 2
        trusted = (likeness > 0.85) & (norms(warps[:, :, 2] - starts) < 1.5)
        return warps[:, :, 2], trusted & (stretch > 0.45) & (stretch < 2.5)


def _sample(image: Array, warps: Array) -> Array:
    if len(warps) == 0:
        return np.zeros((0, _SIDE**2), np.float32)
    x, y = warps[:, 0] @ _GRID, warps[:, 1] @ _GRID
    return cv2.remap(image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def _normalise(patches: Array) -> tuple[Array, Array]:
    patches -= patches.mean(axis=1, keepdims=True)
    contrast = norms(patches)[:, None] + np.float32(1e-3)
    return patches / contrast, contrast
