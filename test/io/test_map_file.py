"""A map's file gives back what was saved, and anything else is refused with its cause."""

import os
import signal
import struct
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gyroless_ros import GyrolessError, Map, load_map, save_map
from gyroless_ros.core.geometry.rotations import norms, unit
from gyroless_ros.core.mapping.global_map import GlobalMap
from gyroless_ros.core.mapping.places import MAX_EDGES, MAX_FEATURES, MAX_PLACES, Features
from gyroless_ros.io import map_file

# The layout as docs/reference/map-file.md gives it.
VERSION, DESCRIPTOR, PLACES, EDGES, FEATURES, HEADER = 8, 12, 28, 32, 36, 48
PLACE, EDGE, FEATURE = 76, 168, 42
FIRST_EDGE, FIRST_FEATURE = HEADER + 3 * PLACE, HEADER + 3 * PLACE + 2 * EDGE


def random_map(counts=(2, 0, 3), seed=0):
    """A chain of places with these numbers of features."""
    random, places, features = np.random.default_rng(seed), len(counts), sum(counts)
    edges = max(places - 1, 0)
    roots = random.normal(size=(edges, 5, 8))
    return Map(
        random.normal(size=(places, 5)),
        random.uniform(0.04, 5, places),
        unit(random.normal(size=(places, 3))),
        np.array(counts, int),
        Features(
            unit(random.normal(size=(features, 3))),
            *10 ** random.uniform(-4, 4, (2, features)),
            random.integers(0, 256, (features, 32), np.uint8),
        ),
        np.arange(edges)[:, None] + [0, 1],
        random.normal(size=(edges, 5)),
        np.einsum("eik,ejk->eij", roots, roots),
    )


def spoilt(name, index, value):
    saved = random_map()
    (vars(saved) | saved.features._asdict())[name][index] = value
    return saved


def patched(data, offset, new):
    """With right checksums, as another program might write it."""
    data = bytearray(data)
    data[offset : offset + len(new)] = new
    struct.pack_into("<I", data, 40, zlib.crc32(data[HEADER:]))
    struct.pack_into("<I", data, 44, zlib.crc32(data[:44]))
    return bytes(data)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("maps") / "scratch.map"


@pytest.fixture(scope="module")
def sound(scratch):
    path = scratch.with_name("sound.map")
    save_map(random_map(), path)
    return path.read_bytes()


def refusal(path, data):
    path.write_bytes(data)
    with pytest.raises(GyrolessError, match=path.name) as caught:
        load_map(path)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@given(st.lists(st.integers(0, MAX_FEATURES), min_size=1, max_size=5).filter(any), st.integers(0))
def test_a_map_comes_back_and_saving_it_again_loses_no_more(scratch, counts, seed):
    saved, path = random_map(counts, seed), scratch.with_name("round.map")
    save_map(saved, path)
    data, loaded = path.read_bytes(), load_map(path)
    assert len(data) == HEADER + PLACE * len(counts) + EDGE * len(counts[1:]) + 42 * sum(counts)
    for name in vars(saved).keys() - {"features"}:
        np.testing.assert_array_equal(getattr(loaded, name), getattr(saved, name), name)
    np.testing.assert_array_equal(loaded.features.descriptors, saved.features.descriptors)
    assert norms(loaded.features.directions - saved.features.directions).max() < 2.2e-5
    np.testing.assert_allclose(loaded.features[1:3], saved.features[1:3], rtol=5e-4)
    save_map(loaded, path)
    assert path.read_bytes() == data


def test_depths_beyond_half_precision_stay_usable(scratch):
    saved = spoilt("inverse_depths", 0, 1e-30)
    saved.features.inverse_depth_sigmas[0] = 1e30
    save_map(saved, scratch.with_name("far.map"))
    features = load_map(scratch.with_name("far.map")).features
    assert (features.inverse_depths[0], features.inverse_depth_sigmas[0]) == (2.0**-24, 65504)


def test_a_file_that_is_cut_anywhere_says_so(scratch, sound):
    assert "is an empty file" in refusal(scratch, b"")
    for size in (*range(1, HEADER + 2), FIRST_EDGE, FIRST_FEATURE, len(sound) - 1):
        assert "is cut short" in refusal(scratch, sound[:size])


def test_damage_to_any_byte_is_found(scratch, sound):
    for offset, byte in enumerate(sound):
        data = sound[:offset] + bytes([byte ^ 1 << offset % 8]) + sound[offset + 1 :]
        assert ("is damaged" if offset >= 8 else "not a gyroless map") in refusal(scratch, data)


@given(st.binary(min_size=1, max_size=100), st.booleans())
def test_other_bytes_are_refused(scratch, data, has_magic):
    refusal(scratch, map_file.MAGIC * has_magic + data)


@pytest.mark.filterwarnings("error")
@settings(max_examples=100)
@given(
    st.integers(VERSION, FIRST_FEATURE + 5 * FEATURE - 8)
    | st.sampled_from(range(FIRST_EDGE, FIRST_FEATURE, 8)),
    st.binary(min_size=1, max_size=8) | st.floats().map(struct.Struct("<d").pack),
)
def test_any_contents_are_refused_or_can_be_used_and_saved(scratch, sound, offset, new):
    scratch.write_bytes(patched(sound, offset, new))
    try:
        loaded = load_map(scratch)
    except GyrolessError as error:
        assert "\n" not in str(error)
        return
    used = GlobalMap(loaded)
    for edge in used.graph.edges.values():
        assert np.isfinite(edge.inverse().covariance).all()
        np.linalg.cholesky(edge.covariance)
    save_map(used.as_map({}), scratch)


@pytest.mark.parametrize(
    ("offset", "layout", "value", "cause"),
    [
        (0, "8s", b"\x89PNG\r\n\x1a\n", "is not a gyroless map"),
        (VERSION, "<I", 2, "newer version 2"),
        (VERSION, "<I", 0, "no version 0"),
        (DESCRIPTOR, "16s", b"superpoint", "descriptors of the kind 'superpoint'"),
        (PLACES, "<I", MAX_PLACES + 1, "10,001 places, past the limit"),
        (PLACES, "<I", 0, "it is empty"),
        (EDGES, "<I", MAX_EDGES + 1, "edges, past the limit"),
        (FEATURES, "<I", 2**32 - 1, "features, past the limit"),
        (FEATURES, "<I", MAX_PLACES * MAX_FEATURES, "cut short"),
        (FEATURES, "<I", 4, "too long"),
        (HEADER, "<d", np.nan, "poses hold a number that is not finite"),
        (HEADER + 72, "<I", 3, "count 6 features, but it has 5"),
        (FIRST_EDGE + EDGE + 4, "<I", 3, "edge 1 ends at a place that the map does not have"),
        (FIRST_EDGE + 56, "<d", 1e3, "edge 0 has a covariance that is not positive definite"),
        (FIRST_FEATURE + 32, "6s", b"", "feature 0 has a direction that is not of unit length"),
        (FIRST_FEATURE + FEATURE + 38, "<e", 0, "feature 1 has an inverse depth"),
        (FIRST_FEATURE + 40, "<e", np.inf, "sigmas hold a number that is not finite"),
    ],
)
def test_a_refusal_names_its_cause(scratch, sound, offset, layout, value, cause):
    assert cause in refusal(scratch, patched(sound, offset, struct.pack(layout, value)))


def test_a_huge_file_and_a_pipe_are_refused_unread(tmp_path, sound):
    (tmp_path / "huge").write_bytes(sound)
    os.truncate(tmp_path / "huge", 2**40)  # sparse, so it takes no space
    os.mkfifo(tmp_path / "pipe")
    for name, cause in {"huge": "too long", "pipe": "ordinary", "none": "does not exist"}.items():
        with pytest.raises(GyrolessError, match=cause):
            load_map(tmp_path / name)
    (tmp_path / "huge").unlink()


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (random_map(()), "it is empty"),
        (random_map((0, 0)), "it is empty"),
        (random_map((MAX_FEATURES + 1,)), "place 0 does not have 0 to 250 features"),
        (replace(random_map(), axes=np.zeros((2, 3))), r"axes are not .* shape \(3, 3\)"),
        (replace(random_map(), edge_ends=np.eye(2)), "edge_ends are not an array of integer"),
        (spoilt("poses", (1, 0), 1e8), "place 1 has a pose that is out of range"),
        (spoilt("poses", (2, 4), -800), "place 2 has a pose that is out of range"),
        (spoilt("scale_sigmas", 0, 0), "σ of scale"),
        (spoilt("axes", 0, 1e200), "axis"),
        (spoilt("edge_ends", 0, (-1, 1)), "does not have"),
        (spoilt("edge_ends", 0, (1, 1)), "itself"),
        (spoilt("edge_ends", 0, (1, 0)), "older place first"),
        (spoilt("edge_ends", 1, (0, 1)), "edge 1 repeats"),
        (spoilt("edge_poses", 1, 1e30), "edge 1 has a pose"),
        (spoilt("edge_covariances", 0, 0), "not positive definite"),
        (spoilt("edge_covariances", 0, 1), "not positive definite"),
        (spoilt("edge_covariances", 0, 1e-40 * np.eye(5)), "variance that is out of range"),
        (spoilt("edge_covariances", (0, 1, 0), 1e300), "covariance that is out of range"),
        (spoilt("edge_covariances", (0, 1, 0), 9), "not symmetric"),
        (spoilt("directions", 0, np.nan), "not finite"),
        (spoilt("inverse_depths", 4, 1e5), "feature 4 has an inverse depth"),
        (spoilt("inverse_depth_sigmas", 0, -1), "negative σ"),
    ],
)
def test_a_map_that_would_not_load_is_not_saved(tmp_path, saved, cause):
    with pytest.raises(GyrolessError, match=cause):
        save_map(saved, tmp_path / "new.map")
    assert not list(tmp_path.iterdir())


def test_the_old_map_stays_until_the_new_one_is_on_the_disk(tmp_path, sound, monkeypatch):
    path, seen = tmp_path / "a.map", []
    path.write_bytes(sound)

    def fail(descriptor):
        seen.append((path.read_bytes(), os.fstat(descriptor).st_size))
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(GyrolessError, match=r"cannot write .*a\.map: No space left"):
        save_map(random_map(seed=1), path)
    assert seen == [(sound, len(sound))]
    assert [one.read_bytes() for one in tmp_path.iterdir()] == [sound]


def test_ctrl_c_does_not_cut_the_file(tmp_path, sound, monkeypatch):
    (tmp_path / "a.map").touch()
    monkeypatch.setattr(os, "fchmod", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        save_map(random_map(), tmp_path / "a.map")
    assert [one.read_bytes() for one in tmp_path.iterdir()] == [sound]


def test_a_link_and_the_permissions_outlast_saving(tmp_path, sound):
    link, real = tmp_path / "current.map", tmp_path / "real.map"
    real.write_bytes(sound[:100])
    real.chmod(0o640)
    link.symlink_to(real.name)
    save_map(random_map(), link)
    assert link.is_symlink()
    assert (real.read_bytes(), real.stat().st_mode & 0o777) == (sound, 0o640)


@pytest.mark.parametrize(
    "attempt", [map_file.check_map_target, lambda p: save_map(random_map(), p)]
)
def test_only_a_map_that_may_be_written_is_replaced(tmp_path, sound, monkeypatch, attempt):
    monkeypatch.chdir(tmp_path)
    Path("notes").write_text("notes")
    Path("locked").write_bytes(sound[:100])
    Path("locked").chmod(0o444)
    Path("loop").symlink_to("loop")
    os.mkfifo("pipe")
    for name, cause in {
        "notes": "is not a map",
        "locked": "read-only",
        "loop": "symbolic links",
        "pipe": "not an ordinary file",
        ".": "not an ordinary file",
        "notes/a.map": "Not a directory",
        "new/" + 300 * "a": "too long",
    }.items():
        with pytest.raises(GyrolessError, match=cause):
            attempt(name)
    assert sorted(path.name for path in Path().iterdir()) == ["locked", "loop", "notes", "pipe"]
    assert (Path("notes").read_text(), Path("locked").read_bytes()) == ("notes", sound[:100])
