import re
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros import GyrolessError
from gyroless_ros.io.imu_table import read_samples
from gyroless_ros.io.stamps import DIGITS, format_seconds, parse_stamp
from gyroless_ros.io.table import Table

STAMPS = [1_403_638_538_477_829_376 + 5_000_000 * row for row in range(30)]
SPECIFIC_FORCES = [(0.25 * row, -1.5, 9.75) for row in range(30)]
HEADING = "#timestamp [ns],gx,gy,gz,ax,ay,az"
ROWS = [
    f"{t},0.5,0.25,0.125,{x},{y},{z}" for t, (x, y, z) in zip(STAMPS, SPECIFIC_FORCES, strict=True)
]
TEXT = "\n".join([HEADING, *ROWS]) + "\n"


def columns(*order):
    return "\n".join(",".join(line.split(",")[i] for i in order) for line in TEXT[1:].splitlines())


def read(tmp_path, content):
    path = tmp_path / "data.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return list(read_samples(Table(path), euroc_order=True))


SAVED_AS = {
    "plain": TEXT,
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-be"),
    "code page": ("Relevé à 200 Hz\n" + TEXT).encode("cp1252"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "semicolons and decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": TEXT.replace(",", "\t").replace(".", ","),
    "spaces": TEXT.replace(" [ns]", "").replace(",", "  "),
    "spaces after commas": TEXT.replace(",", ", "),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', TEXT),
    "grouped thousands": re.sub(r"\d{19}", lambda stamp: f'"{int(stamp[0]):,}"', TEXT),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', TEXT),
    "blank rows": "\n" + TEXT.replace("\n", "\n\n,,,,,,\n"),
    "title row": "Flight 7, 2024\n" + TEXT[1:],
    "padded title row": "2024,,,,,,\nsep=,\n" + TEXT,
    "row of units": TEXT.replace("az\n", "az\nns,rad/s,rad/s,rad/s,m/s2,m/s2,m/s2\n"),
    "trailing separators": TEXT.replace("\n", ",,\n"),
    "heading repeated": TEXT[1:].replace(ROWS[9], f"{ROWS[9]}\n{HEADING[1:]}"),
    "no heading": "\n".join(ROWS),
    "upper case": TEXT.upper(),
    "typographic minus": TEXT.replace("-", "\u2212"),
    "other column order": columns(6, 5, 4, 0, 1, 2, 3),
    "no gyro": columns(0, 4, 5, 6),
    "no gyro and no heading": columns(0, 4, 5, 6).partition("\n")[2],
    "text columns": columns(0, 4, 5, 6).replace("\n", ",a,b,c,d,e\n") + ",a,b,c,d,e",
    "last row cut short": TEXT + f"{STAMPS[-1] + 5_000_000},0.5,0.2",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_gives_the_same_samples(tmp_path, form):
    samples = read(tmp_path, SAVED_AS[form])
    assert [sample.stamp_ns for sample in samples] == STAMPS
    assert [sample.acceleration for sample in samples] == SPECIFIC_FORCES
    assert samples[0].angular_velocity == (
        None if "no gyro" in form or "text" in form else (0.5, 0.25, 0.125)
    )


@pytest.mark.parametrize("unit", DIGITS)
@pytest.mark.parametrize("heading", ["time", "time [ns]", "time_{}"])
@pytest.mark.parametrize("start", [0, 1_400_000_000_000_000, STAMPS[0]])
def test_stamps_in_any_unit_whatever_the_heading_says(tmp_path, unit, heading, start):
    stamps = [start + 5_000_000 * row for row in range(30)]
    rows = [f"{Decimal(t).scaleb(-DIGITS[unit]).normalize():f},0,0,9.8" for t in stamps]
    samples = read(tmp_path, "\n".join([heading.format(unit) + ",ax,ay,az", *rows]))
    assert [sample.stamp_ns for sample in samples] == stamps


@pytest.mark.parametrize(
    "written",
    [
        lambda t: f"{t:.5E}",
        lambda t: f"{t / 1e9:.1f}",
        lambda t: f"{t / 1e9:.0f}",
        lambda t: f"{t // 10**13 * 10**13}",
        lambda t: "0",
    ],
)
def test_stamps_rounded_beyond_use_are_refused(tmp_path, written):
    rows = [f"{written(STAMPS[0] + 5_000_000 * row)},0,0,9.8" for row in range(600)]
    with pytest.raises(GyrolessError, match="spreadsheet"):
        read(tmp_path, "\n".join(rows))


def test_stamps_rounded_to_a_spreadsheets_fifteen_digits_are_still_of_use(tmp_path):
    samples = read(tmp_path, "\n".join(f"{t:.14E},0,0,9.8" for t in STAMPS))
    assert np.abs(np.array([sample.stamp_ns for sample in samples]) - STAMPS).max() <= 10_000


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no rows"),
        (HEADING, "no rows"),
        (TEXT.replace("0.75,", "O.75,"), "line 5: 'O.75' is not a number"),
        (TEXT.replace(str(STAMPS[3]), "noon"), "line 5: 'noon' is not a stamp"),
        (TEXT.replace(str(STAMPS[0]), "#REF!"), "line 2: '#REF!' is not a stamp"),
        (TEXT.replace(ROWS[3], ROWS[3][:25]), "line 5: fewer"),
        (TEXT.replace(".", ","), "decimal commas"),
        (columns(0, 1, 2, 3), "no column ax, ay, az .*found: timestamp"),
        (TEXT + "1" * 70_000, "past the limit"),
    ],
    ids=lambda value: value[-12:],
)
def test_what_cannot_be_read_is_named(tmp_path, content, words):
    with pytest.raises(GyrolessError, match=words):
        read(tmp_path, content)


def test_an_empty_cell_is_nan_and_degrees_become_radians(tmp_path):
    first, *_ = read(tmp_path, TEXT.replace("0.0,", ",", 1).replace("gx", "gx (deg/s)"))
    assert np.isnan(first.acceleration[0])
    assert first.angular_velocity[0] == pytest.approx(np.radians(0.5))


@given(st.integers(-(2**62), 2**62))
def test_stamps_survive_text_exactly(stamp_ns):
    assert parse_stamp(format_seconds(stamp_ns), 9) == stamp_ns


@given(st.integers(0, len(TEXT)), st.text('019e.,;\t "#-\n\0x', max_size=12))
def test_any_damage_is_read_or_refused(tmp_path_factory, place, insert):
    with suppress(GyrolessError):
        samples = read(tmp_path_factory.getbasetemp(), TEXT[:place] + insert + TEXT[place:])
        assert len(samples) >= len(ROWS) - 1
