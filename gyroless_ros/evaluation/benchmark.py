"""Finding recordings, and running several methods over each with its frames decoded once."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from gyroless_ros import methods
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.values import Attitude, Frame, ImuSample, Status, WheelSample
from gyroless_ros.evaluation.metrics import Comparison, as_trajectory, compare, mean_nis
from gyroless_ros.io.recording import Recording
from gyroless_ros.io.screening import has_gyro
from gyroless_ros.io.trajectory import TUM_TRUTH, BodyFrame, Trajectory

logger = logging.getLogger(__name__)

_MARKERS = ("mav0", "cam0", "imu0", "rgb.txt", "metadata.yaml", TUM_TRUTH)
_SUFFIXES = (".bag", ".mcap", ".db3")
STARTS = 0, 1, 2, 3, 5
"""How many frames each run leaves out at the beginning. One run alone can be lucky."""


@dataclass(frozen=True, eq=False)
class Run:
    """One method on one recording."""

    estimate: Trajectory
    comparison: Comparison
    sigmas: Array
    lost_share: float
    milliseconds: float
    """CPU time a frame, without reading and decoding."""
    stage_milliseconds: dict[str, float]
    nis: dict[str, float]
    """The mean per degree of freedom, by update."""
    velocity: tuple[float, float] | None = None
    """The RMSE of the method's own velocity, and the share of its errors inside 3σ."""
    later_starts: tuple["Run", ...] = ()
    """The same, from each later first frame."""
    had_wheels: bool = False


@dataclass(frozen=True)
class Skip:
    reason: str
    crashed: bool = False


def find_recordings(folders: Iterable[Path]) -> dict[str, Path]:
    """Everything at any depth that looks like a recording, under names that tell them apart."""
    seen: set[Path] = set()
    found: list[Path] = []
    for folder in folders:
        if not folder.exists():
            raise GyrolessError(f"{folder} does not exist; give a folder that holds recordings")
        found += _search(folder.absolute(), seen)
    names = [path.resolve().name if path.name in ("..", "") else path.name for path in found]
    for depth in range(2, max((len(path.parts) for path in found), default=0) + 1):
        uses = Counter(names)
        names = [
            "-".join(path.parts[1:][-depth:]) if uses[name] > 1 or name == "mav0" else name
            for name, path in zip(names, found, strict=True)
        ]
    return dict(zip(names, found, strict=True))


def _search(path: Path, seen: set[Path]) -> Iterator[Path]:
    if path.resolve() in seen:
        return
    seen.add(path.resolve())
    try:
        if path.suffix in _SUFFIXES or any((path / marker).exists() for marker in _MARKERS):
            yield path
        elif path.is_dir():
            for child in sorted(path.iterdir()):
                if not child.name.startswith((".", "__MACOSX")):  # EuRoC's archives hold the latter
                    yield from _search(child, seen)
    except OSError as error:
        logger.warning("cannot search %s: %s", path, error.strerror)


@dataclass
class _Entrant:
    estimator: methods.Estimator
    waiting: list[ImuSample] = field(default_factory=list)
    """The samples of the frames before its first."""
    attitudes: list[Attitude] = field(default_factory=list)
    seconds: float = 0.0


class _Panel:
    """Many estimators as one. A method that fails drops out, and the others go on."""

    def __init__(self) -> None:
        self.problems = Problems()
        self.stage_seconds: dict[str, float] = {}
        self.entrants: dict[tuple[str, int], _Entrant] = {}
        """By method and first frame."""
        self.skips: dict[str, Skip] = {}
        self.frames = 0

    @property
    def has_window(self) -> bool:
        return any(methods.has_window(one.estimator) for one in self.entrants.values())

    def step(self, frame: Frame, samples: Iterable[ImuSample]) -> Attitude | None:
        samples, latest = list(samples), None
        felt = [sample for sample in samples if not isinstance(sample, WheelSample)]
        self.frames += 1
        for (name, start), entrant in self.entrants.items():
            if name in self.skips:
                continue
            entrant.waiting += samples if methods.has_window(entrant.estimator) else felt
            if self.frames <= start:
                continue
            given, entrant.waiting, started = entrant.waiting, [], time.process_time()
            try:
                attitude = entrant.estimator.step(frame, given)
            except Exception as error:
                logger.exception("%s failed at frame %d", name, self.frames)
                self.skips[name] = Skip(f"failed at frame {self.frames}: {error!r}", crashed=True)
                continue
            entrant.seconds += time.process_time() - started
            if attitude is not None:
                entrant.attitudes.append(attitude)
                latest = attitude
        return latest


def run_methods(
    recording: Recording,
    chosen: Mapping[str, str | Preset],
    parameters: Parameters | None = None,
    watch: Callable[[Iterator[Attitude]], Iterable[Attitude]] = iter,
    starts: Sequence[int] = (0,),
) -> dict[str, Run | Skip]:
    """Raises `GyrolessError` if no method could be scored on this recording."""
    truth = recording.ground_truth()
    if truth is None:
        raise GyrolessError("it has no ground truth")
    panel, calibration = _Panel(), recording.calibration
    for name, method in chosen.items():
        try:
            for start in starts:
                estimator = methods.create(calibration, method, parameters)
                if getattr(estimator, "needs_gyro", False) and not has_gyro(recording):
                    raise GyrolessError("the recording has no gyro")
                panel.entrants[name, start] = _Entrant(estimator)
        except GyrolessError as error:
            panel.skips[name] = Skip(str(error))
    if panel.entrants:
        for _ in watch(methods.follow(recording, panel)):
            pass
    outcomes: dict[str, Run | Skip] = dict(panel.skips)
    # A very short recording has no frame left for the later starts.
    reached = [starts[0], *(start for start in starts[1:] if start + 1 < panel.frames)]
    for name in chosen.keys() - panel.skips.keys():
        try:
            first, *later = (
                _scored(panel.entrants[name, start], truth, panel.frames - start)
                for start in reached
            )
            estimator = panel.entrants[name, starts[0]].estimator
            had_wheels = methods.has_window(estimator) and recording.has_wheels
            outcomes[name] = replace(first, later_starts=tuple(later), had_wheels=had_wheels)
        except GyrolessError as error:
            outcomes[name] = Skip(str(error))
    return {name: outcomes[name] for name in chosen}


def _scored(entrant: _Entrant, truth: Trajectory, frames: int) -> Run:
    attitudes = entrant.attitudes
    estimate = as_trajectory(attitudes, truth.frame or "imu")
    if not np.isfinite(estimate.rotations).all():
        raise GyrolessError("the method gave attitudes that are not finite")
    if (np.diff(estimate.stamps_ns) <= 0).any():
        raise GyrolessError("the recording's clock jumps back; split the recording at the jump")
    comparison = compare(estimate, truth)
    covariances = np.array([attitude.covariance for attitude in attitudes])
    stages = entrant.estimator.stage_seconds
    return Run(
        estimate,
        comparison,
        comparison.sigmas(estimate.stamps_ns, covariances),
        sum(attitude.status == Status.VISION_LOST for attitude in attitudes) / len(attitudes),
        1e3 * entrant.seconds / frames,
        {stage: 1e3 * seconds / frames for stage, seconds in stages.items()},
        mean_nis(attitudes),
        _velocity(attitudes, comparison, truth.frame or "imu"),
    )


def _velocity(
    attitudes: list[Attitude], comparison: Comparison, body: BodyFrame
) -> tuple[float, float] | None:
    by_stamp = {attitude.stamp_ns: attitude for attitude in attitudes}
    scored = [by_stamp[stamp_ns] for stamp_ns in comparison.stamps_ns.tolist()]
    if comparison.paths is None or scored[0].velocity is None:
        return None
    velocities = np.array([one.velocity for one in scored])
    if body == "camera":
        arms = np.array([one.camera_position for one in scored]) - [one.position for one in scored]
        velocities += np.cross([one.world_from_imu @ one.angular_velocity for one in scored], arms)
    sigmas = np.sqrt(np.array([one.velocity_covariance for one in scored]).diagonal(0, 1, 2))
    errors = comparison.paths.velocity_errors(velocities, comparison.true_yaws())
    known = np.isfinite(errors).all(axis=1)
    if not known.any():
        return None
    inside = np.abs(errors[known]) <= 3 * sigmas[known]
    return float(np.sqrt(np.mean(norms(errors[known]) ** 2))), float(inside.mean())
