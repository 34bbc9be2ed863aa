from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import exp, norms
from gyroless_ros.core.matching import common
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import PRESETS
from gyroless_ros.core.stages.feature_tracker import FeatureTracker, flow, orb
from gyroless_ros.core.values import Frame

CAMERA = Camera(640, 480, 500, 500, 319.5, 239.5)
METHODS = pytest.mark.parametrize("method", ["full", "paper"])


@cache
def panorama():
    random = np.random.default_rng(0)
    image = np.full((1100, 1500), 120, np.uint8)
    for x, y, width, height, grey in random.integers(
        0, (1500, 1100, 50, 50, 200), (3500, 5)
    ).tolist():
        image[y : y + height + 6, x : x + width + 6] = grey + 20
    return cv2.GaussianBlur(image, (0, 0), 1)


def view(turn, camera=CAMERA):
    """What the camera sees after turning by a rotation vector."""
    centred = np.array([[500, 0, 750], [0, 500, 550], [0, 0, 1]])
    warp = centred @ exp(np.array(turn, float)) @ np.linalg.inv(camera.matrix)
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(panorama(), warp, (camera.width, camera.height), flags=flags)


def follow(images, method="full", camera=CAMERA, first_ns=10**18, readout=0.0):
    tracker = FeatureTracker(camera, readout, Parameters(), PRESETS.get(method, method))
    return [tracker.step(Frame(first_ns + k * 50_000_000, image)) for k, image in enumerate(images)]


def errors_px(first, last, turn):
    old, new = common(first.ids, last.ids)
    return 500 * norms(first.rays[old] - last.rays[new] @ exp(np.array(turn, float)).T)


@METHODS
def test_corners_cover_the_image_and_keep_their_ids(method):
    first, second = follow([view([0, 0, 0]), view([0.01, 0.02, 0.01])], method)
    counts = np.histogram2d(*first.pixels.T, bins=(4, 3), range=[(0, 640), (0, 480)])[0]
    assert counts.min() >= 3
    assert (np.diff(second.ids) > 0).all()
    errors = errors_px(first, second, [0.01, 0.02, 0.01])
    assert len(errors) > 0.8 * len(first.ids)
    assert np.percentile(errors, 90) < 0.3


def test_patch_alignment_stops_the_drift_of_klt():
    images = [view([0, 0, angle]) for angle in np.linspace(0, 0.6, 25)]
    aligned, plain = (follow(images, method) for method in ("full", "paper"))
    assert np.median(errors_px(aligned[0], aligned[-1], [0, 0, 0.6])) < 0.15
    assert np.median(errors_px(plain[0], plain[-1], [0, 0, 0.6])) > 0.5


@METHODS
def test_orb_bridges_a_jerk_with_blur_and_a_change_of_light(method, monkeypatch):
    turn = [0, 0.3, 0.05]
    images = [view([0, 0, 0]), cv2.blur(view(turn), (5, 1)) // 3]
    assert (errors_px(*follow(images, method), turn) < 1.5).sum() > 40
    monkeypatch.setattr(orb, "match", lambda *_: (np.zeros((0, 2)),) * 2)
    assert (errors_px(*follow(images, method), turn) < 1.5).sum() < 10


def test_tracks_outlast_a_black_frame():
    first, black, last = follow(
        [view([0, 0, 0]), np.zeros((480, 640), np.uint8), view([0, 0.02, 0])]
    )
    assert len(black.ids) == 0
    assert (errors_px(first, last, [0, 0.02, 0]) < 0.5).sum() > 100


def test_noise_is_not_taken_for_corners():
    noise = np.random.default_rng(0).normal(20, 4, (480, 640)).clip(0, 255).astype(np.uint8)
    assert len(follow([noise])[0].ids) == 0


def test_a_restarted_tracker_uses_new_ids():
    before = follow([view([0, 0, 0]), view([0, 0.3, 0])])[-1]
    (after,) = follow([view([0, 0, 0])], first_ns=before.stamp_ns + 50_000_000)
    assert before.ids.max() < after.ids.min() < 2**53


def test_a_large_image_gives_pixels_of_its_own_size():
    large = CAMERA.resized(1920, 1440)
    (tracks,) = follow([view([0, 0, 0], large)], camera=large)
    assert large.rays(tracks.pixels) == pytest.approx(tracks.rays, abs=1e-5)
    assert tracks.pixel_angle == pytest.approx(1920 / 800 / large.focal)


def test_a_rolling_shutter_is_undone():
    rate, readout = np.array([0, 1.0, 0]), 0.03

    def rolled(time):
        bands = [view(rate * (time + readout * ((band + 0.5) / 24 - 0.5))) for band in range(24)]
        return np.vstack([image[20 * k : 20 * k + 20] for k, image in enumerate(bands)])

    images = [rolled(0), rolled(0.05)]
    for method, low, high in [
        ("full", 0, 0.3),
        (replace(PRESETS["full"], rolling_shutter=False), 2, 9),
    ]:
        tracks = follow(images, method, readout=readout)[-1]
        band = (tracks.pixels[:, 1:] + 0.5) // 20
        turned = rate * readout * ((band + 0.5) / 24 - 0.5)
        seen = CAMERA.rays(tracks.pixels)
        assert low <= np.median(500 * norms(tracks.rays - seen - np.cross(turned, seen))) < high


def noisy(image, seed):
    return cv2.add(image, np.random.default_rng(seed).integers(0, 3, image.shape, np.uint8))


def test_at_rest_it_needs_no_klt_and_soon_stops_describing(monkeypatch):
    searches, klt, still, turn = [], flow.follow, view([0, 0, 0]), [0, 0.03, 0]
    monkeypatch.setattr(flow, "follow", lambda *given: searches.append(1) or klt(*given))
    tracks = follow([*(noisy(still, seed) for seed in range(100)), view(turn)])
    assert len(searches) == 1
    errors = errors_px(tracks[0], tracks[-1], turn)
    assert len(errors) > 0.8 * len(tracks[0].ids)
    assert np.percentile(errors, 90) < 0.3
    assert [k for k, one in enumerate(tracks) if one.keypoints] == [12, 24, 36, 100]


def test_a_creep_that_needs_no_klt_is_still_followed():
    images = [view([0, 0.0002 * k, 0]) for k in range(40)]
    first, *_, last = follow(images)
    assert np.median(errors_px(first, last, [0, 0.0078, 0])) < 0.1


@pytest.mark.parametrize("zoom", [1, 2])
@pytest.mark.parametrize("width", [400, 613, 800, 1001, 1920])
def test_scaling_down_keeps_each_place_and_lets_no_fine_pattern_through(width, zoom):
    height, place = width * 3 // 4, np.array([0.4, 0.6]) * (width, width * 3 // 4) - 0.5
    x, y = np.meshgrid(np.arange(width), np.arange(height))
    blob = 250 * np.exp(-((x - place[0]) ** 2 + (y - place[1]) ** 2) / (0.03 * width) ** 2)
    small = flow.scaled_down(blob.round().astype(np.uint8), 400, 300, zoom)
    moments = cv2.moments(small)
    centre = zoom * np.array([moments["m10"], moments["m01"]]) / moments["m00"]
    assert small.shape == (300 // zoom, 400 // zoom)
    assert centre == pytest.approx([0.4 * 400 - 0.5, 0.6 * 300 - 0.5], abs=0.03)
    assert flow.scaled_down(np.uint8(200 * ((x + y) % 2)), 400, 300, zoom).std() < 15
