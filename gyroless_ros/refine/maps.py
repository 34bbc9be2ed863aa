"""Puts a refined path into the world of a saved map, and a map's new places onto that path."""

from dataclasses import replace

import numpy as np

from gyroless_ros.core.factors.states import LENS
from gyroless_ros.core.geometry.lens import reported_rays, true_rays
from gyroless_ros.core.geometry.rotations import UP, Array, exp, norms, yaw_of
from gyroless_ros.core.mapping import similarity
from gyroless_ros.core.mapping.places import Map
from gyroless_ros.core.mapping.similarity import POSITION, SCALE, YAW
from gyroless_ros.refine.first_pass import FirstPass
from gyroless_ros.refine.smoothed import Smoothed

_SHORT = 0.3  # metres of edges, below which a place's scale follows the whole map's


def in_saved_map(first: FirstPass, smoothed: Smoothed, saved: Map) -> Smoothed | None:
    """Rotates the path about z and shifts it, to fit the fixes on the saved map's places.

    It returns None if there were no such fixes.
    """
    keyframes, places, yaws = [], [], []
    for keyframe, level_from_camera, fix in first.fixes:
        if fix and fix.place < len(saved):
            pose = similarity.compose(saved.poses[fix.place], fix.relative.pose)
            keyframes.append(keyframe)
            places.append(pose[POSITION])
            yaws.append(pose[YAW] + yaw_of(level_from_camera @ smoothed.rotations[keyframe].T))
    if not keyframes:
        return None
    turn = exp(np.angle(np.exp(1j * np.array(yaws)).sum()) * UP)
    return smoothed.moved(turn, np.mean(places - smoothed.positions[keyframes] @ turn.T, axis=0))


def refined_map(causal: Map, first: FirstPass, smoothed: Smoothed) -> Map:
    """New places get the refined poses and lens. Those of a saved map stay as they are."""
    poses, is_new = causal.poses.copy(), np.zeros(len(causal), bool)
    directions = np.split(causal.features.directions, causal.feature_counts.cumsum()[:-1])
    for row, place in enumerate(np.flatnonzero(first.is_place_kept).tolist()):
        if place in first.places:
            keyframe, level_from_camera, _ = first.places[place]
            is_new[row], poses[row, POSITION] = True, smoothed.positions[keyframe]
            poses[row, YAW] = yaw_of(smoothed.rotations[keyframe] @ level_from_camera.T)
            causal_lens = first.keyframes[keyframe].state[LENS]
            rays = reported_rays(directions[row] @ level_from_camera, causal_lens)
            directions[row] = true_rays(rays, smoothed.lens_error) @ level_from_camera.T
    is_redrawn = is_new[causal.edge_ends].all(axis=1)
    ends, edge_poses = causal.edge_ends[is_redrawn], causal.edge_poses.copy()
    poses[is_new, SCALE] += np.log(_stretches(causal.poses, poses, ends))[is_new]
    edge_poses[is_redrawn] = similarity.between(*poses[ends.T])
    features = causal.features._replace(directions=np.concatenate(directions))
    return replace(causal, poses=poses, features=features, edge_poses=edge_poses)


def _stretches(before: Array, after: Array, ends: Array) -> Array:
    """Returns the ratio by which each place's edges have grown.

    Its features' depths scale with it.
    """
    lengths = (norms(np.subtract(*poses[ends.T][..., POSITION])) for poses in (before, after))
    old, new = (np.bincount(ends.ravel(), one.repeat(2), len(before)) for one in lengths)
    overall = (new.sum() + _SHORT) / (old.sum() + _SHORT)
    return (new + _SHORT * overall) / (old + _SHORT)
