"""Compilation with numba, and a disk cache that cannot go stale."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

F = TypeVar("F", bound=Callable[..., object])
#: A NumPy record in compiled code, where its fields are attributes. numba has no types for that.
Record = Any


def _cache_folder() -> str:
    # numba notices a change only in a function's own file, so the folder is named after all of them.
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*/*.py")):
        source = path.read_bytes()
        if b"mtdg_stream.jit" in source or b"np.dtype(" in source:
            digest.update(source)
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("mtdg-stream")
    return str(Path(root) / digest.hexdigest()[:16])


_CACHE = _cache_folder()


def _compile(function: F, **options: object) -> F:
    options |= {"error_model": "numpy"}
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable
        return cast(F, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_DIR = previous


def jit(function: F) -> F:
    return _compile(function)


def jit_lean(function: F) -> F:
    """For code that allocates nothing: inlined, and without the reference counts that would outweigh its work."""
    return _compile(function, _nrt=False, forceinline=True)


def jit_simd(function: F) -> F:
    """Like `jit_lean`, but sums may be reordered so that they vectorise."""
    return _compile(function, _nrt=False, fastmath={"reassoc", "contract", "nsz"})


def fields(kind: object, names: str) -> list[tuple[str, Any]]:
    """Fields of one type, for a record's `np.dtype`."""
    return [(name, kind) for name in names.split()]
