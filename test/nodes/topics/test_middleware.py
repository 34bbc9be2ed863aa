"""Each middleware gets its own advice, and no other's."""

import pytest

from gyroless_ros.nodes.topics import middleware

WORDS = {"fastrtps": "fastdds.xml", "cyclonedds": "net.core.rmem_max", "zenoh": "rmw_zenohd"}


@pytest.mark.parametrize("name", [*WORDS, "connextdds"])
def test_the_advice_suits_the_middleware(name):
    rmw = f"rmw_{name}_cpp"
    advice = middleware.for_lost_images(True, rmw) + middleware.for_no_publisher(rmw)
    assert {one for one, words in WORDS.items() if words in advice} == {name} & WORDS.keys()
    assert bool(middleware.for_lost_images(False, rmw)) == (name == "cyclonedds")
