"""The maps under test/releases/maps/, and the rendered scene that they show.

To pin a new version of the format: scripts/run python test/helpers/stored_map.py NAME
"""

import json
import sys
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from gyroless_ros import Pipeline, load_map, save_map
from gyroless_ros.methods import follow
from gyroless_ros.simulation import SCENES, Simulation, resized

FOLDER = Path(__file__).resolve().parents[1] / "releases" / "maps"
SCENE = replace(SCENES["wave"], duration=3.8, frame_rate=10)


def contents(saved):
    """Every number of a map, but only sums over the features of each place."""
    *columns, descriptors = saved.features
    starts = np.cumsum(saved.feature_counts) - saved.feature_counts
    return {
        **{name: array for name, array in vars(saved).items() if name != "features"},
        "sums of features": np.add.reduceat(np.column_stack(columns), starts),
        "checksum of descriptors": zlib.crc32(descriptors.tobytes()),
    }


def pin(name):
    path, recording = FOLDER / f"{name}.map", Simulation(resized(SCENE, 320))
    if path.exists():
        sys.exit(f"{path} exists, and a release's promises do not change")
    pipeline = Pipeline(recording.calibration, mapping=True)
    last = list(follow(recording, pipeline))[-1].in_map()
    save_map(pipeline.current_map(), path)
    pose = {"last rotation": last.world_from_imu, "last position": last.position}
    rows = (
        f"{json.dumps(key)}: {json.dumps(np.asarray(value).tolist())}"
        for key, value in (contents(load_map(path)) | pose).items()
    )
    path.with_suffix(".json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    pin(*sys.argv[1:])
