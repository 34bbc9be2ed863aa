import asyncio

import aiohttp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gyroless_ros.core.geometry.rotations import exp
from gyroless_ros.web.view import ViewSite, euler_angles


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
