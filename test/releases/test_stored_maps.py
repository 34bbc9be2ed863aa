"""A map that a user saved with a release opens whole, and its places are still recognised."""

import json
from itertools import islice

import numpy as np
import pytest
from helpers import stored_map

from gyroless_ros import Pipeline, load_map
from gyroless_ros.core.geometry.rotations import angle_of
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.simulation import Simulation, resized

MAPS = sorted(stored_map.FOLDER.glob("*.map"))
assert MAPS

each_map = pytest.mark.parametrize("path", MAPS, ids=lambda path: path.stem)


def as_released(path):
    return json.loads(path.with_suffix(".json").read_text())


@each_map
def test_it_gives_all_that_the_release_read(path):
    found = stored_map.contents(load_map(path))
    for key, value in as_released(path).items():
        if not key.startswith("last "):
            np.testing.assert_allclose(found[key], value, rtol=0, atol=1e-9, err_msg=key)


@each_map
def test_a_later_view_of_its_scene_is_placed_in_it(path):
    """It fails if the descriptors change, or if the simulator furnishes the scene otherwise."""
    recording = Simulation(resized(stored_map.SCENE, 256))
    pipeline = Pipeline(recording.calibration, saved_map=load_map(path))
    frames = islice(recording.frames(), 22, None)
    last = pipeline.step_many(paired(frames, recording.imu_samples()))[-1].in_map()
    assert last.localisation.is_localised
    expected = as_released(path)
    assert np.linalg.norm(last.position - expected["last position"]) < 0.08
    assert np.degrees(angle_of(last.world_from_imu.T @ expected["last rotation"])) < 3
