"""Each format is read as its tools read it, and must agree with the images."""

import json
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from importlib.util import find_spec

import cv2
import numpy as np
import pytest
from helpers import ROOT, dotted
from helpers.tiny_recording import CAMERA
from helpers.wide_lenses import WIDE_LENSES

from gyroless_ros import GyrolessError
from gyroless_ros.refine.export.folder import OWN_NAMES, write_folder
from gyroless_ros.refine.export.images import write_images
from gyroless_ros.refine.export.lens import Resampler, choose_lens
from gyroless_ros.refine.export.model import mean_error, models_of

BARREL = replace(CAMERA, fy=215.0, cx=131.0, distortion=(-0.28, 0.07, 2e-3, -3e-3))
FISHEYE = replace(
    CAMERA, fx=130.0, fy=131.0, model="equidistant", distortion=(0.03, -0.01, 4e-3, 0)
)
# The camera, its readout time, the exported model, and whether the pixels stay as they are.
CASES = {
    "pinhole": (CAMERA, 0.0, "PINHOLE", True),
    "barrel": (BARREL, 0.0, "OPENCV", True),
    "a readout that hardly shows": (BARREL, 5e-4, "OPENCV", True),
    "k3 of zero": (replace(BARREL, distortion=(*BARREL.distortion, 0.0)), 0.0, "OPENCV", True),
    "fisheye": (FISHEYE, 0.0, "OPENCV_FISHEYE", True),
    "k3": (replace(CAMERA, distortion=(0.26, -0.95, -5e-3, 3e-3, 1.16)), 0.0, "PINHOLE", False),
    "rolling shutter": (BARREL, 0.03, "PINHOLE", False),
    "fisheye past 90°": (replace(FISHEYE, fx=90.0, fy=90.0), 0.0, "OPENCV_FISHEYE", False),
    "double sphere": (WIDE_LENSES["ds"].resized(256, 256), 0.02, "OPENCV_FISHEYE", False),
    "omni": (WIDE_LENSES["omni"].resized(280, 280), 0.0, "OPENCV_FISHEYE", False),
}


def export(folder, reconstruction, **options):
    return write_folder(folder, reconstruction, dotted.Dots(reconstruction), **options)


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    made = {
        name: dotted.reconstruction(dotted.calibration_of(camera, readout_time))
        for name, (camera, readout_time, _, _) in CASES.items()
    }
    made["no points"] = dotted.without_points(made["pinhole"])
    folders = {name: tmp_path_factory.mktemp("export") for name in made}
    return {name: (folders[name], one, export(folders[name], one)) for name, one in made.items()}


@pytest.fixture(scope="module")
def colmap(exports, require):
    """What pycolmap reads of a case's part."""
    require(find_spec("pycolmap"), "pycolmap")
    paths = [path for folder, _, _ in exports.values() for path in folder.glob("sparse/*")]
    reader = ROOT / "test" / "helpers" / "read_colmap.py"
    models = json.loads(subprocess.check_output([sys.executable, "-I", reader, *paths]))
    return lambda name, part=0: models[str(exports[name][0] / "sparse" / str(part))]


def dot_misses(path, pixels):
    """From each of these pixels, counted from the image's corner, to the middle of its dot."""
    image, misses = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE).astype(float), []
    for x, y in pixels:
        left, top = int(x) - 5, int(y) - 5
        window = image[max(top, 0) : top + 11, max(left, 0) : left + 11]
        if window.shape == (11, 11):
            moments = cv2.moments(np.maximum(window - 10, 0))
            middle = np.array([moments["m10"], moments["m01"]]) / moments["m00"]
            misses.append(np.hypot(*(middle + np.array([left, top]) + 0.5 - (x, y))))
    assert len(misses) > 8
    return np.array(misses)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("part", [0, 1])
def test_pycolmap_reads_the_poses_the_points_and_their_true_errors(exports, colmap, case, part):
    (_, given, exported), model = exports[case], colmap(case, part)
    views, points = given.parts[part].views, model["points"]
    assert model["model"] == CASES[case][2]
    centres = [image["centre"] for _, image in sorted(model["images"].items())]
    np.testing.assert_allclose(centres, [view.position for view in views], atol=1e-9)
    assert {tuple(point["xyz"]) for point in points} <= set(map(tuple, given.parts[part].points))
    assert len(points) == len(given.parts[part].points) if CASES[case][3] else len(points) > 10
    assert all(len(point["track agrees"]) > 1 and all(point["track agrees"]) for point in points)
    stored, errors = np.array([(point["stored error"], point["error"]) for point in points]).T
    np.testing.assert_allclose(stored, errors, atol=1e-6)
    assert errors.min() > 0.02 and errors.max() < 0.6  # the noise is up to 0.3 px on each axis
    assert mean_error(exported.models[part : part + 1]) == pytest.approx(model["mean error"])


@pytest.mark.parametrize("case", CASES)
def test_the_images_show_each_point_where_colmap_has_it(exports, colmap, case):
    (folder, given, _), model = exports[case], colmap(case)
    for (name, image), view in zip(sorted(model["images"].items()), given.parts[0].views):  # noqa: B905
        path, pixels = folder / "images" / name, np.array(image["pixels"])
        assert (pixels >= 0).all() and (pixels < model["size"]).all()
        assert dot_misses(path, pixels).max() < 0.15
        written = cv2.imread(str(path))
        assert list(written.shape[1::-1]) == model["size"]
        assert np.array_equal(written, dotted.Dots(given).image(view.stamp_ns)) == CASES[case][3]


@pytest.mark.parametrize("case", CASES)
def test_transforms_json_projects_the_points_as_colmap_observes_them(exports, colmap, case):
    """By OpenCV, from the keys as instant-ngp reads them, in the axes that nerfstudio has too."""
    meta, model = json.loads((exports[case][0] / "transforms.json").read_text()), colmap(case)
    assert (meta["camera_model"], [meta["w"], meta["h"]]) == (model["model"], model["size"])
    assert len(meta["frames"]) == len(model["images"])
    terms = np.zeros(4, np.float32)
    for slot, key in zip((0, 1, 2, 3, 2, 3), ("k1", "k2", "k3", "k4", "p1", "p2"), strict=True):
        terms[slot] = meta.get(key, terms[slot])
    project = cv2.fisheye.projectPoints if meta.get("is_fisheye") and terms.any() else None
    matrix = np.array([[meta["fl_x"], 0, meta["cx"]], [0, meta["fl_y"], meta["cy"]], [0, 0, 1]])
    for frame in meta["frames"]:
        image = model["images"][frame["file_path"].removeprefix("images/")]
        pose = np.array(frame["transform_matrix"])
        right_up_back = (np.array(image["points"]) - pose[:3, 3]) @ pose[:3, :3]
        optical, still = right_up_back[:, None] * (1, -1, -1), np.zeros(3)
        pixels = (project or cv2.projectPoints)(optical, still, still, matrix, terms.astype(float))
        assert np.abs(pixels[0][:, 0] - image["pixels"]).max() < 0.6
        assert np.abs(pose[:3, 3] * meta["scale"] + meta["offset"] - 0.5).max() < 0.5 + 1e-9
    places = np.array([point["xyz"] for point in model["points"]]) * meta["scale"] + meta["offset"]
    assert np.abs(places - 0.5).max() < meta["aabb_scale"] / 2
    assert meta["aabb_scale"] in (4, 8, 16)


@pytest.mark.parametrize("case", ["barrel", "rolling shutter"])
@pytest.mark.parametrize(("part", "name"), [(0, "transforms.json"), (1, "transforms_1.json")])
def test_each_part_s_ply_has_its_points_in_their_colours(exports, colmap, case, part, name):
    folder, points = exports[case][0], colmap(case, part)["points"]
    ply = folder / json.loads((folder / name).read_text())["ply_file_path"]
    header, _, body = ply.read_bytes().partition(b"end_header\n")
    first, layout, element, *properties = (line.split() for line in header.decode().splitlines())
    assert (first, layout) == (["ply"], ["format", "binary_little_endian", "1.0"])
    assert element == ["element", "vertex", str(len(points))]
    kinds = {"float": "<f4", "uchar": "u1"}
    vertices = np.frombuffer(body, [(field, kinds[kind]) for _, kind, field in properties])
    places = np.array(vertices[["x", "y", "z"]].tolist())
    colours = np.array(vertices[["red", "green", "blue"]].tolist())
    np.testing.assert_allclose(places, [point["xyz"] for point in points], atol=1e-6)
    assert colours.tolist() == [point["rgb"] for point in points]
    np.testing.assert_allclose(colours, dotted.colours_of(places), atol=60)


def test_a_camera_that_never_travelled_gives_its_poses_and_images(exports, colmap):
    folder, _, exported = exports["no points"]
    assert (len(colmap("no points")["images"]), colmap("no points")["points"]) == (4, [])
    assert "ply_file_path" not in json.loads((folder / "transforms.json").read_text())
    assert not list(folder.glob("*.ply")) and mean_error(exported.models) is None


@pytest.mark.parametrize("case", [name for name, case in CASES.items() if not case[3]])
def test_resampled_images_have_no_border_and_lose_little(exports, case):
    _, given, exported = exports[case]
    camera, recorded = exported.lens.camera, given.calibration.camera
    pixels = np.indices((camera.width, camera.height)).T[::7, ::7].astype(float)
    assert camera.focal == pytest.approx(recorded.focal)
    widest = np.degrees(np.arccos(camera.rays(pixels.reshape(-1, 2))[:, 2].min()))
    if camera.model == "equidistant":
        assert 78 < widest < 85
    else:
        assert camera.width * camera.height > 0.85 * recorded.width * recorded.height
    for view in given.parts[0].views[:2]:
        sources = Resampler(exported.lens).sources(view)
        assert ((sources > -0.5) & (sources < (recorded.width - 0.5, recorded.height - 0.5))).all()
        exact = view.pixels_of(camera.rays(pixels.reshape(-1, 2)), given.calibration)
        assert np.abs(sources[::7, ::7].reshape(-1, 2) - exact).max() < 0.05


def masks_in(folder):
    frames = json.loads((folder / "transforms.json").read_text())["frames"]
    assert all(one["mask_path"] == f"masks/{one['file_path'][7:]}.png" for one in frames)
    return [cv2.imread(str(folder / one["mask_path"]), cv2.IMREAD_UNCHANGED) for one in frames]


def test_a_violent_turn_is_masked_rather_than_cropped_away(exports, tmp_path):
    assert not (exports["rolling shutter"][0] / "masks").exists()
    violent = dotted.reconstruction(dotted.calibration_of(CAMERA, 0.03), turn_rate=12.0)
    camera = export(tmp_path, violent).lens.camera
    assert camera.width > 0.78 * CAMERA.width
    for mask in masks_in(tmp_path):
        assert mask.shape == (camera.height, camera.width) and 0.9 < np.mean(mask == 255) < 1
    assert all(OWN_NAMES.fullmatch(path.name) for path in tmp_path.iterdir())


def test_the_user_s_mask_and_larger_frames_are_fitted_to_the_calibration(exports, tmp_path):
    given, mask = exports["barrel"][1], np.full((96, 128), 255, np.uint8)
    mask[72:] = 0
    recording = dotted.Dots(given)
    recording.image = lambda stamp: cv2.resize(dotted.Dots(given).image(stamp), (512, 384))
    shot = write_folder(tmp_path, given, recording, mask=mask).models[0].shots[0]
    assert dot_misses(tmp_path / "images" / shot.name, shot.pixels + 0.5).max() < 0.15
    assert all(one[:144].all() and not one[144:].any() for one in masks_in(tmp_path))


def test_a_frame_that_has_gone_is_an_error(exports, tmp_path):
    given = exports["pinhole"][1]
    recording = dotted.Dots(given)
    del recording.views[given.attitudes[3].stamp_ns]
    with pytest.raises(GyrolessError, match=r"1700000000\.273456789 s of dots can no longer"):
        write_folder(tmp_path, given, recording)


def test_images_are_not_kept_in_memory(tmp_path):
    given = dotted.reconstruction(parts=(range(30),))
    lens = choose_lens(given.calibration, given.parts[0].views)
    written = write_images(tmp_path, models_of(given.parts, lens), lens, dotted.Dots(given), None)
    tracemalloc.start()
    try:
        held = [tracemalloc.get_traced_memory()[0] for _ in written]
    finally:
        tracemalloc.stop()
    assert len(held) == 30 and max(held) < 5 * (3 * CAMERA.width * CAMERA.height)
