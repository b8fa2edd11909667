"""Import the numerical libraries as quickly as a process of our own allows."""

import ctypes
import gc
import sys
from importlib import import_module
from importlib.abc import MetaPathFinder

_MALLOC_MIB = {-1: 128, -2: 8, -3: 32}
"""M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD. They cover the arrays of a few blocks."""


class _WithoutPandas(MetaPathFinder):
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name, name=name)


def _keep_freed_memory() -> None:
    """Have glibc keep what is freed for the next array, which saves a page fault for each 4 kB."""
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, mebibytes in _MALLOC_MIB.items():
            set_option(option, mebibytes << 20)


def import_lightly(*, has_model: bool) -> None:
    """Import what correcting a recording needs.

    Arrow and OpenDSSDirect look for pandas once, which takes a third of a second if it is there.
    No command gives them a DataFrame, so they are kept from finding it. Modules last as long as the
    process, so the garbage collector need never look through them.
    """
    if "pyarrow" in sys.modules or "pandas" in sys.modules:
        return
    _keep_freed_memory()
    gc.disable()
    sys.meta_path.insert(0, hider := _WithoutPandas())
    try:
        for name in ["truephase.batch.correction", *["opendssdirect"] * has_model]:
            import_module(name)
        import_module("pyarrow").array([0])
    finally:
        sys.meta_path.remove(hider)
        gc.freeze()
        gc.enable()
