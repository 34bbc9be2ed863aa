"""Mistakes in the mounting, on projected points."""

import re
from ast import literal_eval

import numpy as np
import pytest
from helpers.point_world import ROAMING, PointWorld

from gyroless_ros.core.geometry.rotations import exp
from gyroless_ros.core.stages.local_mapper.monitor.mistakes import usual_mistakes
from gyroless_ros.core.values import Mounting, Status

pytestmark = pytest.mark.slow

# Far from any mix-up of axes, so that no two mistakes look alike.
TRUE = Mounting(exp(np.array([0.5, -0.4, 1.1])), np.array([0.06, -0.02, 0.01]))
ROTATION, LEVER_ARM = TRUE.camera_from_imu, TRUE.imu_in_camera
LINK_FROM_OPTICAL = np.array([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])
QUARTER_TURN = exp(np.array([0, 0, np.pi / 2]))


def roaming(given=TRUE):
    return PointWorld(ROAMING, points=500, mounting=TRUE, given=given)


def is_honest(world):
    attitude = world.attitudes[-1]
    return attitude.status == Status.FAULT and attitude.covariance.diagonal().min() > 0.5


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (Mounting(ROTATION.T, -ROTATION.T @ LEVER_ARM), "inverted"),
        (Mounting(LINK_FROM_OPTICAL @ ROTATION, LINK_FROM_OPTICAL @ LEVER_ARM), "optical frame"),
        (Mounting(QUARTER_TURN @ ROTATION, QUARTER_TURN @ LEVER_ARM), "quarter turn"),
        (
            Mounting(ROTATION @ QUARTER_TURN, LEVER_ARM),
            "accelerometer's x, y, z should be its y, -x",
        ),
        (Mounting(ROTATION, 1000 * LEVER_ARM), "millimetres"),
    ],
)
def test_a_wrong_extrinsic_is_named_and_corrected(given, words):
    world = roaming(given).run(8)
    message = world.attitudes[-1].diagnosis.message
    assert words in message
    corrected = np.array(literal_eval(re.search(r"\[\[.*\]\]", message)[0]))
    assert corrected[:3] == pytest.approx(np.column_stack([ROTATION, LEVER_ARM]), abs=1e-4)
    assert is_honest(world)


def test_a_mirrored_image_is_named():
    world = roaming()
    world.spoil_rays = lambda rays: rays * [-1, 1, 1]
    assert "mirrored left to right" in world.run(8).attitudes[-1].diagnosis.message
    assert is_honest(world)


def test_a_fault_that_comes_in_mid_run_is_named_and_its_end_noticed():
    world = roaming().run(5)
    assert not any(attitude.diagnosis for attitude in world.attitudes)
    world.spoil_forces = lambda forces: forces * [1, -1, 1]
    assert "x, -y, z" in world.run(9).attitudes[-1].diagnosis.message
    assert is_honest(world)
    world.spoil_forces = np.asarray
    assert world.run(12).attitudes[-1].status == Status.TRACKING
    assert world.tilt_error() < 1


@pytest.mark.parametrize("sound_s", [5.5, 6])
def test_a_mirrored_axis_is_not_taken_for_clocks_that_differ(sound_s):
    world = roaming().run(sound_s)
    world.spoil_forces = lambda forces: forces * [1, -1, 1]
    kinds = {one.diagnosis.kind for one in world.run(8).attitudes if one.diagnosis}
    assert kinds
    assert "clocks differ" not in kinds


def wobbling(world):
    world.spoil_rays = lambda rays: (
        rays @ exp(0.1 * np.sin([0.2, 0.13, 0.17] * np.array(len(world.poses))))
    )
    return world


def test_a_camera_that_wobbles_on_its_mount_fits_no_known_cause():
    world = wobbling(roaming())
    assert "vision and the accelerometer disagree" in world.run(10).attitudes[-1].diagnosis.message
    assert is_honest(world)


def test_sensors_that_have_agreed_are_blamed_only_for_a_disagreement_that_lasts():
    brief, lasting = (wobbling(roaming().run(5)) for _ in range(2))
    brief.run(7).spoil_rays = np.asarray
    assert Status.FAULT not in {one.status for one in brief.run(8).attitudes}
    assert is_honest(lasting.run(20))


def test_every_mix_up_of_the_accelerometers_axes_is_tried():
    mixes = np.array([ROTATION.T @ one.camera_from_imu for one in usual_mistakes(TRUE)]).round(6)
    assert len(np.unique(mixes[(mixes == mixes.round()).all(axis=(1, 2))], axis=0)) == 47
