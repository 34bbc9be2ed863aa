"""Other explanations of the same keyframes, for a map that has settled in the wrong minimum.

Over a short baseline, the scene turned inside out and passed the other way fits nearly as well
as the true one, and so does a wall whose normal has changed places with the direction of travel.
The difference is taken for rotation, and no local step leads back.
"""

from dataclasses import replace

import numpy as np

from gyroless_ros.core.geometry.bundle import Adjustment, Bundle, PathPrior, adjust
from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import Array, angle_of, cross, exp, norms, unit
from gyroless_ros.core.geometry.solvers import two_point

# In units of `_cost`, which is about 0.5 for a good fit.
_MARGIN, _HOPELESS = 0.05, 0.7
# The accelerometer settles a close call; it never overrules the images.
_PATH_WEIGHT, _MAX_PATH_COST = 0.007, 0.2
_SAME_ANSWER = 0.005  # radians
_RIGID_SIGMAS = 6.0
# Radians. A rival this unsure of its newest view has only found a loose joint in the window.
_LOOSE = 0.07
# A wall's inverse depths stray from a plane by this share. Its twin must face the camera this well.
_PLANAR, _FACING = 0.25, 0.3


def better_explanation(
    bundle: Bundle, known: Adjustment, noise_floor: float, young: bool, suspect: bool
) -> tuple[Bundle, Adjustment] | None:
    """A rival that fits clearly better than `bundle`, of which `known` is a recent fit."""
    noise = known.noise
    rivals = [_inside_out(bundle)]
    if young and (distant := _as_distant(bundle, noise_floor)):
        rivals.append(distant)
    if suspect and bundle.path:
        rivals.append(_as_felt(bundle, bundle.path))
    twin = _plane_twin(bundle) if bundle.path else None
    finalists = []
    for rival in [*rivals, twin] if twin else rivals:
        first_look = _cost(rival, adjust(rival, noise_floor, 8 if young or suspect else 2), noise)
        if first_look < _cost(bundle, known, noise) + _HOPELESS:
            result = adjust(rival, noise_floor, 4)
            differs = angle_of(rival.rotations[-1].T @ bundle.rotations[-1]) > _SAME_ANSWER
            firm = result.covariance[-7:-4, -7:-4].trace() <= _LOOSE**2
            # Any flat thing has a twin, a moving one too, so the accelerometer must prefer it.
            if differs and firm and (rival is not twin or _surprise(rival) <= _surprise(bundle)):
                finalists.append((_cost(rival, result, noise), rival, result))
    if not finalists:
        return None
    cost, rival, result = min(finalists, key=lambda finalist: finalist[0])
    if cost > _cost(bundle, known, noise) - _MARGIN:
        return None
    # The rival was free of the map's past, so the incumbent gets the same chance.
    won = cost < _cost(bundle, adjust(bundle, noise_floor, 6), noise) - _MARGIN
    return (rival, result) if won else None


def _cost(bundle: Bundle, result: Adjustment, noise: float) -> float:
    """Mean robust misfit, with charges for points behind the camera and for an unfelt path."""
    misfits = np.log1p(result.errors**2 / (5 * noise**2))
    misfit = np.average(misfits, weights=np.broadcast_to(bundle.votes, misfits.shape))
    typical = np.abs(bundle.inverse_depths).mean() + 1e-9
    behind = np.clip(0.2 - bundle.inverse_depths / typical, 0, 1).mean()
    return float(misfit + behind + min(_PATH_WEIGHT * _surprise(bundle), _MAX_PATH_COST))


def _surprise(bundle: Bundle) -> float:
    return bundle.path.surprise(bundle.positions) if bundle.path else 0.0


def _inside_out(bundle: Bundle) -> Bundle:
    """Near and far swapped, and each sideways step reversed."""
    steps, axes = np.diff(bundle.positions, axis=0), _axes(bundle)
    steps = 2 * np.sum(steps * axes, axis=1, keepdims=True) * axes - steps
    depths = np.maximum(2 * median(bundle.inverse_depths) - bundle.inverse_depths, 0)
    return replace(_with_steps(bundle, steps), inverse_depths=depths)


def _plane_twin(bundle: Bundle) -> Bundle | None:
    """For a scene that is one plane, the other way to factor its homography."""
    depths, typical = bundle.inverse_depths, median(bundle.inverse_depths)
    rays = np.einsum("nij,nj->ni", bundle.rotations[bundle.anchors], bundle.anchor_rays)
    offsets = bundle.positions[bundle.anchors] - bundle.positions.mean(axis=0)
    sights = rays + depths[:, None] * offsets
    plane = np.linalg.lstsq(sights, depths, rcond=None)[0]  # its normal over its distance
    axis, travel = unit(rays.mean(axis=0)), bundle.positions[-1] - bundle.positions[0]
    is_plane = median(np.abs(sights @ plane - depths)) < _PLANAR * typical and plane @ axis > 0
    if not (is_plane and abs(travel @ axis) > _FACING * norms(travel)):
        return None
    twin = travel * (plane @ axis) / (travel @ axis)
    steps = np.diff(bundle.positions, axis=0)
    along = (steps @ twin / (twin @ twin))[:, None]
    moved = _retraced(bundle, steps + along * (plane - twin), along * cross(plane, twin))
    return replace(moved, inverse_depths=np.maximum(rays @ twin, 0.1 * typical))


def _as_felt(bundle: Bundle, path: PathPrior) -> Bundle:
    """The path that the accelerometer felt, through a scene of unknown shape."""
    positions = np.concatenate([bundle.positions[: -len(path.positions)], path.positions])
    steps = np.diff(positions, axis=0)
    return replace(_with_steps(bundle, steps), inverse_depths=bundle.prior_depths.copy())


def _as_distant(bundle: Bundle, noise_floor: float) -> Bundle | None:
    """The largest set of rays that only turned taken to be far away, as a hall is at take-off."""
    rays = np.zeros((len(bundle.rotations), len(bundle.anchors), 3))
    rays[bundle.anchors, np.arange(len(bundle.anchors))] = bundle.anchor_rays
    rays[bundle.views, bundle.landmarks] = bundle.rays
    rotations, positions = bundle.rotations.copy(), bundle.positions.copy()
    for view in range(1, len(rotations)):
        pair = rays[view - 1 : view + 1]
        before, after = pair[:, pair.any(axis=2).all(axis=0)]
        found = two_point(before, after, _RIGID_SIGMAS * noise_floor)
        if found is None:
            return None
        rotations[view] = rotations[view - 1] @ found.rotation
        parallax = rotations[view - 1] @ (before - after @ found.rotation.T).mean(axis=0)
        positions[view] = positions[view - 1] + parallax / median(bundle.prior_depths)
    depths = bundle.prior_depths.copy()
    return replace(bundle, rotations=rotations, positions=positions, inverse_depths=depths)


def _with_steps(bundle: Bundle, steps: Array) -> Bundle:
    """The views moved by other steps, and turned so that the scene stays where it was seen."""
    lost = np.diff(bundle.positions, axis=0) - steps
    return _retraced(bundle, steps, median(bundle.prior_depths) * cross(_axes(bundle), lost))


def _retraced(bundle: Bundle, steps: Array, turns: Array) -> Bundle:
    """The views moved by other steps, with a further turn in each."""
    rotations, positions, turn = bundle.rotations.copy(), bundle.positions.copy(), np.eye(3)
    for view in range(1, len(rotations)):
        turn = turn @ exp(turns[view - 1])
        rotations[view] = turn @ bundle.rotations[view]
        positions[view] = positions[view - 1] + steps[view - 1]
    return replace(bundle, rotations=rotations, positions=positions)


def _axes(bundle: Bundle) -> Array:
    """The optical axis midway along each step."""
    return unit(bundle.rotations[:-1, :, 2] + bundle.rotations[1:, :, 2])
