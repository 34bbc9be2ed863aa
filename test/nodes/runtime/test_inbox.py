"""How long a frame waits for another node's value."""

from gyroless_ros.nodes.runtime.inbox import Inbox


def test_feedback_is_awaited_while_its_node_catches_up_and_not_once_it_is_silent():
    inbox = Inbox("/map", is_feedback=True, is_awaited=True)
    inbox.heard_at = 9.9
    assert not inbox.has_timed_out(now=10.0, waited=2.0, timeout=0.3)
    assert inbox.has_timed_out(now=10.1, waited=2.1, timeout=0.3)
    assert not inbox.has_timed_out(now=20.0, waited=0.1, timeout=0.3)
