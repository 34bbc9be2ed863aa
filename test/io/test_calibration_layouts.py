"""The files of VINS, ORB-SLAM3, Basalt, ROS and OpenCV, and chains of several cameras."""

import json
import re
from contextlib import suppress
from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gyroless_ros import Camera, GyrolessError, load_calibration, open_recording
from gyroless_ros.core.geometry.rotations import exp, to_quaternion
from gyroless_ros.io.calibration import load_partial_calibration

RADTAN = Camera(640, 480, 500, 510, 320, 240, "radtan", (-0.2, 0.05, 0.001, 0.002))
RATIONAL = replace(RADTAN, distortion=(*RADTAN.distortion, 0.3, 0.4, 0.5, 0.6))
FISHEYE = replace(RADTAN, model="equidistant")
IDEAL = replace(RADTAN, distortion=())


def pose(turn, shift):
    return np.block([[exp(np.array(turn)), np.array(shift)[:, None]], [np.eye(4)[3]]])


IMU_FROM_CAMERA = pose([0.3, -1.0, 2.0], [0.1, 0.2, 0.3])
FIRST_FROM_SECOND = pose([0.0, 0.5, 0.1], [0.11, 0.0, 0.01])


def matrix(key, values):
    rows, cols = np.shape(values)
    data = np.ravel(values).tolist()
    return f"{key}: !!opencv-matrix\n  rows: {rows}\n  cols: {cols}\n  dt: d\n  data: {data}\n"


def named(names, values, prefix="  "):
    return "".join(f"{prefix}{n}: {v}\n" for n, v in zip(names.split(), values, strict=True))


K = 500, 510, 320, 240
SIZE = "image_width: 640\nimage_height: 480\n"
VINS_PINHOLE = (
    f"%YAML:1.0\nmodel_type: PINHOLE\n{SIZE}projection_parameters:\n{named('fx fy cx cy', K)}"
    f"distortion_parameters:\n{named('k1 k2 p1 p2', RADTAN.distortion)}"
)
VINS_FISHEYE = f"%YAML:1.0\nmodel_type: KANNALA_BRANDT\n{SIZE}projection_parameters:\n" + named(
    "k2 k3 k4 k5 mu mv u0 v0", FISHEYE.distortion + K
)
VINS_POSE = matrix("extrinsicRotation", IMU_FROM_CAMERA[:3, :3]) + matrix(
    "extrinsicTranslation", IMU_FROM_CAMERA[:3, 3:]
)
VINS = VINS_PINHOLE + VINS_POSE
VINS_MEI = (
    f"%YAML:1.0\n---\nmodel_type: MEI\n{SIZE}mirror_parameters:\n  xi: 1.9\n"
    f"distortion_parameters:\n{named('k1 k2 p1 p2', RADTAN.distortion)}"
    f"projection_parameters:\n{named('gamma1 gamma2 u0 v0', K)}"
)


def wide(camera, projection, *terms):
    return replace(camera, projection=projection, projection_terms=terms)


def kalibr(projection, terms, model="none", distortion=()):
    values = projection, [*terms, *K], model, list(distortion), [640, 480], IMU_FROM_CAMERA.tolist()
    keys = "camera_model intrinsics distortion_model distortion_coeffs resolution T_imu_cam"
    return "cam0:\n" + named(keys, values)


def orb_slam(kind, terms, prefix="Camera1.", key="IMU.T_b_c1"):
    lens = named(f"fx fy cx cy {terms}", K + RADTAN.distortion, prefix)
    size = "Camera.width: 640\nCamera.height: 480\nViewer.PointSize:2\n"
    return f'%YAML:1.0\nCamera.type: "{kind}"\n{lens}{size}{matrix(key, IMU_FROM_CAMERA)}'


def basalt(kind, terms, poses=(IMU_FROM_CAMERA,), offset=0):
    values = dict(zip(f"fx fy cx cy {terms}".split(), K + RATIONAL.distortion, strict=False))
    names = "px", "py", "pz", "qx", "qy", "qz", "qw"
    rows = [[*one[:3, 3], *to_quaternion(one[:3, :3])] for one in poses]
    rig = {
        "T_imu_cam": [dict(zip(names, row, strict=True)) for row in rows],
        "intrinsics": [{"camera_type": kind, "intrinsics": values}] * len(poses),
        "resolution": [[640, 480]] * len(poses),
        "cam_time_offset_ns": offset,
    }
    return json.dumps({"value0": rig}, indent="\t")


def opencv(suffix, **keys):
    """As OpenCV itself writes it."""
    storage = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    for key, value in {"calibration_time": "Mon 1 Jan", **keys}.items():
        storage.write(key, value)
    return storage.releaseAndGetString()


SAMPLE = {
    "image_width": 640,
    "image_height": 480,
    "camera_matrix": RADTAN.matrix,
    "distortion_coefficients": np.array([RADTAN.distortion]).T,
    "T_imu_cam": IMU_FROM_CAMERA,
}
XML = opencv(".xml", **SAMPLE)
INTERACTIVE = re.sub("(?s)<image_width>.*</image_height>", "<size>640 480</size>", XML)
for old, new in (
    ("size>", "cameraResolution>"),
    ("camera_matrix", "cameraMatrix"),
    ("distortion_coefficients", "dist_coeffs"),
):
    INTERACTIVE = INTERACTIVE.replace(old, new)
OST = opencv(".yaml", **SAMPLE)
ORB = orb_slam("PinHole", "k1 k2 p1 p2")
FORMS = {
    "vins": (VINS, RADTAN),
    "vins fisheye": (VINS_FISHEYE + VINS_POSE, FISHEYE),
    "vins rational": (
        VINS_PINHOLE.replace("PINHOLE", "PINHOLE_FULL")
        + named("k3 k4 k5 k6", RATIONAL.distortion[4:])
        + VINS_POSE,
        RATIONAL,
    ),
    "orb": (ORB, RADTAN),
    "orb under a comment": ("# Caméra avant\n" + ORB, RADTAN),
    "orb k3": (ORB + "Camera1.k3: 0.3", replace(RADTAN, distortion=RATIONAL.distortion[:5])),
    "orb fisheye": (orb_slam("KannalaBrandt8", "k1 k2 k3 k4"), FISHEYE),
    "orb rectified": (orb_slam("Rectified", "k1 k2 p1 p2"), IDEAL),
    "old orb": (orb_slam("PinHole", "k1 k2 p1 p2", "Camera.", "Tbc"), RADTAN),
    "old orb fisheye": (orb_slam("KannalaBrandt8", "k1 k2 k3 k4", "Camera.", "Tbc"), FISHEYE),
    "basalt kb4": (basalt("kb4", "k1 k2 k3 k4"), FISHEYE),
    "basalt radtan8": (basalt("pinhole-radtan8", "k1 k2 p1 p2 k3 k4 k5 k6"), RATIONAL),
    "basalt pinhole": (basalt("pinhole", ""), IDEAL),
    "basalt ds": (basalt("ds", "xi alpha"), wide(IDEAL, "ds", -0.2, 0.05)),
    "basalt eucm": (basalt("eucm", "unused alpha beta"), wide(IDEAL, "eucm", 0.05, 0.001)),
    "basalt ucm": (basalt("ucm", "unused alpha"), wide(IDEAL, "eucm", 0.05, 1.0)),
    "vins mei": (VINS_MEI + VINS_POSE, wide(RADTAN, "omni", 1.9)),
    "kalibr omni": (kalibr("omni", [0.9], "radtan", RADTAN.distortion), wide(RADTAN, "omni", 0.9)),
    "kalibr bare omni": (kalibr("omni", [1.9]), wide(IDEAL, "omni", 1.9)),
    "kalibr ds": (kalibr("ds", [-0.2, 0.6]), wide(IDEAL, "ds", -0.2, 0.6)),
    "kalibr eucm": (kalibr("eucm", [0.6, 1.1]), wide(IDEAL, "eucm", 0.6, 1.1)),
    "xml": (XML, RADTAN),
    "xml fisheye": (opencv(".xml", **SAMPLE, fisheye_model=1), FISHEYE),
    "xml interactive": (INTERACTIVE, RADTAN),
    "opencv json": (opencv(".json", **SAMPLE), RADTAN),
    "ost": (OST + "camera_model: plumb_bob", RADTAN),
    "ost fisheye": (OST + "camera_model: fisheye", FISHEYE),
}


def load(folder, text, *options, encoding="utf-8"):
    path = folder / "calibration.txt"
    path.write_bytes(text.encode(encoding))
    return load_partial_calibration(path, *options)


def assert_placed(mounting, imu_from_camera=IMU_FROM_CAMERA):
    found = np.column_stack([mounting.camera_from_imu, mounting.imu_in_camera])
    np.testing.assert_allclose(found, np.linalg.inv(imu_from_camera)[:3], atol=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_every_layout_gives_its_camera_and_mounting_also_from_windows(tmp_path, form, caplog):
    text, camera = FORMS[form]
    for ending, encoding in (("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r\n", "utf-16")):
        found = load(tmp_path, text.replace("\n", ending), encoding=encoding)
        assert (found.camera, found.readout_time, found.mounting.time_offset) == (camera, 0, 0)
        assert_placed(found.mounting)
    assert not caplog.text


def test_time_offsets_and_the_shutter(tmp_path):
    found = load(tmp_path, VINS + "td: -0.012\nrolling_shutter: 1\nrolling_shutter_tr: 0.033")
    assert (found.mounting.time_offset, found.readout_time) == (-0.012, 0.033)
    assert load(tmp_path, VINS + "rolling_shutter: 0\nrolling_shutter_tr: 0.033").readout_time == 0
    found = load(tmp_path, basalt("pinhole", "", offset=-12_000_000))
    assert found.mounting.time_offset == pytest.approx(-0.012)


def test_a_placeholder_is_no_mounting(tmp_path, caplog):
    assert load(tmp_path, VINS + "estimate_extrinsic: 2\ntd: 0.01").mounting is None
    assert "time offset of 0.01 s is not used" in caplog.text
    assert load(tmp_path, basalt("pinhole", "", [np.eye(4)])).mounting is None
    assert "T_imu_cam is not used" in caplog.text


def test_vins_fusion_names_a_file_for_each_lens(tmp_path):
    (tmp_path / "left.yaml").write_text(VINS_PINHOLE)
    (tmp_path / "right.yaml").write_text(VINS_FISHEYE)
    text = "%YAML:1.0\nimu: 1\nnum_of_cam: 2\n"
    for index, (side, its_pose) in enumerate(
        {"left": FIRST_FROM_SECOND, "right": IMU_FROM_CAMERA}.items()
    ):
        text += f'image{index}_topic: "/{side}/image"\ncam{index}_calib: "{side}.yaml"\n'
        text += matrix(f"body_T_cam{index}", its_pose)
    assert load(tmp_path, text, "/left/image").camera == RADTAN
    right = load(tmp_path, text, "/right/image")
    assert right.camera == FISHEYE
    assert_placed(right.mounting)
    assert load(tmp_path, text.replace("imu: 1", "imu: 0"), "/left/image").mounting is None


def test_orb_slams_stereo_pairs(tmp_path):
    second = named("fx fy cx cy", K, "Camera2.") + matrix("Stereo.T_c1_c2", FIRST_FROM_SECOND)
    found = load(tmp_path, ORB + second, "/cam1/image_raw")
    assert found.camera == IDEAL
    assert_placed(found.mounting, IMU_FROM_CAMERA @ FIRST_FROM_SECOND)
    old = orb_slam("Rectified", "k1 k2 p1 p2", "Camera.", "Tbc")
    old += "LEFT.width: 640\nLEFT.height: 480\n" + matrix("LEFT.K", RADTAN.matrix)
    old += matrix("LEFT.D", [RADTAN.distortion]).replace("data: ", "data:")
    assert load(tmp_path, old).camera == RADTAN
    assert load(tmp_path, old, "/left/image_rect").camera == IDEAL


CHAIN = f"""cam0:
  intrinsics: [400, 400, 320, 240]
  resolution: [640, 480]
  rostopic: /left/image_raw
  T_imu_cam: {IMU_FROM_CAMERA.tolist()}
  timeshift_cam_imu: 0.004
cam1:
  intrinsics: [500, 510, 320, 240]
  resolution: [640, 480]
  rostopic: /right/image_raw
  T_cn_cnm1: {np.linalg.inv(FIRST_FROM_SECOND).tolist()}
cam2:
  camera_model: omni
  intrinsics: [0.9, 500, 510, 320, 240]
  rostopic: /top/image_raw
"""


@pytest.mark.parametrize("topic", ["right/image_raw", "/right/image_raw/compressed"])
def test_the_topic_chooses_a_camera_whose_mounting_is_chained(tmp_path, topic, caplog):
    found = load(tmp_path, CHAIN, topic)
    assert (found.camera, found.mounting.time_offset) == (IDEAL, 0.004)
    assert_placed(found.mounting, IMU_FROM_CAMERA @ FIRST_FROM_SECOND)
    assert not caplog.text


@pytest.mark.parametrize(
    ("topic", "name", "fx"),
    [(None, "cam0", 400), ("/camera/image_raw", "cam0", 400), ("/r2/right/image", "cam1", 500)],
)
def test_a_guess_among_cameras_is_told(tmp_path, topic, name, fx, caplog):
    assert load(tmp_path, CHAIN, topic).camera.fx == fx
    assert f"using {name}, of the cameras" in caplog.text
    assert "cam1 (/right/image_raw)" in caplog.text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (VINS.replace("PINHOLE", "MEI"), "mirror_parameters is missing"),
        ("model_type: scaramuzza\npoly_parameters: {p0: 1}", "camera model 'scaramuzza'"),
        (kalibr("omni", [0.9], "equidistant", RADTAN.distortion), "omni cannot have equidistant"),
        (kalibr("ds", [0.6, -0.2]), "check the order"),
        ("1 FOV 640 480 500 510 320 240 0.9", "camera model 'FOV'"),
        ("1 OPENCV 640 480 500 510 320 240", "has 6 numbers; give 10"),
        ("1 PINHOLE 640 480 500 510 320,5 240", "other than numbers"),
        (ORB.replace("PinHole", "Omni"), "camera model 'Omni'"),
        (basalt("fov", "w"), "camera model 'fov'"),
        (basalt("eucm", "xi alpha"), "beta is missing"),
        (opencv(".xml", **SAMPLE, xi=1.2), "camera model 'omni'"),
        (OST + "camera_model: fisheye\ndistortion_model: plumb_bob", "camera model 'fisheye'"),
        (OST.replace("distortion_coefficients", "D"), "unknown key 'D'"),
        (opencv(".xml", **{**SAMPLE, "camera_matrix": RADTAN.matrix.T.copy()}), "row by row"),
        (VINS.replace("  p2:", "  p3:"), "p2 is missing"),
        (ORB.replace("Camera.width", "Camera.wide"), r"Camera\.width is missing"),
        (VINS + "rolling_shutter: 1\nrolling_shutter_tr: 33", "in seconds"),
        ('<!DOCTYPE a [<!ENTITY e "1">]><opencv_storage><a>&e;</a></opencv_storage>', "DOCTYPE"),
        (XML[:-30], "not valid XML"),
        (XML.replace("image_height", "image_width"), "image_width twice"),
        ("<opencv_storage>" + "<a>" * 2000 + "</a>" * 2000 + "</opencv_storage>", "past the limit"),
        (f"<opencv_storage><a>{'1 ' * 30_000}</a></opencv_storage>", "past the limit"),
        (XML + " " * 300_000, "past the limit"),
    ],
    ids=lambda value: re.sub(r"\W+", " ", value)[:24],
)
def test_what_cannot_be_represented_or_read_is_named(tmp_path, text, words):
    with pytest.raises(GyrolessError, match=words) as raised:
        load(tmp_path, text)
    assert "calibration.txt" in str(raised.value)
    assert "\n" not in str(raised.value)


@settings(max_examples=150)
@given(
    st.sampled_from([CHAIN, *(text for text, _ in FORMS.values())]),
    st.floats(0, 1),
    st.integers(0, 40),
    st.text('[]{}<>/:,-&"\n 1e', max_size=4),
)
def test_any_damage_is_read_or_refused(tmp_path_factory, text, share, cut, insert):
    place = int(share * len(text))
    with suppress(GyrolessError):
        damaged = text[:place] + insert + text[place + cut :]
        assert not load(tmp_path_factory.getbasetemp(), damaged, "/right/image_raw").is_empty


@pytest.mark.parametrize(
    "name", ["camchain_second_camera", "orb_slam3", "ost_fisheye", "ost_melodic", "vins_mono"]
)
def test_eurocs_camera_in_other_layouts(shared, name):
    folder = shared("data/euroc_MH_05")
    clean = load_calibration(folder / "mav0/cam0/sensor.yaml")
    known = load_partial_calibration(shared(f"data/calibrations/{name}.yaml"), "/camera/image_raw")
    found = open_recording(folder, known).calibration
    pixels = np.mgrid[80:700:100, 40:480:100].reshape(2, -1).T
    np.testing.assert_allclose(found.camera.rays(pixels), clean.camera.rays(pixels), atol=2e-3)
    for part in ("camera_from_imu", "imu_in_camera", "time_offset"):
        mine, theirs = getattr(found.mounting, part), getattr(clean.mounting, part)
        np.testing.assert_allclose(mine, theirs, atol=1e-9)


@pytest.mark.parametrize(
    ("row", "camera"),
    [
        ("SIMPLE_PINHOLE 640 480 500 320.5 240.5", replace(IDEAL, fy=500)),
        ("PINHOLE 640 480 500 510 320.5 240.5", IDEAL),
        (
            "SIMPLE_RADIAL 640 480 500 320.5 240.5 -0.2",
            replace(RADTAN, fy=500, distortion=(-0.2, 0, 0, 0)),
        ),
        ("OPENCV 640 480 500 510 320.5 240.5 -0.2 0.05 0.001 0.002", RADTAN),
        ("FULL_OPENCV 640 480 500 510 320.5 240.5 -.2 .05 1e-3 2e-3 .3 .4 .5 .6", RATIONAL),
        ("OPENCV_FISHEYE 640 480 500 510 320.5 240.5 -0.2 0.05 0.001 0.002", FISHEYE),
        ("FISHEYE 640 480 500 510 320.5 240.5", replace(FISHEYE, distortion=(0,) * 4)),
        ("EUCM 640 480 500 510 320.5 240.5 0.6 1.1", wide(IDEAL, "eucm", 0.6, 1.1)),
    ],
    ids=lambda value: value.split()[0] if isinstance(value, str) else "",
)
def test_colmaps_cameras_move_to_our_pixel_centres(tmp_path, row, camera):
    text = (
        f"# Camera list with one line of data per camera:\r\n# Number of cameras: 1\r\n1 {row}\r\n"
    )
    found = load(tmp_path, text, encoding="utf-8-sig")
    assert (found.camera, found.mounting) == (camera, None)


def test_the_first_of_colmaps_many_cameras_is_used_and_told(tmp_path, caplog):
    rows = [f"{n} PINHOLE 640 480 {493 + n} 510 320.5 240.5" for n in range(7, 9000)]
    assert load(tmp_path, "\n".join(rows)).camera == IDEAL
    assert "using camera 7, of the cameras" in caplog.text
