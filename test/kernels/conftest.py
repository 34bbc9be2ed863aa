import os
import pickle
from pathlib import Path

import pytest
from helpers.kernel_calls import recorded_calls

from gyroless_ros import kernels


@pytest.fixture
def compiled(require):
    require(kernels.compiled, f"the compiled kernels; these are {kernels.IN_USE}")
    return kernels.compiled


@pytest.fixture(scope="session")
def calls():
    """By kernel, arguments from a rendered run. scripts/sanitize records them with a fast build."""
    path = os.environ.get("GYROLESS_KERNEL_CALLS")
    return pickle.loads(Path(path).read_bytes()) if path else recorded_calls()
