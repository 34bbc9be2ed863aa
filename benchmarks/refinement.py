"""CPU time of `gyroless refine`, against pycolmap's sequential pipeline on the same keyframes.

pycolmap gets the exported images and their camera, which it does not refine. Each of the two is
a whole process. The errors are mean reprojection errors, as pycolmap computes them.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from cpu import GYROLESS, cost


def run_colmap(folder, threads):
    import pycolmap

    database, images = folder / "colmap.db", folder / "refined" / "images"
    (camera,) = pycolmap.Reconstruction(folder / "refined" / "sparse" / "0").cameras.values()
    pycolmap.set_random_seed(0)
    pycolmap.extract_features(
        database,
        images,
        camera_mode=pycolmap.CameraMode.SINGLE,
        reader_options={
            "camera_model": camera.model.name,
            "camera_params": ",".join(map(str, camera.params)),
        },
        extraction_options={"num_threads": threads, "use_gpu": False},
        device=pycolmap.Device.cpu,
    )
    pycolmap.match_sequential(
        database,
        matching_options={"num_threads": threads, "use_gpu": False},
        pairing_options={"num_threads": threads},
        device=pycolmap.Device.cpu,
    )
    options = pycolmap.IncrementalPipelineOptions(num_threads=threads, random_seed=0)
    options.ba_refine_focal_length = options.ba_refine_extra_params = False
    (folder / "colmap").mkdir()
    pycolmap.incremental_mapping(database, images, folder / "colmap", options)


def describe(folder):
    import pycolmap

    for name, sparse in (("gyroless", folder / "refined/sparse"), ("pycolmap", folder / "colmap")):
        models = [pycolmap.Reconstruction(path) for path in sparse.iterdir() if path.is_dir()]
        for model in models:
            model.update_point_3d_errors()
        errors = [point.error for model in models for point in model.points3D.values()]
        error = f"{sum(errors) / len(errors):.2f} px" if errors else "none"
        images = sum(model.num_reg_images() for model in models)
        print(
            f"  {name}: {len(models)} models, {images} images, {len(errors)} points, error {error}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="+", type=Path, metavar="RECORDING")
    parser.add_argument("--threads", type=int, default=1, help="pycolmap's (default: 1)")
    # This process stays small, because a child's peak memory starts from its parent's.
    parser.add_argument("--step", choices=("colmap", "describe"), help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.step == "colmap":
        run_colmap(given.recordings[0], given.threads)
    elif given.step == "describe":
        describe(given.recordings[0])
    else:
        for recording in given.recordings:
            with tempfile.TemporaryDirectory() as folder:
                step = [sys.executable, __file__, folder, "--threads", str(given.threads), "--step"]
                ours = cost([*GYROLESS, "refine", str(recording), "-o", f"{folder}/refined"])
                theirs = cost([*step, "colmap"])
                print(
                    f"{recording.name}: ratio {ours[0] / theirs[0]:.3f}; "
                    f"gyroless {ours[0]:.1f} s and {ours[1]:.0f} MB, "
                    f"pycolmap {theirs[0]:.1f} s and {theirs[1]:.0f} MB",
                    flush=True,
                )
                subprocess.run([*step, "describe"], check=True)


if __name__ == "__main__":
    main()
