import io

import matplotlib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gyroless_ros.evaluation import names, plots
from gyroless_ros.evaluation.metrics import compare
from gyroless_ros.io.trajectory import Trajectory

ANGLES = np.column_stack([np.full(40, 0.1), np.full(40, -0.2), np.arange(40) / 5])
ROTATIONS = Rotation.from_euler("xyz", ANGLES).as_matrix()


def poses(start=0):
    return Trajectory(np.arange(start, 40) * 10**8, ROTATIONS[start:], np.zeros((40 - start, 3)))


def test_estimates_share_one_clock_and_their_names_stay_text():
    curves = {"_first": compare(poses(15), poses()), r"a$\b^$.tum": compare(poses(), poses())}
    figure, svg = plots.errors_figure(curves, "$_$"), io.StringIO()
    assert [line.get_xdata()[0] for line in figure.axes[0].lines] == pytest.approx([1.5, 0])
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    assert all(f">{name}</text>" in svg.getvalue() for name in (*curves, "$_$"))


def test_a_run_alone_shows_its_angles_unwrapped_beside_three_sigma():
    figure = plots.run_figure(poses(), np.radians(np.tile([1, 2, 3], (40, 1))), "run")
    drawn = np.array([axis.lines[0].get_ydata() for axis in figure.axes])
    np.testing.assert_allclose(drawn[::2].T, np.degrees(ANGLES), atol=1e-9)
    assert drawn[1::2, 0] == pytest.approx([3, 6, 9])


def test_names_are_no_markup_formula_or_control_code():
    assert names.printable("é\n\x1b\udcff") == r"é\n\x1b\udcff"
    assert names.in_markdown("_MH_05_ *<b>") == r"\_MH_05\_ \*\<b>"
    assert (names.in_csv("=1+1"), names.in_csv("a=1")) == ("'=1+1", "a=1")
