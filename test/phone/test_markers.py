"""Markers on the surfaces of a rendered room, and on the page."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import tiny_recording as tiny
from helpers.marker_trials import AHEAD, Results, Truth, estimates, try_pair
from helpers.waiting import wait_until

from gyroless_ros import Status
from gyroless_ros.core.geometry.rotations import norms, unit
from gyroless_ros.phone import surface
from gyroless_ros.phone.markers import Markers
from gyroless_ros.phone.takes import Takes
from gyroless_ros.simulation import PHONE, SCENES, Simulation, resized

SCENE = resized(replace(SCENES["wave"], calibration=PHONE, duration=7, frame_rate=12), 320)
CAMERA = SCENE.calibration.camera
PINK = np.array([213, 106, 255])
GRID = np.array([(x, y, 1) for x in np.arange(-2, 3) / 25 for y in np.arange(-2, 3) / 25])


@pytest.fixture(scope="module")
def walk():
    simulation = Simulation(SCENE)
    return estimates(simulation, SCENE.calibration), Truth(simulation)


def follow(markers, seen):
    for pose, local_map, attitude in seen:
        markers.add_pose(pose)
        markers.add_attitude(attitude)
        markers.add_map(local_map)
    return markers


def test_markers_stay_on_their_surfaces_and_the_sigma_covers_the_error(walk):
    (seen, truth), results, random = walk, Results(), np.random.default_rng(0)
    for first in range(30, 60):
        try_pair(seen, truth, CAMERA, first, 0.5, random, results)
    _, metres, errors, sigmas = np.abs(results.distances).T
    assert len(metres) > 20
    assert np.median(errors / metres) < 0.04
    assert np.median(sigmas / metres) < 0.08
    assert np.mean(errors < 2 * sigmas) > 0.9
    _, now, predicted = np.median(results.drifts, axis=0)
    assert now < 0.2
    rate = np.median([norms(attitude.angular_velocity) for _, _, attitude in seen[30:]])
    assert predicted < np.degrees(rate) * AHEAD / SCENE.frame_rate / 3


def test_a_ray_meets_a_slanted_plane_and_is_refused_at_an_edge_or_far_from_landmarks():
    def hit(depths, ray):
        landmarks = surface.Landmarks(np.arange(25), GRID * depths[:, None], np.full(25, 0.005))
        return surface.hit(landmarks, np.zeros(3), unit(np.array(ray)))

    normal, ray = np.array([0.8, -0.3, 1]), (0.02, 0.01, 1)
    found = hit(2 / (GRID @ normal), ray)
    assert found.depth == pytest.approx(2 / (unit(np.array(ray)) @ normal), rel=1e-3)
    assert found.depth_error < hit(2 / (GRID @ normal), (0.13, 0, 1)).depth_error
    with pytest.raises(surface.NoSurface, match="edges"):
        hit(np.where(GRID[:, 0] > 0, 3.0, 2.0), ray)
    with pytest.raises(surface.NoSurface, match="No depth is known"):
        hit(np.full(25, 2.0), (0.2, 0, 1))


def test_a_tap_waits_for_its_pose_and_every_refusal_says_why(walk):
    seen, ahead = walk[0], np.array([0, 0, 1.0])

    def refusal(markers, stamp_ns, ray=ahead):
        markers.tap(stamp_ns, ray)
        assert len(markers) == 0
        return markers.notice

    assert "status Tracking" in refusal(Markers(), 0)
    assert "scale" in refusal(follow(Markers(), seen[:10]), seen[9][0].stamp_ns)
    markers, (pose, local_map, attitude) = follow(Markers(), seen[:60]), seen[59]
    assert "No depth" in refusal(markers, pose.stamp_ns, -ahead)
    assert "did not get that picture" in refusal(markers, 0)
    markers.add_attitude(tiny.clean_attitudes("paper")[0])
    assert "method:=full" in refusal(markers, pose.stamp_ns)
    markers.add_attitude(replace(attitude, status=Status.VISION_LOST))
    assert "status Tracking" in refusal(markers, pose.stamp_ns)

    # Halfway to the next frame, at the landmarks that have the most neighbours.
    later = follow(Markers(), seen[:60])
    later.add_pose(seen[60][0])
    stamps = pose.stamp_ns, seen[60][0].stamp_ns
    dots = sum(later.in_camera(stamp_ns)[1] for stamp_ns in stamps) / 2
    chosen = np.argsort((norms(unit(dots)[:, None] - unit(dots)) < 0.1).sum(axis=1))[-2:]
    markers.add_attitude(attitude)
    for row in chosen:
        refusal(markers, sum(stamps) // 2, unit(dots[row]))
    markers.add_pose(seen[60][0])
    placed, dots = markers.in_camera(stamps[1])
    assert norms(placed - dots[chosen]).max() < 0.03
    unsure = local_map.inverse_depth_variances + 1
    later.add_attitude(attitude)
    later.add_map(replace(local_map, revision=1, inverse_depth_variances=unsure))
    assert "sideways" in later.hint
    last = f"They were {markers.distance.metres:.2f} m apart"
    markers.add_map(replace(local_map, scale_epoch=1))
    assert (len(markers), markers.distance) == (0, None)
    assert f"cleared, because tracking has started again. {last}" in markers.notice


def test_taps_on_the_page_measure_survive_zero_yaw_and_fit_the_screen(
    walk, bench, chromium, tmp_path
):
    """The bench answers each frame with the same rendered estimate, as for a still phone."""
    (seen, truth), bridge, browser = walk, bench.bridge, chromium()
    pose, local_map, attitude = seen[60]
    still = replace(attitude, angular_velocity=np.zeros(3), velocity=np.zeros(3), correction=None)
    bridge.takes = Takes(tmp_path / "<b>walk")
    bench.calibrations.find = lambda *_: (replace(PHONE, readout_time=0.0), "given")

    def answer(frame, _):
        bench.thread.call(bridge.markers.add_map, local_map)
        bench.thread.call(bridge.add_pose, replace(pose, stamp_ns=frame.stamp_ns))
        bench.thread.call(bridge.add_attitude, replace(still, stamp_ns=frame.stamp_ns))

    bench.publish_frame = answer
    browser.be_phone(angle=90)
    browser.turn(90, size=(844, 390))
    browser.thread.run(browser.accelerate((9.8, 0, 0)))
    browser.open(bench.url)
    browser.tap("start")
    for text in ("Tap among the dots", "Recording <b>walk", "Ctrl-C on the computer", "Yaw 0°"):
        browser.wait_for(text)

    def on_screen(pixel):
        return (pixel - (159.5, 119.5)) * 844 / 320 + (422, 195)

    # The pixels that have the most dots around them, left and right of the middle.
    pixels = CAMERA.project(follow(Markers(), seen[:61]).in_camera(pose.stamp_ns)[1])
    crowds = (norms(pixels[:, None] - pixels) < 20).sum(axis=1) * (abs(pixels[:, 1] - 112) < 30)
    tapped = [pixels[np.argmax(crowds * (side * (pixels[:, 0] - 160) > 20))] for side in (-1, 1)]
    for pixel, text in zip(tapped, ("a second place", "(1σ)"), strict=True):
        browser.touch(*on_screen(pixel))
        browser.wait_for(text)
    metres, _, _, sigma, *_ = browser.evaluate("distance.textContent").split()
    first, second = (truth.point(pose.stamp_ns, pixel) for pixel in tapped)
    assert abs(float(metres) - norms(first - second)) < 2 * float(sigma) < 0.2 * float(metres)

    bridge.view.zero_yaw += np.radians(30)
    browser.wait_for("Yaw -30°")
    browser.tap("zero")
    browser.wait_for("Yaw 0°")
    assert (len(bench.starts), len(bench.zeros), bridge.takes.name) == (1, 2, "<b>walk")
    is_pink = np.abs(browser.picture() - PINK).max(axis=2) < 30
    turns = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    for pixel in tapped:  # a ring of 11 px, 3 px wide, lies round each tap
        x, y = (on_screen(pixel) + 11 * np.c_[np.cos(turns), np.sin(turns)]).astype(int).T
        assert is_pink[y, x].sum() >= 7

    for angle, size in ((90, (844, 390)), (0, (390, 844))):
        browser.turn(angle, size=size)
        wait_until(lambda: browser.evaluate("innerWidth") == size[0])  # noqa: B023
        assert browser.misplaced("header > span, footer > p, #guide, nav > *") == []
    place = browser.evaluate(
        "import('./projection.js').then(({ placeInImage }) =>"
        "placeInImage([292.5, 52], [640, 480], { turn: 270, width: 390, height: 520 }))"
    )
    assert place == pytest.approx([0.1, 0.25])  # upright, the image's top edge is on the right
    browser.tap("clear")
    wait_until(lambda: len(bridge.markers) == 0)
    browser.tap("stop")
    browser.wait_for("saved in <b>walk")
    assert browser.errors == []
