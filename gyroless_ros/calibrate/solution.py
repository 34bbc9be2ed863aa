"""From evidence to a calibration or a refusal."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gyroless_ros.calibrate import verdict
from gyroless_ros.calibrate.alignment import DISTINCT, Guess, align
from gyroless_ros.calibrate.evidence import MAX_TIME_OFFSET, Evidence, Imu
from gyroless_ros.calibrate.fit import Fit
from gyroless_ros.calibrate.keyframes import Observations, choose_keyframes, observe
from gyroless_ros.calibrate.links import residual_density
from gyroless_ros.calibrate.reconstruction import Reconstruction
from gyroless_ros.calibrate.result import Result, summarise
from gyroless_ros.calibrate.smoothing import Problem, smooth
from gyroless_ros.calibrate.stacks import rotate
from gyroless_ros.calibrate.verdict import Refusal
from gyroless_ros.calibrate.visual_path import visual_path
from gyroless_ros.calibrate.with_gyro import direct_state, match_turns
from gyroless_ros.core.arguments import check_function, check_kind
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.estimation.solver import SolveError
from gyroless_ros.core.estimation.variables import Variable
from gyroless_ros.core.factors.states import (
    BIAS,
    EXTRINSIC,
    GAIN,
    GYRO_BIAS,
    LENS,
    LEVER_ARM,
    READOUT,
    TIME_OFFSET,
    UP,
)
from gyroless_ros.core.geometry.lens import ROUGH_LENS
from gyroless_ros.core.geometry.rotations import Array, angle_of, level

_HINT_SIGMA = np.radians(1.5)  # how well a device's design fixes its mounting
_CLEARLY_WORSE = 1.5  # times the winner's cost
_GOOD_RESIDUAL = 0.04  # m/s²/√Hz; above it, the fit may lie in a false minimum
# In metres. A start that is too near distorts the path more than one that is too far.
_MIN_DEPTH = 2.0
_STARTING_RELIEF, _FREE_RELIEF = 0.4, 3.0
_ROUNDS = 8
_Sigmas = dict[Variable, Array | float]
_OF_READOUT: _Sigmas = {READOUT: 0.03}
_OF_LENS: _Sigmas = {LENS: np.r_[0.5, 2 * ROUGH_LENS[1:]]}
_OF_GYRO: _Sigmas = {GYRO_BIAS: GYRO_BIAS.sigma}
_OF_ACCELEROMETER: _Sigmas = {
    UP: np.inf,
    EXTRINSIC: np.pi,
    TIME_OFFSET: MAX_TIME_OFFSET,
    LEVER_ARM: 0.2,
    BIAS: 0.3,
    # The fit keeps each pair of cross-axis terms equal, so the pair has a σ of 0.005.
    GAIN: np.where(np.eye(3), 0.01, 0.007).ravel(),
}
_NO_VISION = Refusal("too few features can be tracked from image to image", ("texture",))


def solve(evidence: Evidence, progress: Callable[[str], None] = lambda _: None) -> Result | Refusal:
    """Finds the calibration from `Calibrator.evidence()`, or returns a `Refusal`.

    `progress` is called at every iteration, with the name of the step.
    """
    check_kind("the evidence", evidence, Evidence, "give Calibrator.evidence()")
    check_function("progress", progress)
    if refusal := verdict.refuse_early(evidence):
        return refusal
    imu, camera, frames = evidence.imu, evidence.camera, evidence.frames
    assert imu is not None and camera is not None
    span = imu.times[0] + MAX_TIME_OFFSET, imu.times[-1] - MAX_TIME_OFFSET
    chosen = choose_keyframes(frames, *span)
    if len(chosen) < 10:
        return _NO_VISION
    seen = observe(frames, chosen, camera, evidence.readout_time)
    if np.diff(seen.times)[seen.linked].sum() < verdict.MIN_SECONDS / 2:
        return _NO_VISION
    try:
        with np.errstate(all="ignore"):  # a wild trial step is rejected by its cost
            return _Solver(evidence, imu, seen, progress).solve()
    except (SolveError, np.linalg.LinAlgError):
        return Refusal("the motion leaves the fit undetermined", ("tilt", "roll", "shake"))
    except GyrolessError as error:
        return Refusal(str(error), ())


class _Solver:
    def __init__(
        self, evidence: Evidence, imu: Imu, seen: Observations, progress: Callable[[str], None]
    ) -> None:
        self._evidence, self._seen, self._progress = evidence, seen, progress
        self._imu = imu if evidence.use_gyro else Imu(imu.times, imu.forces)
        of_camera = _OF_READOUT | ({} if evidence.camera_is_known else _OF_LENS)
        self._sigmas = of_camera | _OF_ACCELEROMETER | (_OF_GYRO if evidence.use_gyro else {})
        self._path = visual_path(seen, of_camera, partial(progress, "following the camera"))

    def solve(self) -> Result | Refusal:
        if self._evidence.use_gyro:
            fit, refusal = self._with_gyro()
        elif guesses := align(self._seen, self._path.state, self._imu):
            fit, refusal = self._without_gyro(guesses)
        else:
            return _NO_VISION
        hint, hinted = self._evidence.hint, False
        is_open = refusal is not None and "agreement" not in refusal.missing
        if is_open and hint is not None and (settled := self._with_hint(fit, hint)):
            fit, refusal, hinted = settled, verdict.refuse_fit(settled, 2 * _HINT_SIGMA), True
        return refusal or summarise(self._evidence, fit, self._seen.times[0], hinted)

    def _with_hint(self, free: Fit, hint: Array) -> Fit | None:
        """Refits with the hint as a prior. Returns None if the motion contradicts the hint."""
        guess = Guess(hint, free.state[TIME_OFFSET].item(), 0.0, 0.0)
        fit = self._refine(self._from_guess(guess, self._imu), self._imu, hint)
        free_apart, apart = (angle_of(one.state.camera_from_imu @ hint.T) for one in (free, fit))
        # A free fit over 90° from the hint is a mirrored solution, so only the costs are compared.
        rejected = 3 * np.hypot(verdict.rotation_sigma(free), _HINT_SIGMA) < free_apart < np.pi / 2
        worse = verdict.cost_of(fit) / verdict.cost_of(free)
        if (
            apart > 3 * _HINT_SIGMA
            or worse > _CLEARLY_WORSE
            or (rejected and worse > 1 / _CLEARLY_WORSE)
        ):
            return None
        return fit

    def _with_gyro(self) -> tuple[Fit, Refusal | None]:
        seen, errors = self._seen, self._path.pixel_errors
        sound = np.maximum.reduceat(errors, seen.firsts) < 6 * np.median(errors)
        start = direct_state(seen, match_turns(seen, self._path.state, self._imu), self._imu, sound)
        scene_inverse_depth = np.clip(start.scene_inverse_depth, 0.02, 1.0)
        start = replace(
            start, inverse_depths=np.clip(start.inverse_depths, 0, 3 * scene_inverse_depth)
        )
        fit = self._refine(start, self._imu)
        if verdict.explains_images(self._path) and not verdict.explains_images(fit):
            return fit, verdict.DISAGREEMENT  # the path has followed a wrong gyro
        return fit, verdict.refuse_fit(fit)

    def _without_gyro(self, guesses: list[Guess]) -> tuple[Fit, Refusal | None]:
        fits = []
        for guess in guesses:
            fits.append(fit := self._refine(self._from_guess(guess, self._imu), self._imu))
            is_good = residual_density(fit.noise) < _GOOD_RESIDUAL and not fit.state.is_behind
            if is_good and (refusal := verdict.refuse_fit(fit)):
                return fit, refusal  # this fit explains the data, so another guess cannot do better
            best = min(fits, key=verdict.cost_of)
            # With little tilt, the first guess may be upside down. If the second fails too, the
            # user must tilt the device more.
            if len(fits) >= min(len(guesses), 2) and verdict.lacks_tilt(best):
                return best, verdict.refuse_fit(best)
        winner = guesses[[fit is best for fit in fits].index(True)]
        if residual_density(best.noise) > _GOOD_RESIDUAL:
            fits.append(self._refine(_flattened(best.state), self._imu))
            best = min(fits, key=verdict.cost_of)
        if winner.scale < 0 or residual_density(best.noise) > _GOOD_RESIDUAL:
            # Mirrored axes and an upside-down world give the same gravity, but different paths.
            mirrored = Imu(self._imu.times, -self._imu.forces)
            alternative = self._refine(self._from_guess(winner, mirrored), mirrored)
            if _CLEARLY_WORSE * verdict.cost_of(alternative) < verdict.cost_of(best):
                return best, Refusal("the accelerometer's axes are mirrored", ("agreement",))
        if refusal := verdict.refuse_fit(best):
            return best, refusal
        for fit in fits:
            apart = angle_of(fit.state.camera_from_imu @ best.state.camera_from_imu.T)
            if apart > DISTINCT and verdict.cost_of(fit) < _CLEARLY_WORSE * verdict.cost_of(best):
                cause = f"two rotations {np.degrees(apart):.0f}° apart fit equally well"
                return best, Refusal(cause, verdict.missing_motion(best.state))
        return best, None

    def _from_guess(self, guess: Guess, imu: Imu) -> Reconstruction:
        seen, path = self._seen, self._path.state
        edges = seen.times[:, None] + guess.time_offset + [-0.05, 0.05]
        specific_forces = imu.means(edges)[:, 0, :3]
        in_map = rotate(path.rotations @ guess.camera_from_imu, specific_forces)
        worlds = [level(in_map[seen.stretches == n].sum(axis=0)) for n in np.unique(seen.stretches)]
        level_path = replace(
            path,
            rotations=np.array(worlds)[seen.stretches] @ path.rotations,
            inverse_depths=path.inverse_depths / np.clip(abs(guess.scale), 1, 50),
            camera_from_imu=guess.camera_from_imu,
        )
        return _flattened(level_path.with_values({TIME_OFFSET: np.array([guess.time_offset])}))

    def _refine(self, start: Reconstruction, imu: Imu, hint: Array | None = None) -> Fit:
        """Optimises first the path, with the depths held near their start, and then everything."""
        tick = partial(self._progress, "fitting the inertial readings")
        seen, is_felt = self._seen, self._felt_links(imu, start)
        rough = smooth(Problem(seen, {}, _STARTING_RELIEF, imu, is_felt), start, 1, tick=tick)
        sigmas = self._sigmas | ({} if hint is None else {EXTRINSIC: _HINT_SIGMA})
        problem = Problem(seen, sigmas, _FREE_RELIEF, imu, is_felt)
        return smooth(problem, rough.state, _ROUNDS, rough.noise, tick)

    def _felt_links(self, imu: Imu, state: Reconstruction) -> Array:
        times = self._seen.times
        shifted = times + state[TIME_OFFSET]
        usable = imu.unbroken(shifted[:-1], shifted[1:])
        usable &= self._seen.linked if imu.rates is None else np.diff(times) < 1
        if usable.sum() < 10:
            raise GyrolessError("the inertial samples are full of gaps; check their driver")
        return usable


def _flattened(state: Reconstruction) -> Reconstruction:
    """Removes the translation, and gives all landmarks the same depth.

    Vision alone often finds the scene reversed in depth. From this neutral start, the accelerometer
    decides which way the camera moved.
    """
    still, scene_inverse_depth = 0 * state.positions, abs(state.scene_inverse_depth)
    flat = np.full(len(state.rays), min(scene_inverse_depth, 1 / _MIN_DEPTH))
    return replace(state, positions=still, velocities=still, inverse_depths=flat)
