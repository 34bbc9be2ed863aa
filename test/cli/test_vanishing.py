import csv
import json

import cv2
import numpy as np
from helpers.drawn_lines import AXES, degrees_off, drawn

from gyroless_ros.cli import main
from gyroless_ros.io.calibration import save_calibration
from gyroless_ros.simulation import EUROC


def command(capsys, *words):
    status = main(["vanishing", *map(str, words)])
    output = capsys.readouterr()
    return status, [json.loads(line) for line in output.out.splitlines()], output.err


def test_the_command_answers_for_every_image_and_draws(tmp_path, capsys):
    save_calibration(calibration := tmp_path / "camera.yaml", EUROC)
    (tmp_path / "more").mkdir()
    names = "a.png", "broken.jpg", "absent.jpg", "square.png", "more/a.jpg"
    lines, broken, _, square, blank = paths = [tmp_path / name for name in names]
    cv2.imwrite(str(lines), drawn(EUROC.camera, AXES.T))
    cv2.imwrite(str(blank), np.zeros((480, 752, 3), np.uint8))
    cv2.imwrite(str(square), np.zeros((99, 99), np.uint8))
    broken.write_bytes(blank.read_bytes()[:30])

    out = tmp_path / "out"
    status, rows, errors = command(capsys, *paths, "--calibration", calibration, "--draw", out)
    assert status == 1
    assert [row["image"] for row in rows] == list(map(str, paths))
    np.testing.assert_allclose(rows[0]["directions"], AXES.T, atol=0.01)
    assert rows[-1] == {"image": str(blank), "directions": None}
    assert all(row["image"] in row["error"] and row["error"] in errors for row in rows[1:4])
    assert sorted(path.name for path in out.iterdir()) == ["a-2.png", "a.png"]
    picture = cv2.imread(str(out / "a.png")).astype(int)
    assert set(picture.argmax(axis=2)[np.ptp(picture, axis=2) > 150]) == {0, 1, 2}

    before = lines.read_bytes()
    assert command(capsys, lines, "--calibration", calibration, "--draw", tmp_path)[0] == 1
    assert lines.read_bytes() == before


def test_york_urban(shared, capsys):
    folder = shared("data/york_urban")
    _, *truths = csv.reader((folder / "directions.csv").read_text().splitlines())
    images = [folder / truth[0] for truth in truths]
    status, rows, _ = command(capsys, *images, "--calibration", folder / "calibration.yaml")
    errors = [
        degrees_off(row["directions"] or np.zeros((3, 3)), np.array(truth[1:], float).reshape(3, 3))
        for row, truth in zip(rows, truths, strict=True)
    ]
    assert status == 0
    assert np.median(errors) <= 0.9
    assert np.mean(np.less(errors, 3)) >= 0.95
