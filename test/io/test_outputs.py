import os
import stat

import numpy as np
import pytest
from helpers import tiny_recording as tiny

from gyroless_ros import GyrolessError
from gyroless_ros.io.euroc_writer import EurocWriter
from gyroless_ros.io.trajectory import AttitudeWriter, TumWriter, read_covariances, read_trajectory


def write_then_raise(path, error):
    with pytest.raises(error), TumWriter(path) as writer:
        writer.write(tiny.START_NS, np.eye(3))
        raise error


@pytest.mark.parametrize("frame", ["imu", "camera"])
def test_attitudes_and_covariances_read_back(tmp_path, frame):
    attitudes = tiny.clean_attitudes()
    with AttitudeWriter(tmp_path / "new/out.tum", frame, tmp_path / "sigma.csv") as writer:
        for attitude in attitudes:
            writer.write(attitude)
    trajectory = read_trajectory(tmp_path / "new/out.tum")
    stamps, covariances = read_covariances(tmp_path / "sigma.csv")
    assert trajectory.stamps_ns.tolist() == stamps.tolist() == [a.stamp_ns for a in attitudes]
    rotations = [getattr(attitude, f"world_from_{frame}") for attitude in attitudes]
    np.testing.assert_allclose(trajectory.rotations, rotations, atol=1e-8)
    np.testing.assert_allclose(covariances, [a.covariance for a in attitudes], 1e-6, 1e-15)


def test_a_failure_leaves_the_existing_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.tum"
    path.write_text("earlier")
    write_then_raise(path, RuntimeError)
    TumWriter(path).discard()
    with pytest.raises(GyrolessError, match="cannot write"):
        AttitudeWriter(path, covariance_path=path / "below_a_file.csv")
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_an_interruption_keeps_both_its_rows_and_the_existing_file(tmp_path):
    path = tmp_path / "out.tum"
    write_then_raise(path, KeyboardInterrupt)
    assert len(read_trajectory(path)) == 1
    path.write_text("earlier")
    write_then_raise(path, KeyboardInterrupt)
    assert path.read_text() == "earlier"
    assert len(read_trajectory(tmp_path / "out.interrupted.tum")) == 1


def test_a_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with TumWriter(pipe) as writer:
        writer.write(5, np.eye(3))
    assert os.read(reader, 18) == b"0.000000005 0 0 0 "
    assert stat.S_ISFIFO(pipe.stat().st_mode)
    os.close(reader)


def test_a_folder_with_files_is_never_written_over(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(GyrolessError, match="not empty"):
        EurocWriter(tmp_path, None)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "# a comment\n1.5 1 2 3 0 0 0.6 0.8\n1.6 0 0 0 nan nan nan nan\n"),
        ("a.csv", "1500000000,1,2,3,0.8,0,0,0.6\n1505000000,0,0,0,0,0,0,0\n"),
        ("a.csv", "qw;qx;qy;qz;x;y;z;t\n0,8;0;0;0,6;1;2;3;1,5\n"),
    ],
)
def test_trajectory_formats_and_dropouts(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    trajectory = read_trajectory(tmp_path / name)
    assert trajectory.stamps_ns.tolist() == [1_500_000_000]
    np.testing.assert_allclose(trajectory.rotations[0, :, 0], [0.28, 0.96, 0])
    np.testing.assert_allclose(trajectory.positions, [[1, 2, 3]])


def test_columns_that_are_no_quaternion_are_refused(tmp_path):
    (tmp_path / "a.tum").write_text("1.5 0 0 0.6 0.8 1 2 3\n")
    with pytest.raises(GyrolessError, match="order of its columns"):
        read_trajectory(tmp_path / "a.tum")
