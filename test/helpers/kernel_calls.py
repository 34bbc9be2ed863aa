"""The arguments that each kernel gets in a run, and the kernel beside its reference."""

import sys
from collections import defaultdict
from copy import deepcopy
from dataclasses import is_dataclass, replace
from functools import cache

import pytest

from gyroless_ros import Pipeline, kernels
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.simulation import SCENES, Simulation, resized

KERNELS = {
    name: vars(sys.modules[reference.__module__])[reference.__name__]
    for name, reference in kernels.REFERENCES.items()
}


def replace_kernels(patch, replacement):
    """Wherever a kernel is imported, `replacement(name, kernel)` takes its place."""
    replacements = {id(kernel): replacement(name, kernel) for name, kernel in KERNELS.items()}
    for name, module in list(sys.modules.items()):
        for attribute, value in vars(module).items() if name.startswith("gyroless_ros.") else ():
            if id(value) in replacements:
                patch.setattr(module, attribute, replacements[id(value)])


def fresh(arguments):
    """A copy, without what a call has cached on its arguments."""
    return deepcopy([replace(one) if is_dataclass(one) else one for one in arguments])


@cache
def scene():
    """A rolling shutter and a distorting lens, waved about so that views recur."""
    recording = Simulation(resized(replace(SCENES["wave"], duration=5, frame_rate=20), 500))
    camera = replace(recording.calibration.camera, is_rough=True)
    camera = replace(camera, distortion=(-0.02, 0.01, 0.001, -0.001))
    pairs = list(paired(recording.frames(), recording.imu_samples(), 0.0))
    return replace(recording.calibration, camera=camera), pairs


@cache
def recorded_calls():
    """By kernel: the first calls, and then ever fewer."""
    calls, counts = defaultdict(list), defaultdict(int)

    def recording(name, kernel):
        def record(*arguments):
            counts[name] += 1
            if counts[name] >= 1.5 ** len(calls[name]):
                calls[name].append(fresh(arguments))
            return kernel(*arguments)

        return record

    calibration, pairs = scene()
    with pytest.MonkeyPatch.context() as patch:
        replace_kernels(patch, recording)
        pipeline = Pipeline(calibration, mapping=True)
        for attitude in pipeline.step_many(pairs):
            assert len(attitude.quaternion) == 4
        Pipeline(calibration, saved_map=pipeline.current_map()).step_many(pairs[:30])
    return dict(calls)
