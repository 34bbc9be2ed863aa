"""A kernel takes what NumPy would, and refuses the rest without harm."""

import array
import sys
from contextlib import suppress

import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("compiled")

RAYS = np.arange(12.0).reshape(4, 3)
ROWS = np.arange(4)


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


@pytest.mark.parametrize(
    "convert",
    [np.asfortranarray, unaligned, np.float32, np.int16, list, lambda a: a.astype(">f8")],
)
def test_any_layout_or_type_of_an_array_is_read_right(compiled, convert):
    found = compiled.distances(convert(RAYS), ROWS, np.zeros((1, 3)), [0] * 4)
    assert found == pytest.approx(np.linalg.norm(RAYS, axis=1))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((RAYS[:, :2], ROWS, RAYS, ROWS), "wrong shape"),
        ((RAYS[0], ROWS, RAYS, ROWS), "wrong shape"),
        ((RAYS, ROWS, RAYS, ROWS[:3]), "do not agree"),
        ((RAYS, ROWS + 1, RAYS, ROWS), "out of range"),
        ((RAYS, ROWS - 1, RAYS, ROWS), "out of range"),
        ((RAYS, ROWS, RAYS), "takes 4 arguments"),
        (("rays", ROWS, RAYS, ROWS), "could not convert"),
    ],
)
def test_a_wrong_argument_is_named(compiled, arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        compiled.distances(*arguments)


def test_nothing_is_kept_alive(compiled):
    rays, result = RAYS.copy(), compiled.common(ROWS, ROWS)[0]
    before = sys.getrefcount(rays)
    compiled.distances(rays, ROWS, rays, ROWS)
    with suppress(ValueError):
        compiled.distances(rays, ROWS, rays, ROWS + 1)
    assert sys.getrefcount(rays) == before
    alone = ROWS.copy()
    assert sys.getrefcount(result) == sys.getrefcount(alone)


def test_an_argument_cannot_free_its_memory_during_a_call(compiled):
    rows, refusals = array.array("q", ROWS), []

    class Resizing:
        """Converting this to an array runs Python code, which tries to reallocate `rows`."""

        def __array__(self, *_, **__):
            try:
                rows.extend([0] * 1000)
                del rows[4:]
            except BufferError as error:
                refusals.append(error)
            return RAYS.copy()

    # It stands on both sides, because C++ leaves open the order in which arguments are converted.
    compiled.distances(Resizing(), rows, Resizing(), ROWS)
    assert refusals
    rows.append(0)  # after the call, the buffer is released
