"""view.html in a real browser, worked with a mouse and with fingers."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import dotted
from helpers.waiting import wait_until

from gyroless_ros.refine.export.folder import write_folder

NAME = "<!--<script><img src=x> $style & 'Küche'"
PART_COLOURS = (255, 184, 77), (67, 159, 255)  # BGR


def page_of(folder, reconstruction):
    folder.mkdir()
    write_folder(folder, reconstruction, dotted.Dots(reconstruction, NAME))
    return (
        (folder / "view.html").replace(folder.with_suffix(".html")).as_uri()
    )  # with no other file


class Viewer:
    def __init__(self, browser):
        self.browser = browser

    def text(self, name):
        return self.browser.evaluate(f"document.getElementById('{name}').innerText")

    def pixels(self, places):
        """Where the page says that it draws them."""
        ends = f"{np.asarray(places).tolist()}.map(place => orbit.line(place, place)[0])"
        return np.array(self.browser.evaluate(ends))

    def picture(self):
        self.browser.evaluate("new Promise(requestAnimationFrame)")
        return self.browser.picture().astype(int)

    def drag(self, start, end=None, button="left"):
        held = {"button": button, "buttons": 1 if button == "left" else 2, "clickCount": 1}
        last = start if end is None else end
        for kind, (x, y) in (
            ("mousePressed", start),
            ("mouseMoved", last),
            ("mouseReleased", last),
        ):
            self.browser.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, **held)

    def touch(self, *steps):
        """Each step has the place of every finger."""
        kinds = "touchStart", *["touchMove"] * (len(steps) - 1), "touchEnd"
        for kind, fingers in zip(kinds, (*steps, []), strict=True):
            points = [{"x": x, "y": y, "id": index} for index, (x, y) in enumerate(fingers)]
            self.browser.call("Input.dispatchTouchEvent", type=kind, touchPoints=points)


def apart(pixels):
    return np.linalg.norm(pixels[1] - pixels[0])


def check_drawing(viewer, given):
    assert viewer.text("name") == viewer.browser.evaluate("document.title") == NAME
    assert viewer.text("parts").count("keyframes") == 2 and viewer.text("grid").endswith(" m.")
    picture = viewer.picture()
    for part, colour in zip(given.parts, PART_COLOURS, strict=True):
        x, y = viewer.pixels(part.points).astype(int).T
        is_as_seen = np.abs(picture[y, x, ::-1] - dotted.colours_of(part.points)).max(axis=1) < 70
        assert is_as_seen.mean() > 0.7  # some are behind others
        ((x, y),) = viewer.pixels([part.views[1].position]).astype(int)
        assert np.abs(picture[y - 3 : y + 4, x - 3 : x + 4] - colour).max(axis=2).min() < 40
    parts_of_frames = viewer.browser.evaluate("Array.from(scene.pathParts)")
    assert parts_of_frames == [0] * 11 + [-1] * 4 + [1] * 5

    viewer.browser.tap("side")
    low, high = viewer.pixels([(1, 2, 0), (1, 2, 1)])
    assert high[1] < low[1] - 20 and high[0] == pytest.approx(low[0])
    viewer.browser.tap("top")
    origin, *ends = viewer.pixels([(1, 2, 0), (2, 2, 0), (1, 3, 0)])
    assert np.linalg.det(ends - origin) < 0  # not mirrored, since the screen's y is down


def check_mouse(viewer, given):
    ends, browser = given.parts[0].points[[0, -1]], viewer.browser
    before = viewer.pixels(ends)
    viewer.drag((600, 300), (570, 200))
    assert np.abs(viewer.pixels(ends) - before).max() > 20
    before = viewer.pixels([target := browser.evaluate("orbit.target")])
    viewer.drag((600, 300), (630, 280), "right")
    np.testing.assert_allclose(viewer.pixels([target]) - before, [(30, -20)])
    before = viewer.pixels(ends)
    browser.call("Input.dispatchMouseEvent", type="mouseWheel", x=530, y=330, deltaX=0, deltaY=-60)
    wait_until(lambda: apart(viewer.pixels(ends)) > 1.05 * apart(before))
    assert viewer.text("measurement") == "Pick two points to measure."

    for pixel in viewer.pixels(ends):
        viewer.drag(pixel)
    length, height = apart(ends), abs(ends[1, 2] - ends[0, 2])
    assert viewer.text("measurement").startswith(f"{length:.3f} m (")
    assert viewer.text("measurement").endswith(f"{height:.3f} m in height)")
    for pixel in viewer.pixels([ends[0], given.parts[1].points[-1]]):
        viewer.drag(pixel)
    assert "rough, because the points are in different parts" in viewer.text("measurement")
    browser.evaluate("document.querySelector('#parts label:last-child').click()")
    assert viewer.text("measurement") == "Pick a second point."
    assert np.abs(viewer.picture()[150:] - PART_COLOURS[1]).max(axis=2).min() > 25


def check_fingers(viewer, given):
    ends = given.parts[0].points[[0, -1]]
    before = viewer.pixels(ends)
    viewer.touch([(200, 400)], [(230, 420)])
    turned = viewer.pixels(ends)
    assert np.abs(turned - before).max() > 10
    viewer.touch([(100, 380), (300, 380)], [(120, 380), (280, 380)])
    assert apart(viewer.pixels(ends)) / apart(turned) == pytest.approx(0.8, abs=0.07)
    for pixel in viewer.pixels(ends):
        viewer.touch([pixel])
    assert viewer.text("measurement").startswith(f"{apart(ends):.3f}, unit unknown")
    assert " m" not in viewer.text("measurement") + viewer.text("grid")
    edges = "[...document.querySelectorAll('body *')].map(one => one.getBoundingClientRect().right)"
    assert max(viewer.browser.evaluate(edges)) <= 390


def test_the_page_draws_orbits_and_measures(chromium, tmp_path):
    given, viewer = dotted.reconstruction(), Viewer(browser := chromium())
    screen = {"width": 1000, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.call("Emulation.setDeviceMetricsOverride", **screen)
    browser.open(page_of(tmp_path / "whole", given))
    check_drawing(viewer, given)
    check_mouse(viewer, given)
    assert browser.evaluate("performance.getEntriesByType('resource').length") == 0

    browser.turn(0, density=2)
    browser.call("Emulation.setTouchEmulationEnabled", enabled=True, maxTouchPoints=2)
    browser.open(page_of(tmp_path / "unscaled", replace(given, is_scale_known=False)))
    check_fingers(viewer, given)

    for keyframes, bare in ((6, dotted.without_points(given)), (0, replace(given, parts=()))):
        browser.open(page_of(tmp_path / f"bare{keyframes}", bare))
        browser.evaluate("new Promise(requestAnimationFrame)")
        assert viewer.text("facts").startswith(f"{keyframes} keyframes, 0 points")
    assert browser.errors == []
