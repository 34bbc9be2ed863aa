"""An accelerometer's gains and bias, from rests on its six faces.

The fit makes each rest's corrected reading as long as gravity. It does not use the reading's
direction, so a face need not be level, nor the sensor square in its case.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from gyroless_ros.calibrate.rests import (
    FACES,
    MAX_SLANT,
    REST_SECONDS,
    TILTED,
    Rest,
    RestFinder,
    nearest_face,
)
from gyroless_ros.calibrate.state import SYMMETRIC
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import GRAVITY, Array
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.learnt import with_sigma
from gyroless_ros.core.values import AccelerometerIntrinsics, ImuSample
from gyroless_ros.io.calibration import PartialCalibration, save_calibration
from gyroless_ros.io.files import PathLike

# The unknowns are the symmetric matrix's diagonal, its cross-axis terms, and the bias.
_DIAGONAL, _CROSS, _BIAS = slice(0, 3), slice(3, 6), slice(6, 9)
_CROSS_SIGMA = 0.01  # data sheets give 1% to 2% of cross-axis sensitivity
_HELD = 1e3
_DRIFT_SIGMA = 0.01  # m/s² from one rest to another, which a rest's own scatter does not show
_MAX_RESIDUAL, _MAX_BIAS_SIGMA = 0.1, 0.06  # m/s²
_MAX_GAIN_RATIO = 1.3  # data sheets allow each axis ±10%


@dataclass(frozen=True, eq=False)
class SixPositionResult:
    intrinsics: AccelerometerIntrinsics
    matrix_sigmas: Array
    bias_sigmas: Array
    rests: list[Rest]

    @property
    def residuals(self) -> Array:
        """For each rest, the length of the corrected reading less gravity, in m/s²."""
        return _errors(self.intrinsics, self.rests)

    def summary(self) -> list[str]:
        """A line for each estimate, with one standard deviation, and one for the residual."""
        diagonal = self.intrinsics.matrix.diagonal()
        gains = with_sigma(1 / diagonal, self.matrix_sigmas.diagonal() / diagonal**2, 1, 4)
        before = _rms(_errors(AccelerometerIntrinsics(), self.rests))
        lines = [
            f"gains     {gains}",
            f"bias      {with_sigma(self.intrinsics.bias, self.bias_sigmas, 1, 3)} m/s²",
            f"residual  {_rms(self.residuals):.3f} m/s² RMS over {len(self.rests)} rests, "
            f"from {before:.3f} uncalibrated",
        ]
        if len(self.rests) == len(FACES):
            lines.append(
                "six rests always fit exactly; lay the device on one face a second time to check "
                "the result"
            )
        return lines

    def save(self, path: PathLike) -> None:
        extra = {
            "accelerometer_matrix_std": self.matrix_sigmas,
            "accelerometer_bias_std": self.bias_sigmas,
            "accelerometer_residual": _rms(self.residuals),
        }
        save_calibration(path, PartialCalibration(accelerometer=self.intrinsics), extra)


def six_position(
    samples: Iterable[ImuSample], problems: Problems | None = None
) -> SixPositionResult:
    """Fits the gains and the bias. Raises `GyrolessError` if the samples do not determine them."""
    finder = RestFinder(problems)
    for sample in samples:
        finder.add(sample)
    if finder.fault and not finder.rests:
        raise GyrolessError(finder.fault)
    if finder.seconds < REST_SECONDS:
        raise GyrolessError(
            f"the samples' stamps span only {finder.seconds:.1f} s; check their unit, and record "
            f"{REST_SECONDS + 1:.0f} s on each face"
        )
    return fit_rests(finder.rests)


def instruction(face: str) -> str:
    way = "up" if face[0] == "+" else "down"
    return (
        f"lay the device with the accelerometer's {face[1]} axis pointing {way}, and leave it "
        f"still for {REST_SECONDS + 1:.0f} s"
    )


def fit_rests(rests: list[Rest]) -> SixPositionResult:
    _check_faces(rests)
    start, sigmas = _from_opposite_faces(rests), np.hypot([r.sigma for r in rests], _DRIFT_SIGMA)

    # Rests on faces hardly observe the cross-axis terms. Hold those terms unless there is a tilted
    # rest, or they would absorb the sensor's drift.
    stiffness = 1.0 if any(rest.face == TILTED for rest in rests) else _HELD

    def whitened(unknowns: Array) -> Array:
        prior = stiffness * _cross(unknowns) / _CROSS_SIGMA
        return np.r_[_errors(_intrinsics(unknowns), rests) / sigmas, prior]

    fit = least_squares(whitened, start, method="lm")
    jacobian = np.vstack([fit.jac[:-3], fit.jac[-3:] / stiffness])  # held terms are still unknown
    # Rests that disagree by more than their σ widen the result's.
    variance_factor = max(1.0, 2 * fit.cost / max(len(rests) - len(FACES), 1))
    deviations = np.sqrt(variance_factor * np.linalg.inv(jacobian.T @ jacobian).diagonal())
    intrinsics = _intrinsics(fit.x.round(6) + 0.0)  # with no negative zeros
    result = SixPositionResult(intrinsics, deviations[SYMMETRIC], deviations[_BIAS], rests)
    _check_fit(result)
    return result


def _intrinsics(unknowns: Array) -> AccelerometerIntrinsics:
    return AccelerometerIntrinsics(unknowns[SYMMETRIC], unknowns[_BIAS])


def _cross(unknowns: Array) -> Array:
    """Returns the cross-axis terms as fractions of the mean gain."""
    return unknowns[_CROSS] / unknowns[_DIAGONAL].mean()


def _errors(intrinsics: AccelerometerIntrinsics, rests: list[Rest]) -> Array:
    corrected = intrinsics.corrected(np.array([rest.reading for rest in rests]))
    return np.linalg.norm(corrected, axis=1) - GRAVITY


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _from_opposite_faces(rests: list[Rest]) -> Array:
    """The textbook's solution, which takes each face to be level."""
    up, down = (
        np.array(
            [
                np.mean([rest.reading[index] for rest in rests if rest.face == sign + axis])
                for index, axis in enumerate("xyz")
            ]
        )
        for sign in "+-"
    )
    diagonal = 2 * GRAVITY / (up - down)
    return np.r_[diagonal, np.zeros(3), diagonal * (up + down) / 2]


def _check_faces(rests: list[Rest]) -> None:
    if not rests:
        raise GyrolessError(
            f"the accelerometer never lay still for {REST_SECONDS:.0f} s; stop any motor, and put "
            "the device down on each face instead of holding it"
        )
    missing = [face for face in FACES if all(rest.face != face for rest in rests)]
    if not missing:
        return
    cause = f"the device never rested with {' or '.join(missing)} up"
    for face, slant in (nearest_face(rest.reading) for rest in rests if rest.face == TILTED):
        if face in missing:
            raise GyrolessError(
                f"{cause}; one resting pose is {math.degrees(slant):.0f}° from {face}, so lay the "
                f"device within {math.degrees(MAX_SLANT):.0f}° of that direction"
            )
    raise GyrolessError(f"{cause}; record all six faces, and next {instruction(missing[0])}")


def _check_fit(result: SixPositionResult) -> None:
    errors = np.abs(result.residuals)
    excess = errors - 3 * np.array([rest.sigma for rest in result.rests])
    if excess.max() > _MAX_RESIDUAL:
        raise GyrolessError(
            f"the rests disagree: one ({result.rests[excess.argmax()].face}) is "
            f"{errors[excess.argmax()]:.2f} m/s² off the fit; let the sensor warm up, keep its "
            "range fixed, and calibrate where the floor does not move"
        )
    gains = 1 / result.intrinsics.matrix.diagonal()
    if not gains.max() < _MAX_GAIN_RATIO * gains.min():
        raise GyrolessError(
            f"the gains of x, y and z are {', '.join(f'{gain:.2f}' for gain in gains)}, which "
            "differ too much for a working sensor; check that no axis clips and that the range "
            "stays fixed"
        )
    if (sigma := result.bias_sigmas.max()) > _MAX_BIAS_SIGMA:
        raise GyrolessError(
            f"the bias is uncertain by {sigma:.2f} m/s², because the readings at rest are noisy, "
            "slanted or inconsistent; leave the device for longer on each face, on a firm and "
            "level surface"
        )
