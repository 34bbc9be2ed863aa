import shutil

import cv2
import numpy as np
import pytest
from helpers import tiny_recording as tiny

from gyroless_ros import GyrolessError, open_recording, save_calibration, track
from gyroless_ros.io.stamps import format_seconds

STAMPS = [frame.stamp_ns for frame in tiny.frames()]


@pytest.fixture
def folder(tmp_path):
    return tiny.write(tmp_path / "vol d'été à Zürich")


def write_video(folder, times):
    writer = cv2.VideoWriter(
        str(folder / "walk.avi"), cv2.VideoWriter_fourcc(*"MJPG"), 20, (256, 192)
    )
    for frame in tiny.frames():
        writer.write(cv2.cvtColor(frame.image, cv2.COLOR_GRAY2BGR))
    writer.release()
    (folder / "walk_frames.txt").write_text("\n".join(times))
    rows = [f"{s.stamp_ns},{','.join(map(str, s.acceleration))}" for s in tiny.samples()]
    (folder / "accelerometer.csv").write_text("\n".join(["time,x,y,z", *rows]))
    save_calibration(folder / "calibration.yaml", tiny.CALIBRATION)


@pytest.mark.parametrize("form", ["whole", "mav0", "contents of mav0"])
def test_a_folder_with_or_without_mav0(folder, form):
    if form == "contents of mav0":
        (folder / "calibration.yaml").rename(folder / "mav0/calibration.yaml")
        folder = (folder / "mav0").rename(folder / "sensors")
    recording = open_recording(folder / "mav0" if form == "mav0" else folder)
    assert recording.frame_count == tiny.FRAME_COUNT
    assert tuple(recording.imu_samples()) == tiny.samples()
    assert recording.ground_truth().frame == "imu"
    assert tiny.worst_degrees(list(track(recording))) < 1e-6


def test_a_tum_folder(folder):
    (folder / "mav0/cam0/data").rename(folder / "rgb")
    shutil.rmtree(folder / "mav0")
    rows = {
        "rgb": [f"{format_seconds(t)} rgb/{t}.png" for t in STAMPS],
        "accelerometer": [
            " ".join([format_seconds(s.stamp_ns), *map(str, s.acceleration)])
            for s in tiny.samples()
        ],
        "groundtruth": ["1700000000.1 0 0 0 0 0 0 1"],
    }
    for name, lines in rows.items():
        (folder / f"{name}.txt").write_text("\n".join(["# some data", "# file: 'a.bag'", *lines]))
    recording = open_recording(folder)
    assert recording.ground_truth().frame == "camera"
    assert tiny.worst_degrees(list(track(recording))) < 1e-6


def test_absent_and_corrupt_frames_are_skipped_and_counted(folder):
    images = sorted((folder / "mav0/cam0/data").iterdir())
    images[0].unlink()
    images[5].write_bytes(images[5].read_bytes()[:900])
    images[9].write_bytes(b"")
    recording = open_recording(folder)
    kept = [stamp for index, stamp in enumerate(STAMPS) if index not in (0, 5, 9)]
    assert [attitude.stamp_ns for attitude in track(recording)] == kept
    assert recording.problems.counts == {"frames unreadable": 3}


def test_rows_out_of_order_give_the_same_attitude(tmp_path):
    frames, samples = list(tiny.frames()), list(tiny.samples())
    frames[4], frames[6] = frames[6], frames[4]
    samples[0::2], samples[1::2] = samples[1::2], samples[0::2]
    recording = open_recording(tiny.write(tmp_path / "r", frames, samples))
    assert tiny.worst_degrees(list(track(recording))) < 1e-6


@pytest.mark.parametrize(
    ("removed", "words"),
    [
        (".", "does not exist"),
        ("mav0", "is not a recording; give a EuRoC folder"),
        ("mav0/imu0", "imu0/data.csv does not exist"),
        ("mav0/cam0/data", "no frame that can be read.*absent"),
        ("calibration.yaml", "no camera calibration.*--calibration"),
    ],
)
def test_what_is_missing_is_named(folder, removed, words):
    path = folder / removed
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    with pytest.raises(GyrolessError, match=words):
        list(track(open_recording(folder)))


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        (tiny.shifted(tiny.samples(), 7200 * 10**9), "2.0 hours .* ahead of the camera"),
        (tiny.shifted(tiny.samples(), -7200 * 10**9), "2.0 hours .* behind the camera"),
        (tiny.scaled(tiny.samples(), 0.01), "gravity has been removed"),
        (tiny.scaled(tiny.samples(), 0), "NaN or zero"),
    ],
    ids=["ahead", "behind", "no gravity", "zeros"],
)
def test_an_unusable_accelerometer_is_refused_before_the_first_frame(tmp_path, samples, words):
    with pytest.raises(GyrolessError, match=words):
        next(track(open_recording(tiny.write(tmp_path / "r", readings=samples))))


@pytest.mark.parametrize(
    "times",
    [[format_seconds(t) for t in STAMPS], [f"{i},{t}" for i, t in enumerate(STAMPS)]],
    ids=["seconds", "numbered"],
)
def test_a_video_with_frame_times_and_an_accelerometer(folder, times):
    shutil.rmtree(folder / "mav0")
    write_video(folder, times)
    assert list(open_recording(folder).frame_stamps()) == STAMPS
    recording = open_recording(folder / "walk.avi")
    assert [sample[:2] for sample in recording.imu_samples()] == [s[:2] for s in tiny.samples()]
    assert tiny.worst_degrees(list(track(recording, "2pt")), tiny.clean_attitudes("2pt")) < 0.1


def test_a_video_whose_tables_do_not_fit_is_refused(tmp_path):
    write_video(tmp_path, [str(stamp) for stamp in STAMPS[:15]])
    with pytest.raises(GyrolessError, match=r"24 frames but walk_frames\.txt lists 15"):
        open_recording(tmp_path)
    (tmp_path / "accelerometer.csv").unlink()
    with pytest.raises(GyrolessError, match=r"add one as accelerometer\.csv"):
        open_recording(tmp_path)


@pytest.mark.parametrize(
    ("name", "frames", "body"), [("euroc_V1_01_rest", 60, "imu"), ("tum_fr1_rpy", 723, "camera")]
)
def test_real_recordings_open_and_their_mounting_agrees_with_truth(shared, name, frames, body):
    recording = open_recording(shared(f"data/{name}"))
    truth, sample = recording.ground_truth(), list(recording.imu_samples())[200]
    assert (recording.frame_count, truth.frame) == (frames, body)
    world_from_imu = truth.rotations[np.searchsorted(truth.stamps_ns, sample.stamp_ns)]
    if body == "camera":
        world_from_imu = world_from_imu @ recording.calibration.mounting.camera_from_imu
    np.testing.assert_allclose(world_from_imu @ sample.acceleration, [0, 0, 9.81], atol=1.5)


def spoil(folder, error, column, order=range(7)):
    """Puts a spreadsheet's error into a column of the first row and of the hundredth."""
    table = folder / "mav0/imu0/data.csv"
    rows = [line.lstrip("#").split(",") for line in table.read_text().splitlines()]
    rows[1][column] = rows[100][column] = error
    table.write_text("".join(",".join(row[i] for i in order) + "\n" for row in rows), "utf-8")


@pytest.mark.parametrize(
    ("error", "order"),
    [("#DIV/0!", range(7)), ("Err:502", range(7)), ("#WERT!", (1, 2, 3, 4, 5, 6, 0))],
)
def test_an_error_in_the_gyros_column_stops_only_those_who_read_it(folder, error, order):
    spoil(folder, error, 1, order)
    recording = open_recording(folder)
    assert [sample[:2] for sample in recording.imu_samples()] == [s[:2] for s in tiny.samples()]
    assert tiny.worst_degrees(list(track(recording))) < 1e-6
    with pytest.raises(GyrolessError, match=f"line 2: '{error}' is not a number"):
        list(track(recording, "mahony"))


def test_an_error_in_the_accelerometers_column_is_refused(folder):
    spoil(folder, "#DIV/0!", 5)
    with pytest.raises(GyrolessError, match="line 2: '#DIV/0!' is not a number"):
        list(track(open_recording(folder)))
