"""A reprojection factor whose landmarks move along with its last keyframe.

In a window, the landmarks' origin is fixed in the map. A step that shifts the keyframes by as much
as the scene's depth is then far from linear, and the priors on the depths resist it. A fit that
starts from a rough path needs such steps.
"""

from dataclasses import replace

from gyroless_ros.core.estimation.quadratic import Quadratic
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.reprojection import RayFit, Reprojection
from gyroless_ros.core.factors.states import POSITION
from gyroless_ros.core.geometry.rotations import Array


class AnchoredReprojection(Reprojection):
    def linearise(self, state: State) -> RayFit:
        landmarks = replace(self.landmarks, origin=state[POSITION][-1])
        fit = _AnchoredFit(replace(self, landmarks=landmarks), state)
        fit.positions = state.layout.indices[POSITION]
        return fit

    def moved(self, linearisation: RayFit, step: Array) -> "AnchoredReprojection":
        assert isinstance(linearisation, _AnchoredFit)
        relative, shift = step.copy(), step[linearisation.positions[-1]]
        relative[linearisation.positions] -= shift
        landmarks = super().moved(linearisation, relative).landmarks
        origin = linearisation.rays.landmarks.origin + shift
        return replace(self, landmarks=replace(landmarks, origin=origin))


class _AnchoredFit(RayFit):
    positions: Array
    """(K, 3) the indices of the keyframes' positions in the state."""

    def add_to(self, system: Quadratic) -> None:
        own = Quadratic.zero(len(system.gradient))
        super().add_to(own)
        # Moving the last keyframe with the origin equals moving all the others the opposite way.
        for rows in own.gradient, own.hessian, own.hessian.T:
            rows[self.positions[-1]] = -rows[self.positions[:-1]].sum(axis=0)
        system.add(*own)
