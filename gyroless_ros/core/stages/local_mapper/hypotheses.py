"""Alternative hypotheses for the same keyframes, for a map that has settled in the wrong minimum.

Over a short baseline, the scene reversed in depth and passed the other way fits nearly as well
as the true one (the Necker reversal), and so does a wall whose normal has changed places with the
direction of travel (the twofold ambiguity of a plane).
The difference is taken for rotation, and no local step leads back.
"""

from dataclasses import replace

import numpy as np

from gyroless_ros.core.geometry.bundle import Adjustment, Bundle, PathPrior, adjust
from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import Array, angle_of, cross, exp, norms, unit
from gyroless_ros.core.geometry.solvers import two_point

# In units of `_cost`, which is about 0.5 for a good fit.
_MARGIN, _PRUNING_MARGIN = 0.05, 0.7
# The accelerometer settles a close call; it never overrules the images.
_PATH_WEIGHT, _MAX_PATH_COST = 0.007, 0.2
_SAME_ANSWER = 0.005  # radians
_RIGID_SIGMAS = 6.0
# Radians. A hypothesis this unsure of its newest view has only found a loose joint in the window.
_MAX_ROTATION_SIGMA = 0.07
# Shares: by which a wall's inverse depths stray from a plane, and of travel along the view.
_PLANAR, _FACING = 0.25, 0.3


def better_hypothesis(
    bundle: Bundle, known: Adjustment, noise_floor: float, initialising: bool, suspect: bool
) -> tuple[Bundle, Adjustment] | None:
    """An alternative that fits clearly better than `bundle`, of which `known` is a recent fit."""
    noise = known.noise
    hypotheses = [_depth_reversed(bundle)]
    if initialising and (distant := _as_distant(bundle, noise_floor)):
        hypotheses.append(distant)
    if suspect and bundle.path:
        hypotheses.append(_along_preintegration(bundle, bundle.path))
    planar = _planar_alternative(bundle) if bundle.path else None
    finalists = []
    for hypothesis in [*hypotheses, planar] if planar else hypotheses:
        rough = adjust(hypothesis, noise_floor, 8 if initialising or suspect else 2)
        first_look = _cost(hypothesis, rough, noise)
        if first_look < _cost(bundle, known, noise) + _PRUNING_MARGIN:
            result = adjust(hypothesis, noise_floor, 4)
            differs = angle_of(hypothesis.rotations[-1].T @ bundle.rotations[-1]) > _SAME_ANSWER
            firm = result.covariance[-7:-4, -7:-4].trace() <= _MAX_ROTATION_SIGMA**2
            # Any plane is ambiguous, a moving one too, so the accelerometer must prefer it.
            if differs and firm and (hypothesis is not planar or _nis(hypothesis) <= _nis(bundle)):
                finalists.append((_cost(hypothesis, result, noise), hypothesis, result))
    if not finalists:
        return None
    cost, hypothesis, result = min(finalists, key=lambda finalist: finalist[0])
    if cost > _cost(bundle, known, noise) - _MARGIN:
        return None
    # The alternative was free of the map's past, so the incumbent gets the same chance.
    won = cost < _cost(bundle, adjust(bundle, noise_floor, 6), noise) - _MARGIN
    return (hypothesis, result) if won else None


def _cost(bundle: Bundle, result: Adjustment, noise: float) -> float:
    """Mean robust loss, plus penalties for points behind the camera and for the path's NIS."""
    losses = np.log1p(result.errors**2 / (5 * noise**2))
    loss = np.average(losses, weights=np.broadcast_to(bundle.robust_weights, losses.shape))
    typical = np.abs(bundle.inverse_depths).mean() + 1e-9
    behind = np.clip(0.2 - bundle.inverse_depths / typical, 0, 1).mean()
    return float(loss + behind + min(_PATH_WEIGHT * _nis(bundle), _MAX_PATH_COST))


def _nis(bundle: Bundle) -> float:
    return bundle.path.nis(bundle.positions) if bundle.path else 0.0


def _depth_reversed(bundle: Bundle) -> Bundle:
    """Near and far swapped, and each sideways step reversed."""
    steps, axes = np.diff(bundle.positions, axis=0), _axes(bundle)
    steps = 2 * np.sum(steps * axes, axis=1, keepdims=True) * axes - steps
    depths = np.maximum(2 * median(bundle.inverse_depths) - bundle.inverse_depths, 0)
    return replace(_with_steps(bundle, steps), inverse_depths=depths)


def _planar_alternative(bundle: Bundle) -> Bundle | None:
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
    other = travel * (plane @ axis) / (travel @ axis)
    steps = np.diff(bundle.positions, axis=0)
    along = (steps @ other / (other @ other))[:, None]
    moved = _retraced(bundle, steps + along * (plane - other), along * cross(plane, other))
    return replace(moved, inverse_depths=np.maximum(rays @ other, 0.1 * typical))


def _along_preintegration(bundle: Bundle, path: PathPrior) -> Bundle:
    """The preintegrated path, through a scene of unknown shape."""
    positions = np.concatenate([bundle.positions[: -len(path.positions)], path.positions])
    steps = np.diff(positions, axis=0)
    return replace(_with_steps(bundle, steps), inverse_depths=bundle.prior_inverse_depths.copy())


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
        positions[view] = positions[view - 1] + parallax / median(bundle.prior_inverse_depths)
    depths = bundle.prior_inverse_depths.copy()
    return replace(bundle, rotations=rotations, positions=positions, inverse_depths=depths)


def _with_steps(bundle: Bundle, steps: Array) -> Bundle:
    """The views moved by other steps, and turned so that the scene stays where it was seen."""
    lost = np.diff(bundle.positions, axis=0) - steps
    turns = median(bundle.prior_inverse_depths) * cross(_axes(bundle), lost)
    return _retraced(bundle, steps, turns)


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
