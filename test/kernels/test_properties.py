"""What holds for every kernel, on seeded variations of the arguments that it gets in a run.

A kernel reads any memory layout alike, changes no argument, and either answers or raises
ValueError. Under scripts/sanitize, a stray read or an undefined operation also ends the run.
"""

import zlib
from contextlib import suppress
from dataclasses import fields, is_dataclass

import numpy as np
import pytest
from helpers.kernel_calls import KERNELS

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("compiled"),
    pytest.mark.parametrize("name", sorted(KERNELS)),
]

SHORT_LENGTHS = (0, 1, 2, 3, 7, 8, 9, 15, 16, 17, 33)  # around the widths of vector registers
ODD_FLOATS = (np.nan, np.inf, -np.inf, 1e30, -1e30, 0.0, -1.0, 1e-40)


def mapped(value, change):
    """`value` with `change` applied to each array and number in it, and with nothing cached."""
    if isinstance(value, np.ndarray | np.number | int | float):
        return change(value)
    if is_dataclass(value):
        copy = object.__new__(type(value))  # so that no check in Python refuses the change first
        for field in fields(value):
            object.__setattr__(copy, field.name, mapped(getattr(value, field.name), change))
        return copy
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(mapped(one, change) for one in value)
    return value


def leaves_of(value):
    """The arrays and numbers in it."""
    leaves = []
    mapped(value, leaves.append)
    return leaves


def is_array(leaf):
    return isinstance(leaf, np.ndarray) and leaf.ndim > 0


def contents(value):
    return [(one.shape, one.dtype, one.tobytes()) for one in map(np.asarray, leaves_of(value))]


class Call:
    """A kernel and one call's arguments, whose arrays and numbers can be replaced."""

    def __init__(self, kernel, arguments):
        self.kernel, self.arguments = kernel, arguments
        # Each copy has an allocation of its exact size, so that AddressSanitizer sees an overrun.
        self.leaves = [one.copy() if is_array(one) else one for one in leaves_of(arguments)]
        self.arrays = {place: one for place, one in enumerate(self.leaves) if is_array(one)}

    def run(self, replacements):
        leaves = (replacements.get(place, one) for place, one in enumerate(self.leaves))
        return self.kernel(*mapped(self.arguments, lambda _: next(leaves)))

    def attempt(self, replacements):
        with suppress(ValueError):
            self.run(replacements)

    def is_unchanged(self):
        return contents(self.leaves) == contents(self.arguments)


@pytest.fixture
def call(calls, name):
    call = Call(KERNELS[name], calls[name][-1])
    yield call
    assert call.is_unchanged()


@pytest.fixture
def random(name):
    return np.random.default_rng(zlib.crc32(name.encode()))


def shifted(array, offset):
    """A read-only copy that starts `offset` bytes after an aligned address."""
    memory = bytes(offset) + array.tobytes()
    return np.frombuffer(memory, array.dtype, offset=offset).reshape(array.shape)


LAYOUTS = (
    np.asfortranarray,
    lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    lambda array: np.concatenate([array, array], axis=-1)[..., : array.shape[-1]],  # padded rows
    lambda array: np.flip(np.flip(array).copy()),  # negative strides
    lambda array: shifted(array, 1),
    lambda array: shifted(array, array.itemsize),  # aligned for an item, but not for a vector
    lambda array: array.astype(array.dtype.newbyteorder()),
)


def test_strides_alignment_and_byte_order_change_no_result(call):
    expected = contents(call.run({}))
    for layout in LAYOUTS:
        found = call.run({place: layout(array) for place, array in call.arrays.items()})
        assert contents(found) == expected


def test_strides_of_zero_change_no_result(call):
    def outcome(arrays):
        with suppress(ValueError):
            return contents(call.run(arrays))

    repeated = {place: np.broadcast_to(one[:1], one.shape) for place, one in call.arrays.items()}
    assert outcome(repeated) == outcome({place: one.copy() for place, one in repeated.items()})


def resized(array, shape):
    """Cut, or extended by repeating it."""
    if array.size == 0:
        return np.zeros(shape, array.dtype)
    for axis, side in enumerate(shape):
        if side != array.shape[axis]:
            array = array.take(np.arange(side), axis, mode="wrap")
    return array


def test_one_array_of_another_shape(call):
    for place, array in call.arrays.items():
        for axis, side in enumerate(array.shape):
            for length in {0, 1, max(side - 1, 0), side + 1}:
                shape = (*array.shape[:axis], length, *array.shape[axis + 1 :])
                call.attempt({place: resized(array, shape)})
        call.attempt({place: array[None]})
        call.attempt({place: np.zeros(array.shape[1:], array.dtype)})


def test_shapes_that_change_together(call, random):
    """Axes of equal length stay equal, so the call passes the checks of shape and is computed."""
    sides = sorted({side for array in call.arrays.values() for side in array.shape})
    changes = [{side: length} for side in sides for length in (0, 1, 2)]
    for _ in range(30):
        chosen = [side for side in sides if random.random() < (0.8 if side > 9 else 0.2)]
        changes.append({side: int(random.choice(SHORT_LENGTHS)) for side in chosen})
    for lengths in filter(None, changes):
        arrays = {
            place: resized(array, [lengths.get(side, side) for side in array.shape])
            for place, array in call.arrays.items()
        }
        call.attempt(arrays)
        # Signed integers may be indices, which must also fit the shorter arrays.
        limit = max(min(lengths.values()), 1)
        if indices := {
            place: one % limit for place, one in arrays.items() if one.dtype.kind == "i"
        }:
            call.attempt(arrays | indices)


def odd_values(leaf):
    dtype = np.asarray(leaf).dtype
    if dtype.kind == "f":
        return ODD_FLOATS
    if not is_array(leaf):
        return (0, 1, -1, 1000)  # a larger count of iterations would only take long
    if dtype.kind == "i":
        return (0, -1, min(2**40, np.iinfo(dtype).max), max(-(2**40), np.iinfo(dtype).min))
    return (0, 255)


def with_odd_value(leaf, odd, random):
    """A number is replaced. In an array it is every item, or else about one in twenty."""
    if not is_array(leaf):
        return odd
    if leaf.size == 0 or random.random() < 0.5:
        return np.full_like(leaf, odd)
    some = leaf.copy()
    some.flat[random.integers(0, leaf.size, 1 + leaf.size // 20)] = odd
    return some


def test_non_finite_and_extreme_values(calls, name, random):
    # A call from early in the run has smaller arrays, so that this many cases stay quick.
    call = Call(KERNELS[name], calls[name][len(calls[name]) // 2])
    for place, leaf in enumerate(call.leaves):
        for odd in odd_values(leaf):
            call.attempt({place: with_odd_value(leaf, odd, random)})
    for _ in range(10):  # in several arguments at once
        changes = {}
        for place in random.integers(0, len(call.leaves), 3):
            odds = odd_values(leaf := call.leaves[place])
            changes[place] = with_odd_value(leaf, odds[random.integers(len(odds))], random)
        call.attempt(changes)
    assert call.is_unchanged()
