"""Bags as a power failure leaves them."""

import shutil
import sqlite3
import struct
import zlib
from contextlib import closing, suppress

import lz4.frame
import numpy as np
import pytest
from helpers import tiny_recording as tiny
from helpers.bags import IMAGE, ROS2, assert_intact, ros2
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros import GyrolessError, open_recording
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.io.formats.bag import open_bag

KINDS = ("sqlite", "sqlite by message", "mcap", "mcap zstd", "mcap lz4", "mcap unchunked")


def record(opcode, *parts):
    body = b"".join(struct.pack("<I", len(p)) + p.encode() if type(p) is str else p for p in parts)
    return struct.pack("<BQ", opcode, len(body)) + body


def endless_mcap(messages, per_chunk):
    """The forms that rosbags does not write: no chunks, and small chunks in LZ4."""
    records, channels = [], {}
    for topic, time_ns, message in messages:
        if topic not in channels:
            key = channels[topic] = struct.pack("<H", len(channels) + 1)
            records.append(record(3, key, message.__msgtype__, "ros2msg", ""))
            records.append(record(4, key, key, topic, "cdr", ""))
        data = bytes(ROS2.serialize_cdr(message, message.__msgtype__))
        records.append(record(5, channels[topic], struct.pack("<IQQ", 0, time_ns, time_ns), data))
    if per_chunk:
        chunks = [b"".join(records[i : i + per_chunk]) for i in range(0, len(records), per_chunk)]
        records = []
        for chunk, packed in zip(chunks, map(lz4.frame.compress, chunks), strict=True):
            head = struct.pack("<QQQI", 0, 0, len(chunk), zlib.crc32(chunk))
            records.append(record(6, head, "lz4", struct.pack("<Q", len(packed)), packed))
    return b"\x89MCAP0\r\n" + record(1, "ros2", "") + b"".join(records)


@pytest.fixture(scope="module")
def files(tmp_path_factory, messages):
    """The suffix and the bytes of each kind."""
    folder = tmp_path_factory.mktemp("whole")

    def written(*options):
        bag = ros2(folder / "_".join(options), messages, *options)
        (file,) = bag.glob(f"{bag.name}.*")
        return file.suffix, file.read_bytes()

    stored = [("SQLITE3",), ("SQLITE3", "MESSAGE"), ("MCAP",), ("MCAP", "STORAGE")]
    made = [written(*options) for options in stored]
    made += [(".mcap", endless_mcap(messages, per_chunk)) for per_chunk in (20, 0)]
    return dict(zip(KINDS, made, strict=True))


def read_prefix(path):
    """The number of frames, which like the samples must be the first ones and exact."""
    recording = open_recording(path)
    frames, samples = list(recording.frames()), tuple(recording.imu_samples())
    for frame, original in zip(frames, tiny.frames(), strict=False):
        assert frame.stamp_ns == original.stamp_ns
        np.testing.assert_array_equal(frame.image, original.image)
    assert set(samples) <= set(tiny.samples()[: len(samples) + 12])  # a page fills from its end
    assert samples[-1].stamp_ns > frames[-1].stamp_ns - 2 * tiny.FRAME_NS
    assert recording.frame_count == len(frames)
    assert np.allclose(recording.calibration.mounting.camera_from_imu, tiny.CAMERA_FROM_IMU)
    return len(frames)


def snapshot(folder):
    return {file.name: (file.read_bytes(), file.stat().st_mtime_ns) for file in folder.iterdir()}


@pytest.mark.parametrize("zeros", [False, True], ids=["truncated", "ending in zeros"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_cut_file_is_read_up_to_the_cut_and_left_alone(tmp_path, files, kind, zeros, caplog):
    suffix, data = files[kind]
    kept = data[: len(data) * 4 // 5]
    (tmp_path / f"run_0{suffix}").write_bytes(kept.ljust(len(data) * zeros, b"\0"))
    before = snapshot(tmp_path)
    assert 17 <= read_prefix(tmp_path) <= 20  # four fifths are 19.2
    assert f"run_0{suffix} is cut short" in caplog.text
    assert snapshot(tmp_path) == before


@given(st.sampled_from(KINDS), st.floats(0, 1), st.booleans())
def test_no_cut_yields_a_wrong_message(tmp_path_factory, files, kind, share, zeros):
    suffix, data = files[kind]
    path = tmp_path_factory.getbasetemp() / f"anywhere{suffix}"
    path.write_bytes(data[: int(len(data) * share)] + bytes(len(data) * zeros))
    problems = Problems()
    images = [one.data for _, one in open_bag(path).messages(IMAGE, problems)]
    assert len(images) >= share * tiny.FRAME_COUNT - 4
    assert all((a == b.image.ravel()).all() for a, b in zip(images, tiny.frames(), strict=False))
    assert not problems.counts


@given(st.sampled_from(KINDS), st.integers(0, 30_000), st.binary(min_size=1, max_size=12))
def test_any_damage_to_a_cut_file_is_read_or_refused(tmp_path_factory, files, kind, place, noise):
    suffix, data = files[kind]
    path = tmp_path_factory.getbasetemp() / f"damaged{suffix}"
    path.write_bytes(data[:place] + noise + data[place + len(noise) : 200_000])
    with suppress(GyrolessError):
        assert len(list(open_bag(path).messages(IMAGE, Problems()))) < tiny.FRAME_COUNT


def test_rows_whose_inner_pages_lie_past_the_cut(tmp_path, messages):
    file = ros2(tmp_path / "bag", messages) / "bag.db3"
    with closing(sqlite3.connect(file)) as database, database:
        columns = "topic_id, timestamp, data"
        truth = "SELECT id FROM topics WHERE name = '/ground_truth/imu'"
        filler = f"INSERT INTO messages ({columns}) VALUES (({truth}), 0, randomblob(3000))"
        size = file.stat().st_size
        database.executemany(filler, [()] * 1500)
    file.write_bytes(file.read_bytes()[:size])
    assert read_prefix(file) == tiny.FRAME_COUNT


@pytest.mark.parametrize("storage", ["SQLITE3", "MCAP"])
@pytest.mark.parametrize("metadata", ["absent", "empty", "zeros", "half", "no storage id"])
def test_metadata_is_not_needed(tmp_path, messages, storage, metadata, caplog):
    file = ros2(tmp_path / "bag", messages, storage) / "metadata.yaml"
    text = file.read_text()
    blank = text.replace(f"storage_identifier: {storage.lower()}", 'storage_identifier: ""')
    assert blank != text
    spoilt = {"zeros": "\0" * 999, "half": text[:200], "no storage id": blank}
    file.write_text(spoilt.get(metadata, ""))
    if metadata == "absent":
        file.unlink()
    assert_intact(open_recording(file.parent))
    assert "because the recorder was killed" in caplog.text


@pytest.mark.parametrize("journal", ["wal", "delete"])
def test_a_journal_is_replayed_in_a_copy(tmp_path, messages, journal, caplog):
    bag = ros2(tmp_path / "bag", messages)
    with closing(sqlite3.connect(bag / "bag.db3", isolation_level=None)) as database:
        rows = database.execute("SELECT * FROM messages WHERE id > 100").fetchall()
        database.executescript("DELETE FROM messages WHERE id > 100; VACUUM")
        for pragma in (f"journal_mode={journal}", "wal_autocheckpoint=0", "cache_size=1"):
            database.execute(f"PRAGMA {pragma}")
        database.execute("BEGIN")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
        for statement in ("COMMIT", "BEGIN", "UPDATE messages SET data = zeroblob(9999)"):
            database.execute(statement)
        left = shutil.copytree(bag, tmp_path / "left")
    before = snapshot(left)
    assert_intact(open_recording(left))
    assert "was never closed" in caplog.text
    assert snapshot(left) == before


@pytest.mark.parametrize(
    ("storage", "compression", "share", "frames"),
    [("MCAP", None, 0.5, 18), ("SQLITE3", "FILE", 0.5, 18), ("MCAP", "FILE", 0, 13)],
)
def test_a_split_bag_whose_last_part_is_cut(
    tmp_path, messages, storage, compression, share, frames, caplog
):
    """A recorder compresses a part only when it moves on to the next."""
    bag = ros2(tmp_path / "run_0", messages[:170], storage, compression)
    (last,) = ros2(tmp_path / "run_1", messages[170:], storage).glob("run_1.*")
    (bag / last.name).write_bytes(last.read_bytes()[: int(last.stat().st_size * share)])
    assert abs(read_prefix(bag) - frames) <= 1  # the metadata lists only the first
    (bag / "metadata.yaml").unlink()
    assert abs(read_prefix(bag) - frames) <= 1
    assert f"{last.name} is cut short" in caplog.text


def test_a_sound_bag_gets_no_warning_and_a_lost_file_is_refused(tmp_path, messages, caplog):
    bag = ros2(tmp_path / "bag", messages)
    assert_intact(open_recording(bag))
    assert not caplog.text
    (bag / "bag.db3").unlink()
    with pytest.raises(GyrolessError, match=r"lacks its file bag\.db3"):
        open_recording(bag)
