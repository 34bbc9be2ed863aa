"""Decides whether a fit is good enough to save, and if not, what the user should do."""

from dataclasses import dataclass

import numpy as np

from gyroless_ros.calibrate.evidence import Evidence
from gyroless_ros.calibrate.fit import Fit
from gyroless_ros.calibrate.links import residual_density
from gyroless_ros.calibrate.reconstruction import Reconstruction
from gyroless_ros.core.factors.states import EXTRINSIC, LENS, TIME_OFFSET
from gyroless_ros.core.geometry.rotations import Array, cross, norms, unit

MIN_SECONDS = 5.0
MAX_ROTATION_SIGMA = np.radians(1.0)
MAX_OFFSET_SIGMA = 0.005
MAX_FOCAL_SIGMA = 0.015
MIN_GRAVITY_SWING = np.radians(2.0)
"""Half of the smallest swing with which a calibration without a gyro or a hint has succeeded."""

_MAX_RESIDUAL = 0.25  # m/s²/√Hz
_MAX_GYRO_NOISE = 0.02  # rad/s/√Hz
_MAX_RAY_ERROR = 0.004  # radians, at the median
_MIN_SPECIFIC_FORCE_CHANGE = 0.2  # m/s²
_MIN_RATE_CHANGE = 0.02  # rad/s
_GOOD_TILT = np.radians(12)

REMEDIES = {
    "texture": "point the camera at a lit, textured scene and move it smoothly",
    "tilt": "tilt the camera up and down by 30° or more",
    "roll": "roll it to the left and right by 30° or more",
    "turn": "turn it from side to side",
    "shake": "move it briskly back and forth, sideways and up and down",
    "speed": "change direction more often",
    "time": "keep going for longer",
    "agreement": "check that both sensors are fixed to one body, that the axes are right-handed "
    "with +g upward at rest, and that the clocks agree within 0.25 s",
}


@dataclass(frozen=True)
class Refusal:
    """Explains why no calibration was found, and what the user should do."""

    cause: str
    missing: tuple[str, ...]
    """Keys of `REMEDIES`, the most pressing first."""

    @property
    def message(self) -> str:
        """The cause and the remedies, as one sentence."""
        remedies = ", and ".join(REMEDIES[key] for key in self.missing)
        return f"{self.cause}; {remedies}" if remedies else self.cause


DISAGREEMENT = Refusal("the inertial readings do not match the images", ("agreement",))


def refuse_early(evidence: Evidence) -> Refusal | None:
    """Makes the cheap checks that need only the stamps and the readings."""
    imu, frames = evidence.imu, evidence.frames
    if evidence.fault:
        return Refusal(evidence.fault, ())
    if not frames:
        return Refusal("there are no images; check the camera", ())
    if imu is None:
        return Refusal("no accelerometer sample came with the images; check its driver", ())
    if evidence.use_gyro and (imu.rates is None or not imu.rates.any()):
        return Refusal("there is no gyro in these samples; calibrate without one", ())
    seconds = min((frames[-1].stamp_ns - frames[0].stamp_ns) * 1e-9, np.ptp(imu.times))
    short = ("time",) * int(seconds < MIN_SECONDS)
    if seconds >= 1:
        smooth = imu.means(np.arange(imu.times[0], imu.times[-1], 0.25))
        if _spreads(smooth[:, :3])[0] < _MIN_SPECIFIC_FORCE_CHANGE:
            cause = (
                "gravity never changed direction, so the device was at rest or turned only about "
                "the vertical"
            )
            return Refusal(cause, ("tilt", "roll", *short))
        if evidence.use_gyro and _spreads(smooth[:, 3:])[1] < _MIN_RATE_CHANGE:
            cause = "the device turned about one axis at most"
            return Refusal(cause, ("tilt", "roll", "turn", *short))
    return Refusal(f"{seconds:.1f} s is too short", short) if short else None


def gravity_swing(specific_forces: Array) -> float:
    """Returns the σ of the forces' direction along its main axis, in radians.

    Each force should be a mean over half a second.
    """
    return float(_spreads(specific_forces / (norms(specific_forces)[:, None] + 1e-9))[0])


def lacks_tilt(fit: Fit) -> bool:
    """Whether the rotation is far too uncertain because the device tilted and rolled too little."""
    is_weak = rotation_sigma(fit) > 1.5 * MAX_ROTATION_SIGMA
    return is_weak and set(missing_motion(fit.state)) == {"tilt", "roll"}


def explains_images(fit: Fit) -> bool:
    focal = fit.state.lens.focal * (1 + fit.state[LENS][0])
    return bool(np.median(fit.pixel_errors) < _MAX_RAY_ERROR * focal)


def cost_of(fit: Fit) -> float:
    """A cost for comparing fits of the same data. Vision has more rows, so it weighs more."""
    return residual_density(fit.noise) * fit.noise.pixel**3 * (10 if fit.state.is_behind else 1)


def rotation_sigma(fit: Fit) -> float:
    """Returns the σ of the extrinsic rotation about its least certain axis."""
    return float(np.sqrt(np.abs(np.linalg.eigvalsh(fit.covariance_of(EXTRINSIC))).max()))


def refuse_fit(fit: Fit, max_rotation_sigma: float = MAX_ROTATION_SIGMA) -> Refusal | None:
    state, gain = fit.state, 1 + fit.state[LENS][0]
    offset_sigma, focal_sigma = fit.sigmas_of(TIME_OFFSET)[0], fit.sigmas_of(LENS)[0] / gain
    if not residual_density(fit.noise) < _MAX_RESIDUAL or not fit.noise.gyro < _MAX_GYRO_NOISE:
        return DISAGREEMENT
    if not explains_images(fit):
        cause = "the images fit no rigid scene with this camera model; check the intrinsics"
        return Refusal(cause, ("texture",))
    if not rotation_sigma(fit) <= max_rotation_sigma:
        cause = f"the rotation is known only to {np.degrees(rotation_sigma(fit)):.1f}° (1σ)"
        if residual_density(fit.noise) > _MAX_RESIDUAL / 3:
            cause += ", and the fit is poor, which can mean wrong intrinsics"
        return Refusal(cause, missing_motion(state))
    if state.is_behind:
        return Refusal("the best fit puts the scene behind the camera", ("shake", "agreement"))
    if not offset_sigma <= MAX_OFFSET_SIGMA:
        cause = f"the time offset is known only to {1e3 * offset_sigma:.0f} ms (1σ)"
        return Refusal(cause, ("speed",))
    if not focal_sigma <= MAX_FOCAL_SIGMA:
        cause = f"the focal length is known only to {focal_sigma:.1%} (1σ)"
        return Refusal(cause, ("turn", "tilt"))
    return None


def missing_motion(state: Reconstruction) -> tuple[str, ...]:
    """Names the missing motions, from how far gravity moved in the camera's frame.

    That measure hardly depends on the mounting.
    """
    ups = state.rotations[:, 2]
    up = unit(ups.mean(axis=0))
    sideways = np.eye(3)[int(abs(up[0]) > abs(up[1]))]
    nod = unit(cross(sideways, up))
    swings = {"tilt": np.std(ups @ nod), "roll": np.std(ups @ cross(up, nod))}
    missing = sorted((key for key in swings if swings[key] < _GOOD_TILT), key=swings.__getitem__)
    return tuple(missing) or ("shake", "time")


def _spreads(values: Array) -> Array:
    """Standard deviations along the principal axes, the largest first."""
    return np.linalg.svd(values - values.mean(axis=0), compute_uv=False) / np.sqrt(len(values))
