import numpy as np


def numerical_jacobian(function, size, step=1e-6):
    """Central differences of `function(change)` about no change; the change is the last axis."""
    nudges = step * np.eye(size)
    return np.stack([function(d) - function(-d) for d in nudges], axis=-1) / (2 * step)
