import asyncio

import aiohttp
import numpy as np
import pytest
from helpers.waiting import TIMEOUT, wait_until
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gyroless_ros.core.geometry.rotations import exp
from gyroless_ros.web.serving import AsyncioThread
from gyroless_ros.web.view import ViewSite, attitude_message, euler_angles, points_message


@given(st.floats(-3, 3), st.floats(-1.4, 1.4), st.floats(-3, 3))
def test_the_deviations_of_the_angles_agree_with_a_numerical_jacobian(roll, pitch, yaw):
    rotation = Rotation.from_euler("xyz", (roll, pitch, yaw)).as_matrix()
    root = np.array([[3.0, 0, 0], [1, 2, 0], [-1, 1, 4]]) * 1e-7
    angles, sigmas = euler_angles(rotation, root @ root.T)
    steps = [euler_angles(exp(step) @ rotation, np.eye(3))[0] - angles for step in root.T]
    assert np.allclose(angles, (roll, pitch, yaw))
    assert np.allclose(sigmas, np.linalg.norm(steps, axis=0), rtol=1e-3, atol=0)


def test_a_foreign_site_gets_nothing():
    async def visit():
        site = ViewSite(lambda _: None)
        url = f"http://127.0.0.1:{await site.open('127.0.0.1', 0)}"
        async with aiohttp.ClientSession() as session:
            assert (await session.get(url)).status == 200
            assert (await session.get(url, headers={"Host": "a.invalid"})).status == 404
            with pytest.raises(aiohttp.WSServerHandshakeError):
                await session.ws_connect(f"{url}/socket", origin="http://a.invalid")
        await site.close()

    asyncio.run(visit())


def test_a_second_page_is_told_what_was_kept_for_it():
    async def visit():
        site = ViewSite(lambda _: None)
        url = f"http://127.0.0.1:{await site.open('127.0.0.1', 0)}"
        async with aiohttp.ClientSession() as session:
            first = await session.ws_connect(f"{url}/socket", origin=url)
            site.tell({"type": "path"})
            for value in (False, True):
                site.tell({"type": "localised", "value": value}, keep=True)
            second = await session.ws_connect(f"{url}/socket", origin=url)
            assert await second.receive_json(timeout=TIMEOUT) == {
                "type": "localised",
                "value": True,
            }
            await asyncio.gather(first.close(), second.close())
        await site.close()

    asyncio.run(visit())


def test_the_page_is_live_only_with_attitudes_of_this_launch_and_fits_any_screen(chromium, cleanup):
    audience, thread, browser = [], cleanup(AsyncioThread()), chromium()
    site = ViewSite(audience.append)
    port = thread.run(site.open("127.0.0.1", 0))
    size = {"width": 1366, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.call("Emulation.setDeviceMetricsOverride", **size)
    browser.open(f"http://127.0.0.1:{port}/")
    browser.wait_for("Waiting for the first attitude")
    wait_until(lambda: audience)
    message = {**attitude_message(0, np.eye(3), np.eye(3) * 1e-4), "body": "view"}

    def is_live():
        for told in (message, {**message, "type": "truth"}):
            thread.call(site.tell, told)
        return browser.evaluate("document.getElementById('status').textContent") == "Live"

    wait_until(is_live)
    browser.wait_for("the truth is dashed")
    thread.call(site.tell, points_message("path", np.array([[0, 0, 0], [3, np.nan, 0], [5, 2, 0]])))
    thread.call(site.tell, {**message, "scale_known": False})
    browser.wait_for("scale unknown")
    painted = "(c => c.getContext('2d').getImageData(0, 0, c.width, c.height).data.some(Boolean))"
    assert browser.evaluate(f"{painted}(document.getElementById('path'))")
    assert "localised" not in browser.evaluate("document.body.innerText")
    thread.call(site.tell, {"type": "localised", "value": False}, True)
    browser.wait_for("not localised")
    # The map's canvas was hidden until now, and gets its size only when it is next drawn.
    wait_until(lambda: browser.evaluate("document.getElementById('map').width"))
    assert not browser.evaluate(f"{painted}(document.getElementById('map'))")
    thread.call(site.tell, points_message("map_path", np.array([[0, 0, 0], [4, 2, 0]])))
    thread.call(site.tell, {"type": "localised", "value": True}, True)
    browser.wait_for("corrected localised")
    wait_until(lambda: browser.evaluate(f"{painted}(document.getElementById('map'))"))
    for node in range(30):
        health = {"node": f"/node{node}", "level": 0, "message": "ok", "figures": {}}
        thread.call(site.tell, {"type": "health", **health})
    browser.wait_for("/node29")
    assert browser.evaluate("document.documentElement.scrollHeight") == 700

    def explains(level, words):
        figures = {"a long figure": "1.000 " * 30}
        for node in range(30):
            health = {"node": f"/node{node}", "level": level * (node == 7), "figures": figures}
            thread.call(site.tell, {"type": "health", "message": "so", **health})
        status = browser.evaluate("document.getElementById('status').textContent")
        return status.startswith("No attitude for") and status.endswith(words)

    wait_until(lambda: explains(0, "no node reports a fault"), period=0.3)
    wait_until(lambda: explains(1, "see /node7 below"), period=0.1)
    for width, height in ((844, 390), (390, 844)):
        browser.call(
            "Emulation.setDeviceMetricsOverride", **size | {"width": width, "height": height}
        )
        assert browser.misplaced("header, section") == []
        assert browser.evaluate("document.querySelector('#plots canvas').clientHeight") > 70
        assert browser.evaluate("document.querySelector('#plots canvas').clientWidth") > 300

    thread.run(site.close())
    browser.wait_for("The launch has ended")
    browser.call("Emulation.setDeviceMetricsOverride", **size)  # so that it draws again
    wait_until(lambda: browser.evaluate("document.getElementById('time').width") > 380)
    assert "the truth is dashed" in browser.evaluate("document.body.innerText")
    assert browser.evaluate("document.querySelectorAll('tr.ok').length") == 0
    site = ViewSite(audience.append)
    thread.run(site.open("127.0.0.1", port))
    browser.wait_for("Waiting for the first attitude")
    wait_until(is_live)
    assert "/node" not in browser.evaluate("document.body.innerText")
    assert not browser.evaluate(f"{painted}(document.getElementById('path'))")
    thread.call(site.restart)
    browser.wait_for("Waiting for the first attitude")
    assert browser.errors == []
    browser.close()
    thread.run(site.close())
