"""What both kinds of map share."""

from typing import Any

import numpy as np

from gyroless_ros.core.values import LocalMap


def empty_map(stamp_ns: int, chain: int, **known: Any) -> LocalMap:
    """A map with nothing in it but the `known` fields."""
    nothing: dict[str, Any] = {
        "revision": 0,
        "initialised": False,
        "scale_epoch": 0,
        "drift": np.zeros((3, 3)),
        "scene_inverse_depth": 1.0,
        "extra_readout": 0.0,
        "map_from_keyframes": np.zeros((0, 3, 3)),
        "keyframe_positions": np.zeros((0, 3)),
        "ids": np.zeros(0, np.int64),
        "origins": np.zeros((0, 3)),
        "directions": np.zeros((0, 3)),
        "inverse_depths": np.zeros(0),
        "inverse_depth_variances": np.zeros(0),
        "robust_weights": np.zeros(0),
        "keyframe_rays": np.zeros((0, 2, 3)),
    }
    return LocalMap(stamp_ns=stamp_ns, chain=chain, **nothing | known)
