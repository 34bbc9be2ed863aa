"""From evidence to a calibration or a refusal."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gyroless_ros.calibrate import verdict
from gyroless_ros.calibrate.alignment import DISTINCT, Guess, align
from gyroless_ros.calibrate.evidence import MAX_TIME_OFFSET, Evidence, Imu
from gyroless_ros.calibrate.inertial_term import InertialTerm
from gyroless_ros.calibrate.keyframes import Observations, choose_keyframes, observe
from gyroless_ros.calibrate.refinement import Fit, Problem, refine
from gyroless_ros.calibrate.result import Result, summarise
from gyroless_ros.calibrate.state import (
    BIAS,
    CONSTANTS,
    FOCAL,
    GAINS,
    GYRO_BIAS,
    LENS,
    LEVER,
    MOUNT,
    OFFSET,
    READOUT,
    State,
    rotate,
)
from gyroless_ros.calibrate.verdict import Refusal
from gyroless_ros.calibrate.visual_path import turning_only, visual_path
from gyroless_ros.calibrate.with_gyro import direct_state, match_turns
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.lens import ROUGH_LENS
from gyroless_ros.core.geometry.rotations import Array, angle_of, level

_HINT_SIGMA = np.radians(1.5)  # how well a device's design fixes its mounting
_CLEARLY_WORSE = 1.5  # times the winner's cost
_GOOD_RESIDUAL = 0.04  # m/s²/√Hz; above it, the fit may lie in a false minimum
_MIN_DEPTH = 2.0  # m. A start that is too near throws the path further than one too far.
_NO_VISION = Refusal("too few features last from image to image", ("texture",))


def solve(evidence: Evidence, progress: Callable[[str], None] = lambda _: None) -> Result | Refusal:
    """`progress` is called at every iteration, with the name of the step."""
    if refusal := verdict.refuse_early(evidence):
        return refusal
    imu, camera, frames = evidence.imu, evidence.camera, evidence.frames
    assert imu is not None and camera is not None
    span = imu.times[0] + MAX_TIME_OFFSET, imu.times[-1] - MAX_TIME_OFFSET
    chosen = choose_keyframes(frames, *span)
    if len(chosen) < 10:
        return _NO_VISION
    seen = observe(frames, chosen, camera.height)
    if np.diff(seen.times)[seen.linked].sum() < verdict.MIN_SECONDS / 2:
        return _NO_VISION
    try:
        with np.errstate(all="ignore"):  # a wild trial step is rejected by its cost
            return _Solver(evidence, imu, seen, turning_only(seen, camera), progress).solve()
    except np.linalg.LinAlgError:
        return Refusal("the motion leaves the fit undetermined", ("tilt", "roll", "shake"))
    except GyrolessError as error:
        return Refusal(str(error), ())


class _Solver:
    def __init__(
        self,
        evidence: Evidence,
        imu: Imu,
        seen: Observations,
        start: State,
        progress: Callable[[str], None],
    ) -> None:
        self._evidence, self._seen, self._progress = evidence, seen, progress
        self._imu = imu if evidence.use_gyro else Imu(imu.times, imu.forces)
        self._means, self._sigmas = np.zeros((2, CONSTANTS))
        self._means[READOUT], self._sigmas[READOUT] = evidence.readout_time, 0.03
        if not evidence.camera_is_known:
            self._sigmas[LENS], self._sigmas[FOCAL] = 2 * ROUGH_LENS, 0.5
        tick = partial(progress, "following the camera")
        self._path = visual_path(seen, start, self._sigmas, self._means, tick)
        self._sigmas[MOUNT], self._sigmas[OFFSET] = np.pi, MAX_TIME_OFFSET
        self._sigmas[LEVER], self._sigmas[BIAS] = 0.2, 0.3
        self._sigmas[GAINS] = np.repeat([0.01, 0.005], 3)
        self._sigmas[GYRO_BIAS] = 0.1 * evidence.use_gyro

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
        inertial = self._inertial(self._imu, fit.state)
        return refusal or summarise(self._evidence, self._seen, inertial, fit, hinted)

    def _with_hint(self, free: Fit, hint: Array) -> Fit | None:
        """None if the motion contradicts the hint."""
        guess = Guess(hint, free.state.constants[OFFSET], 0.0, 0.0)
        fit = self._refine(self._from_guess(guess, self._imu), self._imu, hint)
        free_apart, apart = (angle_of(one.state.camera_from_imu @ hint.T) for one in (free, fit))
        # Further than a right angle, the free fit is a mirrored one, and only the cost can judge.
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
        scene_inverse_depth = np.clip(np.median(start.inverse_depths), 0.02, 1.0)
        start = replace(
            start, inverse_depths=np.clip(start.inverse_depths, 0, 3 * scene_inverse_depth)
        )
        fit = self._refine(start, self._imu)
        return fit, verdict.refuse_fit(fit)

    def _without_gyro(self, guesses: list[Guess]) -> tuple[Fit, Refusal | None]:
        fits = []
        for guess in guesses:
            fits.append(fit := self._refine(self._from_guess(guess, self._imu), self._imu))
            if verdict.residual_density(fit) < _GOOD_RESIDUAL and (
                refusal := verdict.refuse_fit(fit)
            ):
                return fit, refusal  # it explains the data, so no alternative can be preferred
            best = min(fits, key=verdict.cost_of)
            # Without tilt the first guess may be upside down. After the second, only motion helps.
            if len(fits) >= min(len(guesses), 2) and verdict.lacks_tilt(best):
                return best, verdict.refuse_fit(best)
        winner = guesses[[fit is best for fit in fits].index(True)]
        if verdict.residual_density(best) > _GOOD_RESIDUAL:
            fits.append(self._refine(_flattened(best.state), self._imu))
            best = min(fits, key=verdict.cost_of)
        if winner.scale < 0 or verdict.residual_density(best) > _GOOD_RESIDUAL:
            # Gravity cannot tell mirrored axes from a world upside down, but the path can.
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

    def _from_guess(self, guess: Guess, imu: Imu) -> State:
        seen, path = self._seen, self._path.state
        edges = seen.times[:, None] + guess.time_offset + [-0.05, 0.05]
        specific_forces = imu.means(edges)[:, 0, :3]
        in_map = rotate(path.rotations @ guess.camera_from_imu, specific_forces)
        worlds = [level(in_map[seen.stretches == n].sum(axis=0)) for n in np.unique(seen.stretches)]
        constants = path.constants.copy()
        constants[OFFSET] = guess.time_offset
        level_path = replace(
            path,
            rotations=np.array(worlds)[seen.stretches] @ path.rotations,
            inverse_depths=path.inverse_depths / np.clip(abs(guess.scale), 1, 50),
            camera_from_imu=guess.camera_from_imu,
            constants=constants,
        )
        return _flattened(level_path)

    def _refine(self, start: State, imu: Imu, hint: Array | None = None) -> Fit:
        """First the path alone, near the starting depths. Then everything."""
        tick = partial(self._progress, "fitting the inertial readings")
        scene_inverse_depth = float(np.median(start.inverse_depths))
        problem = Problem(
            self._seen,
            0 * self._sigmas,
            self._inertial(imu, start),
            self._means,
            hint,
            inverse_depth=(scene_inverse_depth, 0.2),
            speed=5.0,
        )
        rough = refine(problem, start, 3, tick=tick)
        sigmas = self._sigmas.copy()
        if hint is not None:
            sigmas[MOUNT] = _HINT_SIGMA
        scene_inverse_depth = float(np.median(rough.state.inverse_depths))
        speed = max(1.0, 2 * np.sqrt(3 * np.mean(rough.state.velocities**2)))
        problem = replace(
            problem, sigmas=sigmas, inverse_depth=(scene_inverse_depth, 2.0), speed=speed
        )
        return refine(problem, rough.state, 20, rough.noise, tick)

    def _inertial(self, imu: Imu, state: State) -> InertialTerm:
        times = self._seen.times
        shifted = times + state.constants[OFFSET]
        usable = imu.unbroken(shifted[:-1], shifted[1:])
        usable &= self._seen.linked if imu.rates is None else np.diff(times) < 1
        if usable.sum() < 10:
            raise GyrolessError("the inertial samples are full of gaps; check their driver")
        return InertialTerm(imu, times, np.flatnonzero(usable))


def _flattened(state: State) -> State:
    """With no translation and no relief, which vision alone often finds reversed in depth.

    From here it is the accelerometer that says which way the camera moved.
    """
    still, scene_inverse_depth = 0 * state.positions, abs(float(np.median(state.inverse_depths)))
    flat = np.full(len(state.rays), min(scene_inverse_depth, 1 / _MIN_DEPTH))
    return replace(state, positions=still, velocities=still, inverse_depths=flat)
