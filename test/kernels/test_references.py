"""Each compiled kernel gives what its NumPy reference gives."""

import numpy as np
import pytest
from helpers.kernel_calls import KERNELS, fresh, replace_kernels, scene
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from gyroless_ros import Pipeline
from gyroless_ros.core.geometry.rotations import angle_of, exp, unit
from gyroless_ros.kernels import REFERENCES

pytestmark = pytest.mark.usefixtures("compiled")

# Shares of a result's largest value. Whole numbers must be the same.
TOLERANCES = {"float64": 1e-9, "float32": 1e-3}
LOOSER = {
    # The window's condition number is 1e12.
    **dict.fromkeys(("cholesky", "solve", "projected_covariance"), 1e-5),
    **dict.fromkeys(("fit_landmarks", "schur_complement", "moved_landmarks"), 1e-7),
    "interval_residuals": 1e-7,  # residuals of micrometres, between positions of metres
    "normalised": 1 / 200,  # a grey level, where a product ends in a half
}
SEEDS = st.integers(0, 10_000)


def assert_equal(name, *arguments):
    found, expected = KERNELS[name](*fresh(arguments)), REFERENCES[name](*fresh(arguments))
    assert isinstance(found, tuple) == isinstance(expected, tuple)
    pairs = zip(found, expected, strict=True) if isinstance(found, tuple) else [(found, expected)]
    for ours, theirs in (map(np.asarray, pair) for pair in pairs):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        share = LOOSER.get(name, TOLERANCES.get(ours.dtype.name, 0))
        size = max(np.abs(1.0 * theirs).max(initial=0), 1e-3)
        np.testing.assert_allclose(1.0 * ours, 1.0 * theirs, rtol=0, atol=share * size)


def test_each_compiled_function_has_a_reference(compiled):
    assert {name for name, value in vars(compiled).items() if callable(value)} == set(REFERENCES)


@pytest.mark.slow
def test_on_what_a_run_gives_them(calls):
    assert set(calls) == set(REFERENCES)
    for name in sorted(calls.keys() - {"there_and_back"}):
        for arguments in calls[name]:
            assert_equal(name, *arguments)


@pytest.mark.slow
def test_klt_follows_opencv_s_to_the_tolerance_at_which_both_stop(calls):
    apart, agree = [], []
    for arguments in calls["there_and_back"]:
        ours, our_misses = KERNELS["there_and_back"](*arguments)
        theirs, their_misses = REFERENCES["there_and_back"](*arguments)
        agree += list((our_misses < 0.5) == (their_misses < 0.5))
        apart += list(np.hypot(*(ours - theirs).T)[(our_misses < 0.5) & (their_misses < 0.5)])
    assert len(apart) > 500
    assert np.mean(agree) > 0.99
    assert np.median(apart) < 0.001
    assert np.percentile(apart, 99) < 0.03


@pytest.mark.slow
def test_a_run_on_the_references_gives_the_same_attitude(monkeypatch):
    calibration, pairs = scene()
    ours = Pipeline(calibration).step_many(pairs)
    replace_kernels(monkeypatch, lambda name, _: REFERENCES[name])
    theirs = Pipeline(calibration).step_many(pairs)
    apart = [
        angle_of(a.world_from_imu.T @ b.world_from_imu) for a, b in zip(ours, theirs, strict=True)
    ]
    assert 0 < np.degrees(np.median(apart)) < 0.2


@given(SEEDS, st.sampled_from([0, 1e-9, 1e-5, 1.0, 3.1, np.pi - 1e-7]))
def test_rotations_of_any_angle(seed, angle):
    random = np.random.default_rng(seed)
    vector = angle * unit(random.normal(size=3))
    assert_equal("exp", vector)
    for name in ("log", "quaternion_of"):
        assert_equal(name, exp(vector))
    assert_equal("nearest_rotation", random.normal(size=(3, 3)))


@given(SEEDS, st.integers(1, 9))
def test_inverses_that_need_pivots_or_do_not_exist(seed, size):
    random = np.random.default_rng(seed)
    assert_equal("inverse", random.permutation(np.eye(size) + 0.1 * np.tri(size)))
    assert_equal("inverse", np.zeros((size, size)))


@given(SEEDS, st.integers(16, 70), st.integers(16, 70), st.integers(1, 60))
def test_images_of_any_size(seed, height, width, threshold):
    random = np.random.default_rng(seed)
    image = random.integers(0, 256, (height, width), np.uint8)
    assert_equal("halved", image)
    assert_equal("normalised", image, 110.0, 8.0)
    assert_equal("mixed_difference", image)
    assert_equal("fast_corners", image, threshold, 6)
    assert_equal("spots", image.astype(np.float32))
    assert_equal("cut_patches", image, random.uniform(0, 16, (3, 2)).astype("f4"), np.ones(6))


@given(arrays(float, st.integers(1, 30), elements=st.integers(0, 9)), SEEDS)
def test_medians_of_values_that_repeat(values, seed):
    assert_equal("median", values)
    assert_equal(
        "weighted_median", values, np.random.default_rng(seed).integers(0, 3, len(values)) * 1.0
    )


@given(*[st.sets(st.integers(0, 20)).map(lambda ids: np.array(sorted(ids), np.int64))] * 2)
def test_ids_in_common(first, second):
    assert_equal("common", first, second)


@given(SEEDS)
def test_a_lens_with_every_term(seed):
    random = np.random.default_rng(seed)
    matrix = np.array([[400.0, 0, 320], [0, 410, 240], [0, 0, 1]])
    terms = random.uniform(-1, 1, 8) * [0.05, 0.01, 0.002, 0.002, 0.002, 0.02, 0.005, 0.001]
    assert_equal("radtan_pixels", unit(random.normal((0, 0, 2), 0.4, (9, 3))), matrix, terms)
    assert_equal("radtan_rays", random.uniform(0, (640, 480), (9, 2)), matrix, terms, 50, 1e-4)
