"""The pose at any stamp: interpolated between the recent frames, and predicted past the newest.

The position is extrapolated at the newest velocity. The rotation is extrapolated at the newest
angular velocity, plus a correction that is linear in the last few angular velocities and
accelerations. A hand turns a device about the wrist, so the accelerometer shows a change of angular
velocity before the images do. The linear model is learnt online by ridge regression. The
covariances grow by the measured errors of recent predictions.
"""

import math
from bisect import bisect_left
from collections import deque
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

import cv2
import numpy as np

from gyroless_ros.core.geometry.rotations import (
    GRAVITY,
    IDENTITY,
    Array,
    exp,
    length,
    log,
    rotated_covariance,
)
from gyroless_ros.core.noise import UNSEEN_RATE
from gyroless_ros.core.values import Attitude, Innovations, Status

MAX_AHEAD_NS = 1_000_000_000
"""No pose is predicted further than this, or interpolated across a longer gap."""

# A model is learnt for each of these times ahead, in seconds. We interpolate linearly between them.
_HORIZONS = 0.05, 0.1, 0.2, 0.4, 1.0
_KNOTS = np.array([0.0, *_HORIZONS])[:, None]
_FRAMES = 4  # the regression uses the rates and accelerations of this many frames
_RIDGE = np.diag(np.tile([0.3, 0.3, 0.3, 3.0, 3.0, 3.0], _FRAMES))  # (rad/s)² and (m/s²)²
_MODEL_MEMORY_S, _ERROR_MEMORY_S = 20.0, 2.0
# The predicted change of rate is limited to this multiple of its RMS, so that a knock is not
# mistaken for a rotation.
_LARGEST_CHANGE = 3.0
_SETTLING_FRAMES = 8  # frames that are not learnt from, after a start or a loss of vision
_FIRST_ACCELERATION, _FIRST_ANGULAR_ACCELERATION = 1.0, 5.0  # σ per axis, until errors are known
_DOUBTFUL_RATE = 3.0  # a rate is unreliable above this multiple of its usual variance
_MAX_KEPT = 20_000
_NO_UPDATES = Innovations()
_stamp = attrgetter("stamp_ns")
_GROWING = "covariance", "angular_velocity_covariance", "position_covariance", "velocity_covariance"
_ON_DIAGONALS = np.kron(np.eye(len(_GROWING)), IDENTITY.ravel())


class _Forecast(NamedTuple):
    """A prediction that waits to be compared with the frames that follow."""

    start: Attitude
    features: Array
    turn: Array


class _Horizon:
    """Learns to predict the rotation over one time span, and measures the predictions' errors."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self._ns = seconds, round(seconds * 1e9)
        self.waiting: deque[_Forecast] = deque()
        self._products: Array = np.zeros((6 * _FRAMES + 3, 6 * _FRAMES + 3))
        """The sum of the outer products of the vectors [features, change of rate]."""
        self._count, self._learnt_ns = 1.0, 0
        self._model: Array = np.zeros((6 * _FRAMES, 3))
        self._limit = 0.0
        turn = min(_FIRST_ANGULAR_ACCELERATION * seconds / 2, UNSEEN_RATE) * seconds
        speed = _FIRST_ACCELERATION * seconds
        self._errors = [turn**2, (speed * seconds / 2) ** 2, speed**2, 0.0, 1.0]
        """Decaying sums of the squared errors of rotation, position and velocity, of the variance
        of the frames' rates, and of 1, which gives the count.
        """

    def turn(self, start: Attitude, features: Array) -> Array:
        """Predict the rotation vector over this horizon, in the accelerometer's frame.

        Some predictions are stored, for `learn` to compare with later frames.
        """
        change = features @ self._model
        if (size := length(change)) > self._limit:
            change *= self._limit / size
        turn = (start.angular_velocity + change) * self.seconds
        # Predictions that overlap by more than half would add little information.
        if not self.waiting or start.stamp_ns - self.waiting[-1].start.stamp_ns >= self._ns / 2:
            self.waiting.append(_Forecast(start, features, turn))
        return turn

    def variances(self, rate_variance: float) -> list[float]:
        """Return the variances per axis that a prediction adds to rotation, position, velocity."""
        turn, position, velocity, of_rate, count = self._errors
        # If a frame's rate is unusually uncertain, as without vision, its prediction is worse.
        excess = max(rate_variance - _DOUBTFUL_RATE * of_rate / count, 0.0)
        return [turn / count + excess * self.seconds**2, position / count, velocity / count]

    def learn(self, before: Attitude, after: Attitude) -> None:
        """Update the model from the stored predictions that end between these two frames."""
        seconds, span_ns = self.seconds, after.stamp_ns - before.stamp_ns
        while self.waiting and self.waiting[0].start.stamp_ns + self._ns <= after.stamp_ns:
            start, features, turn = self.waiting.popleft()
            share = (start.stamp_ns + self._ns - before.stamp_ns) / span_ns
            rotation = _slerp(before.world_from_imu, after.world_from_imu, share)
            missed = log((start.world_from_imu @ exp(turn)).T @ rotation)
            # The error is relative to the prediction, so this also works beyond 180°.
            change = (turn + missed) / seconds - start.angular_velocity
            moved = sped = 0.0
            if start.velocity is not None and start.position is not None:
                position = _blend(before.position, after.position, share)
                moved = length(position - start.position - seconds * start.velocity)
                sped = length(_blend(before.velocity, after.velocity, share) - start.velocity)
            errors = [length(missed) ** 2 / 3, moved**2 / 3, sped**2 / 3, _rate_variance(start), 1]
            # A NaN would stay in the sums forever.
            if math.isfinite(sum(errors) + sum(features.tolist())):
                self._update(start.stamp_ns, np.concatenate([features, change]), errors)

    def _update(self, stamp_ns: int, row: Array, errors: list[float]) -> None:
        # A gap in the frames counts as one second at most, so that it does not erase the model.
        elapsed, self._learnt_ns = min(abs(stamp_ns - self._learnt_ns) * 1e-9, 1.0), stamp_ns
        kept = math.exp(-elapsed / _ERROR_MEMORY_S)
        self._errors = [kept * old + new for old, new in zip(self._errors, errors, strict=True)]
        kept = math.exp(-elapsed / _MODEL_MEMORY_S)
        products = self._products = kept * self._products + row * row[:, None]
        self._count = kept * self._count + 1
        _, self._model = cv2.solve(
            products[:-3, :-3] + _RIDGE, products[:-3, -3:], flags=cv2.DECOMP_CHOLESKY
        )
        self._limit = _LARGEST_CHANGE * math.sqrt(sum(products.diagonal()[-3:]) / self._count)


class _Outlook:
    """Predicts the poses after one frame. The terms that they share are computed once."""

    def __init__(self, start: Attitude, table: Array) -> None:
        """Each row of `table` has the rotation vector, and the σs of rotation, position, velocity.

        The first row is for no time ahead, and the others are for the horizons.
        """
        self._start = start
        slopes = (table[1:] - table[:-1]) / (_KNOTS[1:] - _KNOTS[:-1])
        self._lines = np.hstack([table[:-1] - slopes * _KNOTS[:-1], slopes]).tolist()
        """For the time up to each horizon, the offsets and then the slopes of those six values."""
        terms = np.zeros((2, len(_GROWING), 3, 3))
        for index, name in enumerate(_GROWING):
            if (covariance := getattr(start, name)) is not None:
                terms[0, index] = covariance
        terms[1, 2] = terms[0, 3]  # the velocity's error adds to the position's
        self._terms = np.vstack([terms.reshape(2, -1), _ON_DIAGONALS])
        """The covariances' coefficients of 1, of the squared time, and of each added variance."""
        arm: Array = np.zeros(3)
        if start.position is not None and start.camera_position is not None:
            arm = start.camera_position - start.position
        fixed = np.column_stack([start.world_from_camera, arm])
        self._camera_in_imu = start.world_from_imu.T @ fixed

    def at(self, stamp_ns: int) -> Attitude:
        start, t = self._start, (stamp_ns - self._start.stamp_ns) / 1e9
        x, y, z, turn, place, speed, *slopes = self._lines[bisect_left(_HORIZONS, t)]
        dx, dy, dz, d_turn, d_place, d_speed = slopes
        rotation = start.world_from_imu @ exp(np.array((x + dx * t, y + dy * t, z + dz * t)))
        camera = rotation @ self._camera_in_imu
        of_turn, of_place = (turn + d_turn * t) ** 2, (place + d_place * t) ** 2
        # The rate's error grows about twice as fast as the error of the mean rate.
        of_rate = 4 * of_turn / (t * max(t, _HORIZONS[0]))
        weights = 1.0, t * t, of_turn, of_rate, of_place, (speed + d_speed * t) ** 2
        covariances = (np.array(weights) @ self._terms).reshape(-1, 3, 3)
        changes: dict[str, Any] = {
            "world_from_imu": rotation,
            "world_from_camera": camera[:, :3],
            "angular_velocity": np.array((dx, dy, dz)),
            "covariance": covariances[0],
            "angular_velocity_covariance": covariances[1],
        }
        if start.position is not None and start.velocity is not None:
            position = changes["position"] = start.position + t * start.velocity
            if start.camera_position is not None:
                changes["camera_position"] = position + camera[:, 3]
        if start.position_covariance is not None and start.velocity_covariance is not None:
            changes["position_covariance"] = covariances[2]
            changes["velocity_covariance"] = covariances[3]
            if found := start.localisation:
                grown, added = found.covariance.copy(), covariances[2] - start.position_covariance
                grown[:3, :3] += rotated_covariance(found.map_from_odom, added)
                changes["localisation"] = replace(found, covariance=grown)
        return _restamped(start, stamp_ns, changes)


class Predictor:
    """Gives the pose at any stamp.

    Call `add` with each frame's attitude, from one thread. Any thread may call `at`, with no lock.
    """

    def __init__(self, history: float = 1.0) -> None:
        """Poses are kept for `history` seconds before the newest frame."""
        self._history_ns = round(history * 1e9)
        self._horizons = [_Horizon(seconds) for seconds in _HORIZONS]
        self.clear()

    def clear(self) -> None:
        """Forget the poses, as after a reset. The learnt motion model is kept."""
        self._known: tuple[tuple[Attitude, ...], _Outlook | None] = (), None
        """The stored attitudes and the outlook.

        They are replaced together, so `at` needs no lock.
        """
        self._break_off()

    def _break_off(self) -> None:
        """Discard the pending predictions, because the next frames cannot be compared with them."""
        self._seen_frames = 0
        self._features: Array = np.zeros(6 * _FRAMES)
        for horizon in self._horizons:
            horizon.waiting.clear()

    @property
    def newest(self) -> Attitude | None:
        attitudes = self._known[0]
        return attitudes[-1] if attitudes else None

    def add(self, attitude: Attitude) -> None:
        """Add a frame's attitude. If its stamp is not the newest, the old poses are forgotten."""
        if (last := self.newest) and attitude.stamp_ns <= last.stamp_ns:
            self.clear()
        if not last or not 0 < attitude.stamp_ns - last.stamp_ns <= MAX_AHEAD_NS:
            self._break_off()
        if attitude.status in (Status.VISION_LOST, Status.NO_GRAVITY):
            self._break_off()
        self._seen_frames += 1
        felt = attitude.acceleration - GRAVITY * attitude.world_from_imu[2]
        self._features = np.concatenate([attitude.angular_velocity, felt, self._features[:-6]])
        rows, rate_variance = [[0.0] * 6], _rate_variance(attitude)
        for horizon in self._horizons:
            if last and self._seen_frames > _SETTLING_FRAMES:
                horizon.learn(last, attitude)
                turn = horizon.turn(attitude, self._features)
            else:
                turn = attitude.angular_velocity * horizon.seconds
            rows.append(turn.tolist() + horizon.variances(rate_variance))
        table = np.array(rows)
        table[:, 3:] = np.maximum.accumulate(np.sqrt(table[:, 3:]))
        kept = self._known[0][-_MAX_KEPT:]
        oldest = bisect_left(kept, attitude.stamp_ns - self._history_ns, key=_stamp)
        self._known = (*kept[max(oldest - 1, 0) :], attitude), _Outlook(attitude, table)

    def at(self, stamp_ns: int) -> Attitude | None:
        """Return the pose at a stamp.

        The result is None before the oldest stored frame, more than `MAX_AHEAD_NS` after the
        newest, and within a gap that is longer than that.
        """
        attitudes, outlook = self._known
        if outlook is None or stamp_ns < attitudes[0].stamp_ns:
            return None
        if (ahead_ns := stamp_ns - attitudes[-1].stamp_ns) > 0:
            return outlook.at(stamp_ns) if ahead_ns <= MAX_AHEAD_NS else None
        index = bisect_left(attitudes, stamp_ns, key=_stamp)
        before, after = attitudes[index - 1], attitudes[index]
        if after.stamp_ns == stamp_ns:
            return after
        is_near = after.stamp_ns - before.stamp_ns <= MAX_AHEAD_NS
        return _interpolated(before, after, stamp_ns) if is_near else None


def _interpolated(before: Attitude, after: Attitude, stamp_ns: int) -> Attitude:
    """Interpolate between two attitudes.

    The fields that cannot be interpolated come from the later frame, because it describes the time
    since the earlier one.
    """
    span_ns = after.stamp_ns - before.stamp_ns
    share = (stamp_ns - before.stamp_ns) / span_ns
    changes: dict[str, Any] = {
        name: _slerp(getattr(before, name), getattr(after, name), share)
        for name in ("world_from_imu", "world_from_camera")
    }
    for name in ("position", "camera_position", "velocity"):
        changes[name] = _blend(getattr(before, name), getattr(after, name), share)
    for name in ("covariance", "position_covariance", "velocity_covariance"):
        changes[name] = _blend(getattr(before, name), getattr(after, name), share)
    # The rate varies between the frames, so the middle is less certain than the ends.
    bow = share * (1 - share) * span_ns * 1e-9
    changes["covariance"] += bow**2 * after.angular_velocity_covariance
    return _restamped(after, stamp_ns, changes)


def _restamped(attitude: Attitude, stamp_ns: int, changes: dict[str, Any]) -> Attitude:
    """Copy an attitude with changes.

    `dataclasses.replace` would take a quarter of a query's time.
    """
    made = object.__new__(Attitude)
    vars(made).update(vars(attitude), stamp_ns=stamp_ns, innovations=_NO_UPDATES, **changes)
    return made


def _slerp(first: Array, second: Array, share: float) -> Array:
    return first @ exp(share * log(first.T @ second))


def _blend(first: Any, second: Any, share: float) -> Any:
    """Interpolate linearly. If either value is None, return the second."""
    return second if first is None or second is None else first + share * (second - first)


def _rate_variance(attitude: Attitude) -> float:
    return float(sum(attitude.angular_velocity_covariance.diagonal().tolist())) / 3
