"""The ROS 2 nodes. Each converts its messages, calls its stage and publishes."""

import os

# The matrices are small: more BLAS threads only spin. This must precede NumPy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
