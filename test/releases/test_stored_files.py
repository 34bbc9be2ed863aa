"""What users stored with a release opens whole."""

import json

import numpy as np
import pytest
from helpers import ROOT, stored
from helpers.releases import each_release, each_stored_file

from gyroless_ros.cli import main


def as_released(release, name):
    contents = json.loads((release / "stored.json").read_text())
    start = f"{name}: "
    return {key[len(start) :]: one for key, one in contents.items() if key.startswith(start)}


@each_stored_file
def test_it_gives_all_that_the_release_read(release, name):
    expected, found = as_released(release, name), stored.READERS[name](release / "stored" / name)
    assert expected
    for key, value in expected.items():
        if np.asarray(value).dtype.kind == "f":
            tolerance = 0.5 if key == "grey levels" else 1e-9
            assert np.asarray(found[key]) == pytest.approx(np.array(value), abs=tolerance), key
        else:
            assert np.asarray(found[key]).tolist() == value, key


@each_release
@pytest.mark.parametrize("name", stored.RECORDINGS)
def test_a_recording_runs(release, name, tmp_path):
    assert main(["run", str(release / "stored" / name), "-o", str(tmp_path / "out.tum")]) == 0
    rows = (tmp_path / "out.tum").read_text().splitlines()
    assert len(rows) == len(as_released(release, name)["frame stamps"])


@each_release
def test_a_trajectory_is_scored_with_its_covariances(release, capsys, monkeypatch):
    monkeypatch.chdir(release / "stored")
    options = "--covariance", "covariance.csv", "--json", "--no-plot"
    assert main(["evaluate", "attitude.tum", "simulated", *options]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures.keys() >= {"total", "tilt", "yaw", "worst", "relative", "median_tilt_sigma"}
    assert figures["scored"] == figures["poses"] == 3
    assert figures["inside"][:2] == [1, 1]


def test_a_phone_keeps_its_name_where_the_release_left_it():
    """That name finds its remembered calibration."""
    scripts = (ROOT / "gyroless_ros" / "phone" / "static").glob("*.js")
    assert any("localStorage.device ??=" in path.read_text() for path in scripts)
