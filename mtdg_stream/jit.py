"""Compilation with numba, and a disk cache that cannot go stale."""

import hashlib
import os
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from llvmlite import ir
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., object])
#: A NumPy record in compiled code, where its fields are attributes. numba has no types for that.
Record = Any


def _cache_folder() -> str:
    # numba notices a change only in a function's own file, so the folder is named after all of them.
    digest = hashlib.sha256()
    for path in [Path(__file__), *sorted(Path(__file__).parent.glob("*/*.py"))]:
        source = path.read_bytes()
        if b"mtdg_stream.jit" in source or b"np.dtype(" in source:
            digest.update(source)
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("mtdg-stream")
    return str(Path(root) / digest.hexdigest()[:16])


_CACHE = _cache_folder()


def _compile(function: F, **options: object) -> F:
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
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


def jit_inner(function: F) -> F:
    """Like `jit_lean`, and quicker to compile, but only compiled code may call it."""
    return _compile(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def jit_apart(function: F) -> F:
    """Like `jit_lean`, but too large to be inlined."""
    return _compile(function, _nrt=False)


@intrinsic  # type: ignore[untyped-decorator]
def dot(_: object, a: Record, b: Record, length: Record) -> tuple[object, Callable[..., object]] | None:
    """Of two contiguous float32 arrays, whose length is a constant multiple of 8.

    Left to reorder a sum, the compiler rounds one way when it compiles and another when it loads from the cache.
    These eight lanes are as fast, and always give the same result.
    """

    def build(context: Record, code: Record, signature: Record, values: Record) -> object:
        lanes, index = ir.VectorType(ir.FloatType(), 8), ir.IntType(32)
        arrays = (context.make_array(signature.args[k])(context, code, values[k]) for k in range(2))
        starts = [code.bitcast(array.data, lanes.as_pointer()) for array in arrays]
        products = (
            code.fmul(*(code.load(code.gep(start, [index(k)]), align=4) for start in starts))
            for k in range(length.literal_value // 8)
        )
        total = reduce(code.fadd, products)
        for step in (4, 2, 1):
            order = ir.VectorType(index, 8)([k ^ step for k in range(8)])
            total = code.fadd(total, code.shuffle_vector(total, total, order))
        return code.extract_element(total, index(0))

    return (numba.float32(a, b, length), build) if isinstance(length, numba.types.IntegerLiteral) else None


def fields(kind: object, names: str) -> list[tuple[str, Any]]:
    """Fields of one type, for a record's `np.dtype`."""
    return [(name, kind) for name in names.split()]
