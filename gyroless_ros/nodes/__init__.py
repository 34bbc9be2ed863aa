"""The ROS 2 nodes. Each converts its messages, calls its stage and publishes."""

import os

# Our matrices are small, so extra BLAS threads only waste CPU. Set this before NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
