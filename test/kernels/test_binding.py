"""A kernel takes what NumPy would, and refuses the rest without harm."""

import sys
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest
from helpers.kernel_calls import KERNELS, fresh, recorded_calls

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


def spoilt(value):
    """Each way in which one array or number of a value can be wrong."""
    if isinstance(value, np.ndarray):
        yield from (value[:0], value[:1], value[:-1], value[..., :1], value[..., :0], 0 * value)
        odd = [np.nan, np.inf, -1e30] if value.dtype.kind == "f" else [-1, 2**40]
        yield from (np.full(value.shape, one).astype(value.dtype) for one in odd)
    elif isinstance(value, int | float):
        yield from (0, -1, 1000, *[np.nan, np.inf] * isinstance(value, float))
    elif is_dataclass(value):
        for name in (field.name for field in fields(value)):
            yield from (replace(value, **{name: one}) for one in spoilt(getattr(value, name)))
    elif value is not None:  # such as a mounting's absent base, which no kernel reads
        for name in value._fields:
            yield from (value._replace(**{name: one}) for one in spoilt(getattr(value, name)))


@pytest.mark.slow
def test_no_argument_crashes_a_kernel():
    tried = refused = 0
    for name, calls in recorded_calls().items():
        arguments = calls[-1]
        for place, argument in enumerate(fresh(arguments)):
            for wrong in spoilt(argument):
                tried += 1
                try:
                    KERNELS[name](*arguments[:place], wrong, *arguments[place + 1 :])
                except ValueError:
                    refused += 1
    assert tried > refused > len(KERNELS)
