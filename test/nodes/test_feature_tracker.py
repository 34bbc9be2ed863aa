import numpy as np
from helpers.rig import Rig, watch
from helpers.waiting import wait_until


def test_feature_tracker_runs_the_hybrid_tracker_which_finds_lost_features_again(ros):
    rig, packets = Rig(ros), watch(ros)["feature_tracker"]
    ros.node("feature_tracker", method="hybrid", calibration=rig.calibration_file)
    rig.is_held, show = True, rig.make_image
    rig.play_until(lambda: packets)
    everything = set(packets[-1].value.ids)

    def seen():
        return len(everything & set(packets[-1].value.ids)) / len(everything)

    rig.make_image = lambda stamp_ns, image: show(stamp_ns, image * (np.arange(376) < 100))
    rig.step()
    wait_until(lambda: packets[-1].stamp_ns == rig.stamp_ns)
    assert seen() < 0.8
    rig.make_image = show
    rig.step()
    wait_until(lambda: packets[-1].stamp_ns == rig.stamp_ns)
    assert seen() > 0.9
