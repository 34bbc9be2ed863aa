"""The usual ways to get an extrinsic wrong, each with the extrinsic that it should have been."""

from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.diagnoses import mirrored_image, wrong_axes, wrong_extrinsic
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import Diagnosis, Mounting

_LONG_LEVER_ARM = 2.0  # m; only a longer one is suspected of being in another unit


class Mistake(NamedTuple):
    words: str
    camera_from_imu: Array
    """The corrected rotation. It is a reflection if the mistake mirrors an axis."""
    imu_in_camera: Array


def usual_mistakes(given: Mounting) -> list[Mistake]:
    """Return the common mistakes that could have led to this mounting, the likeliest first."""
    rotation, lever_arm = given.camera_from_imu, given.imu_in_camera
    mistakes, length = [], np.linalg.norm(lever_arm)
    if length > _LONG_LEVER_ARM:
        # The motion cannot show whether a short lever arm is in millimetres or in centimetres.
        unit = "millimetres" if length > 10 * _LONG_LEVER_ARM else "millimetres (or centimetres)"
        mistakes.append(
            Mistake(f"its translation is in {unit}, not metres", rotation, lever_arm / 1e3)
        )
    inverse = rotation.T, -rotation.T @ lever_arm
    mistakes.append(Mistake("it is inverted, giving the camera in the IMU's frame", *inverse))
    named = {
        "-y, -z, x": "it is for the camera's x-forward link, not for its optical frame",
        "z, -x, -y": "it takes the optical frame for the camera's x-forward link",
        "-y, x, z": "it is off by a quarter turn about the optical axis",
        "y, -x, z": "it is off by a quarter turn about the optical axis",
        "-x, -y, z": "it is off by a half turn about the optical axis, as for an image upside down",
        "-x, y, z": "the image is mirrored left to right",
        "x, -y, z": "the image is mirrored top to bottom",
        "y, x, z": "the image is mirrored about a diagonal",
        "-y, -x, z": "the image is mirrored about a diagonal",
    }
    mixes = _signed_permutations()
    mistakes += [
        Mistake(words, mixes[axes] @ rotation, mixes[axes] @ lever_arm)
        for axes, words in named.items()
    ]
    words = "the accelerometer's x, y, z should be its {}"
    mistakes += [Mistake(words.format(axes), rotation @ mixes[axes], lever_arm) for axes in mixes]
    return mistakes + [
        Mistake(f"the camera's x, y, z should be its {axes}", mix @ rotation, mix @ lever_arm)
        for axes, mix in mixes.items()
        if axes not in named and np.linalg.det(mix) > 0
    ]


def are_alike(rotations: Array, other: Array) -> Array:
    """Whether each rotation is within 10° of `other`. A bias can hide such an angle for a while."""
    return np.asarray(np.sum(rotations * other, axis=(-2, -1)) > 2.97)


def diagnose(mistakes: list[Mistake], best: int) -> Diagnosis:
    """Describe the best mistake. If several give nearly its rotation, name the two likeliest."""
    found = mistakes[best]
    alike = [
        one
        for one in mistakes
        if are_alike(one.camera_from_imu, found.camera_from_imu)
        and (one is found or "metres" not in one.words + found.words)
    ][:2]
    words = ", or else ".join(one.words for one in alike)
    if np.linalg.det(found.camera_from_imu) > 0:
        return wrong_extrinsic(words, Mounting(*alike[0][1:]))
    return mirrored_image(words) if "mirrored" in words else wrong_axes(words)


def _signed_permutations() -> dict[str, Array]:
    """Return every signed permutation but the identity, by a name such as "-y, x, z"."""
    mixes = {}
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        names = ("-" * (sign < 0) + "xyz"[axis] for axis, sign in zip(order, signs, strict=True))
        mixes[", ".join(names)] = np.diag(signs) @ np.eye(3)[list(order)]
    del mixes["x, y, z"]
    return mixes
