"""The variables of the model, other than the landmarks.

The map frame is not level, and has a unit of length of its own. Gravity and the scale are
variables, so the accelerometer's residuals are linear in them and need no initialisation.
"""

import numpy as np

from gyroless_ros.core.estimation.variables import State, Variable
from gyroless_ros.core.geometry.lens import LENS_TERMS
from gyroless_ros.core.geometry.rotations import GENERATORS, IDENTITY, Array, length, skew

# What an accelerometer at rest would read, along the map's axes.
UP = Variable("up", 3)
# The estimated error of the whole map's heading, in radians about gravity.
HEADING = Variable("heading", 1)
# Metres per unit of the map.
SCALE = Variable("scale", 1, "positive")
# The accelerometer's bias in m/s². The parameters give its prior and its random walk.
BIAS = Variable("bias", 3)
# The true specific force is `(I + gain) @ reading - bias`. The matrix is stored row by row.
GAIN = Variable("gain", 9)

# The errors of the calibration. The rotation turns `camera_from_imu` about the camera's axes.
EXTRINSIC = Variable("extrinsic", 3, "rotate")
# In seconds. The σ is the typical delay of a driver that stamps on arrival.
TIME_OFFSET = Variable("time offset", 1, sigma=0.05)
# In metres. The σ is the typical error of a ruler, or of a guess of zero.
LEVER_ARM = Variable("lever arm", 3, sigma=0.06)
# In seconds. The σ is the typical readout time of a rolling shutter that was not calibrated.
READOUT = Variable("readout time", 1, sigma=0.02, walk=2e-4)
# The terms of `geometry.lens`.
LENS = Variable("lens", LENS_TERMS, walk=2e-4)

# Only a window that has wheels has these. The first two correct the base's pose on the camera.
BASE_ROTATION = Variable("base rotation", 3, "rotate", sigma=0.2)
BASE_POSITION = Variable("base position", 3, sigma=0.5)
# The relative amounts by which the wheels understate the speed and the yaw rate, and then the
# radians that the base turns per metre because one wheel is larger.
WHEEL_ERRORS = Variable("wheel errors", 3, walk=2e-4)
WHEEL_TIME_OFFSET = Variable("wheel time offset", 1, sigma=0.05)

# In rad/s. Only a calibration that uses a gyro has this.
GYRO_BIAS = Variable("gyro bias", 3, sigma=0.1)

# Each keyframe has the camera's pose in the map, and the accelerometer's velocity in m/s.
ROTATION = Variable("rotation", 3, "rotate")
POSITION = Variable("position", 3)
VELOCITY = Variable("velocity", 3)

CALIBRATION = EXTRINSIC, TIME_OFFSET, LEVER_ARM, READOUT, LENS
SHARED = UP, HEADING, SCALE, BIAS, GAIN, *CALIBRATION
# These convert a reading to a force in the camera's frame, and their errors are hard to tell apart.
INERTIAL = BIAS, GAIN, EXTRINSIC
WHEELED = BASE_ROTATION, BASE_POSITION, WHEEL_ERRORS, WHEEL_TIME_OFFSET
POSE = ROTATION, POSITION
PER_KEYFRAME = *POSE, VELOCITY


def gain_matrix(state: State) -> Array:
    return IDENTITY + state[GAIN].reshape(3, 3)


def gauge_directions(state: State) -> Array:
    """Return the gauge directions (size, 6): the unobservable rotations and shifts of the map."""
    layout, up, positions = state.layout, state[UP], state[POSITION]
    directions, of = np.zeros((layout.size, 6)), layout.slices
    directions[of[UP], :3], directions[of[HEADING], :3] = skew(-up), up / -length(up)
    directions[layout.indices[ROTATION], :3] = directions[layout.indices[POSITION], 3:] = IDENTITY
    for variable, arms in ((POSITION, positions - positions[-1]), (VELOCITY, state[VELOCITY])):
        directions[layout.indices[variable], :3] = (-arms @ GENERATORS).reshape(-1, 3, 3)
    return directions
