"""Checks that a map is valid, so that its file can hold it and the estimator can use it."""

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.mapping.places import MAX_EDGES, MAX_FEATURES, MAX_PLACES, Map

DESCRIPTOR_BYTES = 32
LARGEST_HALF = float(np.finfo(np.float16).max)

_LARGEST_POSE = np.array([1e7, 1e7, 1e7, 1e6, 20.0])  # a yaw counts whole turns too
_SCALE_SIGMAS, _VARIANCES = (1e-6, 1e6), (1e-20, 1e20)
_LEAST_EIGENVALUE = 1e-12  # of a matrix of correlations; rounding could make a smaller one negative


def fault_of_counts(places: int, edges: int, features: int) -> str | None:
    for count, most, name in (
        (places, MAX_PLACES, "places"),
        (edges, MAX_EDGES, "edges"),
        (features, MAX_PLACES * MAX_FEATURES, "features"),
    ):
        if count > most:
            return f"it has {count:,} {name}, past the limit of {most:,}"
    if places == 0 or features == 0:
        return "it is empty, so no place in it could be recognised"
    return None


def fault_of(saved: Map) -> str | None:
    """Returns the map's first fault as a clause for a message, or None if the map is valid."""
    counts = len(saved.poses), len(saved.edge_ends), len(saved.features.descriptors)
    return (
        fault_of_counts(*counts)
        or _fault_of_shapes(saved, *counts)
        or _fault_of_places(saved)
        or _fault_of_edges(saved)
        or _fault_of_features(saved)
    )


def _fault_of_shapes(saved: Map, places: int, edges: int, features: int) -> str | None:
    arrays = vars(saved) | saved.features._asdict()
    for name, shape, kind in (
        ("poses", (places, 5), np.floating),
        ("scale_sigmas", (places,), np.floating),
        ("axes", (places, 3), np.floating),
        ("feature_counts", (places,), np.integer),
        ("edge_ends", (edges, 2), np.integer),
        ("edge_poses", (edges, 5), np.floating),
        ("edge_covariances", (edges, 5, 5), np.floating),
        ("directions", (features, 3), np.floating),
        ("inverse_depths", (features,), np.floating),
        ("inverse_depth_sigmas", (features,), np.floating),
        ("descriptors", (features, DESCRIPTOR_BYTES), np.uint8),
    ):
        array = arrays[name]
        has_shape = isinstance(array, np.ndarray) and array.shape == shape
        if not (has_shape and np.issubdtype(array.dtype, kind)):
            return f"its {name} are not an array of {kind.__name__} with the shape {shape}"
        if not np.isfinite(array).all():
            return f"its {name} hold a number that is not finite"
    return None


def _fault_of_places(saved: Map) -> str | None:
    counts, total = saved.feature_counts, len(saved.features.descriptors)
    fault = _first_failure(
        "place",
        {
            "has a pose that is out of range": np.abs(saved.poses) <= _LARGEST_POSE,
            "has a σ of scale that is out of range": _within(saved.scale_sigmas, *_SCALE_SIGMAS),
            "has an axis that is not of unit length": _is_unit(saved.axes),
            f"does not have 0 to {MAX_FEATURES} features": _within(counts, 0, MAX_FEATURES),
        },
    )
    if fault is None and counts.sum() != total:
        return f"its places count {counts.sum():,} features, but it has {total:,}"
    return fault


def _fault_of_edges(saved: Map) -> str | None:
    ends, covariances = saved.edge_ends, saved.edge_covariances.astype(float)
    variances, is_first = covariances.diagonal(axis1=1, axis2=2), np.zeros(len(ends), bool)
    is_first[np.unique(ends.astype(int) @ [MAX_PLACES, 1], return_index=True)[1]] = True
    if fault := _first_failure(
        "edge",
        {
            "ends at a place that the map does not have": _within(ends, 0, len(saved) - 1),
            "joins a place to itself": ends[:, 0] != ends[:, 1],
            "does not name its older place first": ends[:, 0] < ends[:, 1],
            "repeats an earlier edge": is_first,
            "has a pose that is out of range": np.abs(saved.edge_poses) <= _LARGEST_POSE,
            "has a covariance that is not positive definite": variances > 0,
            "has a variance that is out of range": _within(variances, *_VARIANCES),
            "has a covariance that is out of range": np.abs(covariances) <= _VARIANCES[1],
        },
    ):
        return fault
    correlations = covariances / np.sqrt(variances[:, None] * variances[..., None])
    mirrored = correlations.transpose(0, 2, 1)
    least = np.linalg.eigvalsh(correlations, UPLO="U")[:, 0]  # the file keeps that triangle
    return _first_failure(
        "edge",
        {
            "has a covariance that is not symmetric": np.abs(correlations - mirrored) < 1e-4,
            "has a covariance that is not positive definite": least > _LEAST_EIGENVALUE,
        },
    )


def _fault_of_features(saved: Map) -> str | None:
    directions, values, sigmas, _ = saved.features
    return _first_failure(
        "feature",
        {
            "has a direction that is not of unit length": _is_unit(directions),
            "has an inverse depth that is out of range": (values > 0) & (values <= LARGEST_HALF),
            "has a negative σ": sigmas >= 0,
        },
    )


def _first_failure(kind: str, tests: dict[str, Array]) -> str | None:
    """Describes the first failed test.

    A test has a row for each place, edge or feature, which is true if that item is valid.
    """
    for fault, is_sound in tests.items():
        if not is_sound.all():
            return f"{kind} {np.argwhere(~is_sound)[0, 0]} {fault}"
    return None


def _within(values: Array, least: float, most: float) -> Array:
    return (least <= values) & (values <= most)


def _is_unit(vectors: Array) -> Array:
    return np.abs(np.square(vectors.clip(-2, 2)).sum(axis=1) - 1) < 1e-3
