"""Thrust and first-order drag, per unit of mass, and what can be observed through them."""

from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import GRAVITY, Array, cross
from gyroless_ros.quadrotor.manifold import up_in_body

_DRAG_BY_AXIS = np.array([1, 1, 2])


class Rotors(NamedTuple):
    """The model's inputs. Speeds are relative to hover, so both are about one in flight."""

    speed: float
    """The mean of the speeds."""
    square: float
    """The mean of their squares."""


def predicted_reading(velocities: Array, coefficients: Array, rotors: Rotors) -> Array:
    """What a perfect accelerometer reads. Coefficients are of thrust, side drag and axial drag."""
    specific_force = -rotors.speed * coefficients.take(_DRAG_BY_AXIS, -1) * velocities
    specific_force[..., 2] += rotors.square * coefficients[..., 0]
    return specific_force


def observability_matrix(state: Array, rate: Array, rotors: Rotors) -> Array:
    """The gradients of the measurement's Lie derivatives up to the fourth, by the state.

    `state` is the tilt in stereographic coordinates, velocity, bias and coefficients: 11 numbers.
    Rank 11 means that all are locally observable, given a thrust that varies.
    """
    # A complex step in each coordinate gives the gradients to machine precision.
    states = state + 1e-30j * np.eye(11)
    s, velocity, bias, coefficients = np.split(states, [2, 5, 8], axis=1)
    squared = np.sum(s * s, axis=1, keepdims=True)
    up = up_in_body(np.hstack([2 * s, 1 - squared]) / (1 + squared))
    coasting = Rotors(rotors.speed, 0.0)
    rows = [predicted_reading(velocity, coefficients, rotors) + bias]
    by_thrust = predicted_reading(0 * velocity, coefficients, Rotors(0.0, 1.0))
    rows.append(by_thrust)
    # With constant inputs, velocity and up obey linear equations, so derivatives just recur.
    for order in range(4):
        push = predicted_reading(velocity, coefficients, coasting if order else rotors)
        velocity, up = push - GRAVITY * up - cross(rate, velocity), -cross(rate, up)
        rows.append(predicted_reading(velocity, coefficients, coasting))
    return np.hstack(rows).imag.T / 1e-30
