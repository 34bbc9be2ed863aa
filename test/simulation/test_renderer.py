"""The renderer's geometry, checked by projecting known points independently."""

import numpy as np
import pytest

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.simulation import EUROC, looking
from gyroless_ros.simulation.renderer import Renderer
from gyroless_ros.simulation.world import Face, World

FISHEYE = Camera(512, 512, 190.0, 191.0, 254.9, 256.9, "equidistant", (0.003, 7e-4, -0.002, 2e-4))
PINHOLE = Camera(160, 120, 100.0, 100.0, 79.5, 59.5)


def wall(x, left, top, width, height):
    return Face(np.array([x, left, top]), np.array([0, -width, 0]), np.array([0, 0, -height]))


def still(times):
    return looking(0 * times), np.zeros((len(times), 3))


def turning(times):
    rotations = looking(0.2 + 2.5 * times, 0.1 - times, 0.3 + times)
    return rotations, np.outer(times, (0.5, 1.5, -0.4))


def spotted_wall():
    """Spots a metre apart on a wall 3 m away, and where they are."""
    metres = (np.arange(1600) + 0.5) / 200
    profile = np.exp(-0.5 * ((metres % 1 - 0.5) / 0.025) ** 2)
    texture = np.rint(250 * np.outer(profile, profile)).astype(np.uint8)
    spots = [(3, y, z) for y in np.arange(-2.5, 3) for z in np.arange(-2.5, 3)]
    return World([wall(3, 4, 4, 8, 8)], lambda *_: texture), np.array(spots)


def project(camera, path, point, readout_time):
    delay = 0.0
    for _ in range(10):
        (rotation,), (position,) = path(np.array([delay]))
        pixel = camera.project(((point - position) @ rotation)[None])[0]
        delay = (pixel[1] / (camera.height - 1) - 0.5) * readout_time
    return pixel


def spot_errors(camera, image, spots, readout_time):
    errors = []
    for spot in spots:
        pixel = project(camera, turning, spot, readout_time)
        if (pixel > 30).all() and (pixel < np.array([camera.width, camera.height]) - 30).all():
            reach = int(camera.focal / 15.5)
            ys, xs = np.mgrid[-reach : reach + 1, -reach : reach + 1] + pixel[
                ::-1, None, None
            ].astype(int)
            weights = image[ys, xs]
            errors.append(
                [np.average(xs, weights=weights), np.average(ys, weights=weights)] - pixel
            )
    assert len(errors) >= 12
    return np.array(errors)


@pytest.mark.parametrize("camera", [EUROC.camera, FISHEYE], ids=["radtan", "equidistant"])
@pytest.mark.parametrize("readout_time", [0, 0.03])
def test_spots_appear_where_they_project(camera, readout_time):
    world, spots = spotted_wall()
    image = Renderer(world, camera, readout_time).render(turning, 0.0)
    errors = spot_errors(camera, image, spots, readout_time)
    assert np.abs(errors).max() < 0.1
    assert np.abs(errors.mean(axis=0)).max() < 0.02
    if readout_time:
        assert np.abs(spot_errors(camera, image, spots, 0)).max() > 2


def test_blur_is_centred_on_the_stamp():
    world, spots = spotted_wall()
    image = Renderer(world, EUROC.camera, 0.03).render(turning, 0.0, 0.01)
    # Not the largest error: in the corners the flow is uneven, so a true smear is lopsided too.
    assert np.percentile(np.abs(spot_errors(EUROC.camera, image, spots, 0.03)), 90) < 0.1


def test_blur_matches_the_mean_of_sharp_frames():
    renderer = Renderer(spotted_wall()[0], EUROC.camera)
    instants = (np.arange(12) - 5.5) / 12 * 0.015
    mean = np.mean([renderer.render(turning, time) for time in instants], axis=0)
    blurred, sharp = (renderer.render(turning, 0.0, exposure) for exposure in (0.015, 0))
    assert np.abs(blurred - mean).sum() < 0.15 * np.abs(sharp - mean).sum()


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_the_nearer_face_wins_with_edges_true_to_a_fraction_of_a_pixel(order):
    faces, greys = [wall(2, 0.413, 0.3, 0.8, 0.607), wall(4, 9, 9, 18, 18)], (200, 0)
    world = World(
        [faces[i] for i in order], lambda index, _: np.full((8, 8), greys[order[index]], np.uint8)
    )
    image = Renderer(world, PINHOLE).render(still, 0.0) / 200
    assert image[60, :80].sum() == pytest.approx(0.413 * 50, abs=0.02)
    assert image[60:, 80].sum() == pytest.approx(0.307 * 50, abs=0.02)


def test_distant_detail_fades_to_grey_instead_of_aliasing():
    chequers = (np.indices((2048, 2048)).sum(axis=0) % 2 * 254).astype(np.uint8)
    image = Renderer(World([wall(4, 5, 5, 10, 10)], lambda *_: chequers), PINHOLE).render(still, 0)
    assert np.abs(image - 127.0).max() <= 2


def test_a_camera_that_faces_nothing_sees_black():
    world = World([wall(-4, 5, 5, 10, 10)], lambda *_: np.full((8, 8), 200, np.uint8))
    assert not Renderer(world, PINHOLE).render(still, 0.0, 0.01).any()
