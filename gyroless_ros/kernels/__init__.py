"""Compiled inner loops, which stand in for their NumPy references where they have been built.

A function marked `@kernel` is the reference, and stays beside the code that calls it. `src/` has a
C++ function of the same name and arguments, and the tests hold the two equal.
"""

import importlib
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

SWITCH = "GYROLESS_KERNELS"
"""The environment variable that, set to `numpy`, chooses the references."""
REFERENCES: dict[str, Callable[..., Any]] = {}
"""By name, of the modules imported so far."""

_REBUILD = "install a C++ compiler and Python's headers, then install gyroless_ros again"


def _load() -> tuple[ModuleType | None, str]:
    if os.environ.get(SWITCH, "").lower() == "numpy":
        return None, f"NumPy, as {SWITCH} asks"
    try:
        module = importlib.import_module(f"{__name__}._compiled")
    except ModuleNotFoundError:
        return None, f"NumPy, which is slower: none were built; {_REBUILD}"
    except ImportError as error:
        return None, f"NumPy, which is slower: those built do not load ({error}); {_REBUILD}"
    # A checkout that is installed as links may have moved on since it was built.
    sources = (Path(__file__).with_name("src") / name for name in module.sources.split(","))
    if module.checksum != zlib.crc32(b"".join(one.read_bytes() for one in sources if one.exists())):
        return None, "NumPy, which is slower: their source has changed; build gyroless_ros again"
    return module, "compiled"


compiled, IN_USE = _load()
"""The extension module or None, and which kernels run, in words."""


def kernel(reference: Function) -> Function:
    """The compiled function of this name, if there is one. It takes no keyword arguments."""
    name = reference.__name__.lstrip("_")
    REFERENCES[name] = reference
    if compiled is None:
        return reference
    function = getattr(compiled, name)
    if make := getattr(reference.__annotations__["return"], "_make", None):  # a named tuple
        return cast(Function, lambda *arguments: make(function(*arguments)))
    return cast(Function, function)
