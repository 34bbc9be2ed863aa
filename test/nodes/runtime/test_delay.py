import time

import pytest

from gyroless_ros.nodes.runtime.delay import MAX_DELAY, Delay


def test_an_unknown_input_is_awaited_once():
    delay = Delay()
    assert delay.allowed == MAX_DELAY
    delay.give_up()
    assert delay.allowed == 0


@pytest.mark.parametrize(
    ("waited", "stamp_ns", "is_awaited"),
    [(0.1, 1000, True), (2 * MAX_DELAY, 1000, False), (0.1, 10**10, False)],
    ids=["slow", "too slow", "back after a gap"],
)
def test_only_a_slow_input_earns_patience(waited, stamp_ns, is_awaited):
    delay = Delay()
    delay.give_up()
    delay.expect(1000, time.monotonic() - waited, has_come=False)
    assert not delay.catch_up(999)
    assert delay.catch_up(stamp_ns) == is_awaited
    assert delay.allowed >= waited if is_awaited else delay.allowed == 0
    for later_ns in range(2000, 2200):
        delay.expect(later_ns, 0, has_come=True)
    assert delay.allowed == delay.usual == 0
