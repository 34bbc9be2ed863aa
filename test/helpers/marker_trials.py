"""Taps at random pixels of a rendered recording, scored against the scene's own surfaces."""

import math
from dataclasses import dataclass, field

import numpy as np

from gyroless_ros import Pipeline
from gyroless_ros.core.geometry.lens import reported_rays
from gyroless_ros.core.geometry.rotations import exp, length, unit
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.phone.markers import Markers

AHEAD = 2


def estimates(simulation, calibration):
    """Each frame's pose, map and attitude. The samples are rounded, as a browser rounds them."""
    pipeline, seen = Pipeline(calibration), []
    pipeline.observer = lambda one: seen.append((one.pose, one.local_map, one.attitude))
    samples = (
        one._replace(acceleration=tuple(np.round(one.acceleration, 1)), angular_velocity=None)
        for one in simulation.imu_samples()
    )
    for frame, arrived in paired(simulation.frames(), samples):
        pipeline.step(frame, arrived)
    return seen


class Truth:
    def __init__(self, simulation):
        self.camera, self._start_ns = simulation.calibration.camera, simulation.start_ns
        self._path, faces = simulation.scene.camera_path(), simulation.scene.world().faces
        self._corners = np.array([face.corner for face in faces])
        self._sides = np.array([(face.across, face.down) for face in faces])
        self._normals = np.cross(self._sides[:, 0], self._sides[:, 1])

    def pose(self, stamp_ns):
        rotations, positions = self._path(np.array([(stamp_ns - self._start_ns) * 1e-9]))
        return rotations[0], positions[0]

    def point(self, stamp_ns, pixel):
        """Where a pixel's ray first meets the scene."""
        rotation, origin = self.pose(stamp_ns)
        ray = rotation @ self.camera.rays(np.array([pixel]))[0]
        slopes = self._normals @ ray
        depths = np.sum(self._normals * (self._corners - origin), axis=1) / (slopes + 1e-15)
        inside = np.einsum(
            "fsi,fi->fs", self._sides, origin + depths[:, None] * ray - self._corners
        )
        inside /= np.sum(self._sides**2, axis=2)
        is_met = (slopes > 0) & (depths > 0) & (np.abs(inside - 0.5) <= 0.5).all(axis=1)
        return origin + depths[is_met].min() * ray


@dataclass
class Results:
    taps: int = 0
    """Those made while the scale was known."""
    placed: int = 0
    cleared: int = 0
    """Pairs that were lost to a new start of the tracking."""
    distances: list = field(default_factory=list)
    """Rows of the seconds between the taps, the true distance, its error and its σ."""
    drifts: list = field(default_factory=list)
    """For a first marker in view: its age, and its error in degrees now and `AHEAD` frames on."""


def try_pair(seen, truth, given, first, gap_s, random, results, seconds=10.0):
    """One tap from frame `first` on, and another `gap_s` later. `given` is the camera as given.

    A tap that is refused is tried elsewhere in the next frame, for a second. The distance is read a
    second after the second marker is placed.
    """
    markers, points, size = Markers(), [], (given.width - 1, given.height - 1)
    markers.add_map(seen[first - 1][1])
    since_ns, read_ns = seen[first][0].stamp_ns, math.inf
    for index in range(first, len(seen) - AHEAD):
        pose, local_map, attitude = seen[index]
        now_ns, age = pose.stamp_ns, (pose.stamp_ns - since_ns) * 1e-9
        if age > (seconds if points else 1):
            return
        markers.add_pose(pose)
        markers.add_attitude(attitude)
        if len(markers) < len(points):
            results.cleared += 1
            return
        is_due = not points or (len(points) == 1 and gap_s <= age < gap_s + 1)
        if is_due and not markers.obstacle:
            pixel = random.uniform(0.1, 0.9, 2) * size
            markers.tap(now_ns, given.rays(pixel[None])[0])
            results.taps += 1
            if len(markers) > len(points):
                results.placed += 1
                points.append(truth.point(now_ns, pixel))
                since_ns, read_ns = (since_ns, now_ns + 1e9) if points[1:] else (now_ns, read_ns)
        elif points and index % 5 == 0 and (shown := markers.in_camera(now_ns)):
            errors = [
                _drawing_error(truth, points[0], given, seen[index], shown[0][0], later[0].stamp_ns)
                for later in (seen[index], seen[index + AHEAD])
            ]
            if None not in errors:
                results.drifts.append((age, *errors))
        if now_ns >= read_ns and markers.distance:
            metres, (estimate, sigma) = length(points[1] - points[0]), markers.distance
            results.distances.append((gap_s, metres, estimate - metres, sigma))
            read_ns = math.inf
        markers.add_map(local_map)


def _drawing_error(truth, true_point, given, estimate, marker, shown_ns):
    """Degrees from a marker, predicted as the page does, to its point. None if out of view."""
    rotation, origin = truth.pose(shown_ns)
    true_ray = unit((true_point - origin) @ rotation)
    pixel = truth.camera.project(true_ray[None])[0]
    if true_ray[2] < 0.7 or (pixel < 0).any() or (pixel > (given.width, given.height)).any():
        return None
    _, local_map, attitude = estimate
    seconds, rate = (shown_ns - attitude.stamp_ns) * 1e-9, attitude.angular_velocity
    in_world = attitude.world_from_camera @ marker - seconds * attitude.velocity
    ray = in_world @ exp(seconds * attitude.world_from_imu @ rate) @ attitude.world_from_camera
    drawn = given.project(reported_rays(unit(ray[None]), local_map.lens_error))
    return math.degrees(2 * math.asin(length(truth.camera.rays(drawn)[0] - true_ray) / 2))
