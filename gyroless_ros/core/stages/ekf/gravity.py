"""The accelerometer as a direct measurement of gravity."""

import math

from gyroless_ros.core.geometry.rotations import GRAVITY, UP, Array, exp, skew
from gyroless_ros.core.stages.ekf.belief import BIAS, CAMERA, SELECT, Belief
from gyroless_ros.core.values import Motion, RelativePose


def camera_from_imu_at_samples(motion: Motion, pose: RelativePose) -> Array:
    """Return the accelerometer's rotation at its samples' middle, in the present camera frame."""
    return exp(-motion.sample_age * pose.angular_velocity) @ motion.mounting.camera_from_imu


def gravity_measurement(world_from_imu: Array, bias: Array) -> tuple[Array, Array]:
    """What an accelerometer at rest would read, and its Jacobian."""
    jacobian = world_from_imu.T @ skew(GRAVITY * UP) @ SELECT[CAMERA] + SELECT[BIAS]
    return GRAVITY * world_from_imu[2] + bias, jacobian


def observe_gravity(
    belief: Belief, world_from_imu: Array, specific_force: Array, variance: float, static: bool
) -> None:
    """Update the belief by gravity.

    Unless the device is static, the bias is not changed, because an acceleration would look like a
    bias.
    """
    expected, jacobian = gravity_measurement(world_from_imu, belief.mean[BIAS])
    residual = specific_force - expected
    if not static:
        # The residual is the arc and not the chord, so that it corrects a tilt of any size.
        x, y, z = world_from_imu @ (specific_force - belief.mean[BIAS])
        arc = GRAVITY * math.atan2(math.hypot(x, y), z) / max(math.hypot(x, y), 1e-9)
        residual = world_from_imu.T @ (arc * x, arc * y, 0.0)
    nis = belief.update(residual, jacobian, variance, frozen=None if static else BIAS)
    # A static update also measures the force's length, so we rescale its NIS to two degrees of
    # freedom.
    belief.nis["gravity"] = nis * 2 / 3 if static else nis
