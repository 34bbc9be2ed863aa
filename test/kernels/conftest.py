import pytest

from gyroless_ros import kernels


@pytest.fixture
def compiled(require):
    require(kernels.compiled, f"the compiled kernels; these are {kernels.IN_USE}")
    return kernels.compiled
