"""Nodes that start late or die, clocks that jump, and more frames than can be tracked."""

import os
import signal

import numpy as np
from helpers.rig import OUTPUTS, Rig, play_until_all_answer, watch
from helpers.waiting import wait_until

from gyroless_ros.nodes.topics import messages


def test_each_node_may_be_killed_with_no_jump_in_tilt(ros):
    rig, packets = Rig(ros), watch(ros)
    launch = ros.launch("attitude.launch.xml", calibration=rig.calibration_file, respawn=True)
    # Levelled at rest, however long discovery takes: a filter still converging moves by itself.
    rig.is_held = rig.has_noise = True
    play_until_all_answer(rig, packets)
    rig.track(30)
    for name in OUTPUTS:
        # The device rests before the node goes down: what it did unseen, nothing could know.
        rig.stop()
        before, victim = rig.track(8), launch.pids[name]
        os.kill(victim, signal.SIGKILL)
        wait_until(lambda: launch.pids[name] != victim)  # noqa: B023
        count = len(rig.attitudes)
        play_until_all_answer(rig, packets)
        rig.track(3)
        errors = [rig.tilt_error(one) for one in (before, *rig.attitudes[count:])]
        assert np.abs(np.diff(errors)).max() < 1.5, name
    assert launch.output.count("resuming from the state") == 1
    assert {packet.epoch for one in packets.values() for packet in one} == {0}


def test_frames_that_go_on_without_a_stalled_node_are_counted(ros):
    rig, packets = Rig(ros), watch(ros)
    launch = ros.launch("attitude.launch.xml", calibration=rig.calibration_file)
    play_until_all_answer(rig, packets)

    def count():
        return int(ros.figure("/relative_pose", "frames without /gyroless/local_map") or 0)

    before = count()
    os.kill(launch.pids["local_mapper"], signal.SIGSTOP)
    try:
        rig.track()
        rig.play_until(lambda: count() >= before + 10)
        assert ros.says("/relative_pose", "going on without /gyroless/local_map")
    finally:
        os.kill(launch.pids["local_mapper"], signal.SIGCONT)
    rig.play_until(lambda: not ros.says("/relative_pose", "going on without"))


def test_nodes_start_in_any_order_and_reset_together_when_the_clock_jumps(ros):
    rig, packets = Rig(ros), watch(ros)
    for name in OUTPUTS:
        ros.node(name, calibration=rig.calibration_file)
        rig.play_until(lambda: ros.status(f"/{name}"))  # noqa: B023
    play_until_all_answer(rig, packets)
    epochs = {0}
    for jump_ns in (-(10**10), 5 * 365 * 86400 * 10**9):
        rig.stamp_ns += jump_ns
        play_until_all_answer(rig, packets)
        assert rig.tilt_error(rig.track()) < 6
        (epoch,) = {one[-1].epoch for one in packets.values()}
        assert epoch not in epochs
        epochs.add(epoch)

    make_image = rig.make_image
    rig.make_image = lambda stamp_ns, image: make_image(0, image)
    rig.play_until(lambda: ros.says("/feature_tracker", "stamp is zero"))
    rig.make_image = make_image
    rig.track()
    assert packets["ekf"][-1].epoch == epoch


def test_a_node_that_cannot_keep_up_drops_the_oldest_frames(ros):
    rig = Rig(ros)
    launch = ros.launch("attitude.launch.xml", composed=True, calibration=rig.calibration_file)
    rig.track()
    os.kill(launch.pids["composed"], signal.SIGSTOP)
    stopped_ns, rig.period = rig.stamp_ns, 0.002
    for _ in range(200):
        rig.step()
    os.kill(launch.pids["composed"], signal.SIGCONT)
    wait_until(lambda: messages.stamp_of(rig.attitudes[-1]) == rig.stamp_ns)
    assert sum(messages.stamp_of(one) > stopped_ns for one in rig.attitudes) < 60

    rig.period = 0
    rig.play_until(lambda: ros.says("/feature_tracker", "dropping frames to keep up"))
    rig.period = 0.05
    rig.play_until(lambda: rig.tilt_error(rig.track()) < 6)


SLOW_MAPPER = """
import sys, time
from gyroless_ros.nodes import composed, local_mapper

step = local_mapper.LocalMapperNode.step
local_mapper.LocalMapperNode.step = lambda *arguments: (time.sleep(0.12), step(*arguments))
sys.exit(composed.main())
"""


def test_a_slow_estimator_skips_frames_in_all_stages_alike_and_says_so(ros):
    rig, packets = Rig(ros), watch(ros)
    child = ros.python(SLOW_MAPPER, "--ros-args", "-p", f"calibration:={rig.calibration_file}")
    play_until_all_answer(rig, packets)
    start_ns = rig.stamp_ns
    rig.play_until(lambda: ros.says("/motion_detector", "dropping frames to keep up"))
    assert "[motion_detector]: dropping frames to keep up" in child.output
    rig.track(8)
    end_ns = packets["local_mapper"][-1].stamp_ns
    wait_until(lambda: all(one[-1].stamp_ns >= end_ns for one in packets.values()))
    stamps = {
        name: {packet.stamp_ns for packet in kept if start_ns < packet.stamp_ns <= end_ns}
        for name, kept in packets.items()
    }
    tracked, estimated = stamps.pop("feature_tracker"), stamps["motion_detector"]
    assert estimated < tracked
    assert all(one == estimated for one in stamps.values())
