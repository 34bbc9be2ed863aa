"""A robot set up for a release keeps its executables, topics, services and parameters."""

import sys
from contextlib import suppress

from helpers.graph_interface import Graph
from helpers.releases import broken, each_release, promises
from helpers.waiting import wait_until


@each_release
def test_the_running_nodes_offer_all_that_they_did(ros, release):
    graph = Graph(ros, release / "stored" / "simulated")
    with suppress(AssertionError):  # the list says more than a timeout does
        wait_until(lambda: not broken(release, "nodes", graph.lines()))
    assert broken(release, "nodes", graph.lines()) == []


@each_release
def test_every_module_still_imports(ros, release):
    script = "; ".join(f"import {name}" for name in promises(release, "modules"))
    child = ros.start(sys.executable, "-c", script)
    assert child.wait() == 0, child.output
