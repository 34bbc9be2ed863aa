"""Imports of rosbags and its compression libraries. The live nodes do not need them."""

import importlib
import re
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from typing import Any

from gyroless_ros.core.errors import GyrolessError

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"

_OLDEST_ROSBAGS = (0, 11)  # the first that opens a .db3 or .mcap without metadata


def require_rosbags() -> None:
    found = "is not installed"
    if find_spec("rosbags") is not None:
        try:
            installed = version("rosbags")
        except PackageNotFoundError:  # a copy of its source
            return
        if tuple(map(int, re.findall(r"\d+", installed)[:2])) >= _OLDEST_ROSBAGS:
            return
        found = f"is too old ({installed})"
    wanted = "'rosbags>={}.{}'".format(*_OLDEST_ROSBAGS)
    raise GyrolessError(
        f"bags need the Python package rosbags, which {found}; run: python3 -m pip install "
        f"{wanted} (outside a virtual environment on Ubuntu 24.04 and later, add --user "
        "--break-system-packages)"
    )


def decompressor(compression: str) -> Any:
    """Returns a streaming decompressor, which decodes a truncated stream as far as it goes."""
    if compression == "lz4":
        return importlib.import_module("lz4.frame").LZ4FrameDecompressor()
    if compression != "zstd":
        raise GyrolessError(f"its compression {compression[:20]!r} is unknown")
    # The name depends on the versions of Python and rosbags.
    for name in ("compression.zstd", "backports.zstd"):
        with suppress(ImportError):
            return importlib.import_module(name).ZstdDecompressor()
    return importlib.import_module("zstandard").ZstdDecompressor().decompressobj()
