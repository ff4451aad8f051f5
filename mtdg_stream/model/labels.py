"""States as people hold them: integers, or text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mtdg_stream.errors import InputError
from mtdg_stream.messages import STATES
from mtdg_stream.model.kernels import States

Labels = tuple[str, ...] | None


def _texts(values: ArrayLike) -> list[str] | None:
    """The values, if they are text."""
    array = np.asarray(values)
    if array.ndim != 1 or array.dtype.kind not in "OUT":
        return None
    items: list[str] = np.asarray(values, object).tolist()
    for at, item in enumerate(items):
        if not isinstance(item, str):
            raise InputError(f"states must be all integers or all text, but position {at} holds {item!r}")
    return items


def labels_of(days: Sequence[ArrayLike]) -> Labels:
    """Our own four names in their order, any others sorted, and None for integers."""
    found = {str(text) for day in days for text in set(_texts(day) or ())}
    return None if not found else STATES if found <= set(STATES) else tuple(sorted(found))


def as_states(values: ArrayLike, m: int, labels: Labels = None) -> States:
    array = np.asarray(values)
    if (names := labels or (STATES if m == len(STATES) else None)) and (texts := _texts(values)) is not None:
        codes = {name: code for code, name in enumerate(names)}
        try:
            return np.array([codes[text] for text in texts], np.uint8)
        except KeyError as error:
            raise InputError(f"the state {error} is not one of {', '.join(names)}") from None
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iub"):
        raise InputError(f"states must be a flat array of integers, not {array.dtype} of shape {array.shape}")
    if array.size and (array.min() < 0 or array.max() >= m):
        at = int(np.argmax((array < 0) | (array >= m)))
        raise InputError(f"states run from 0 to {m - 1}, but position {at} holds {array[at]}")
    return np.require(array, np.uint8, ["C", "W"])


def by_day(values: Any) -> list[ArrayLike]:
    """One array is one day, and a list of arrays is a day each."""
    return list(values) if isinstance(values, list | tuple) and values and np.ndim(values[0]) else [values]


def as_days(values: ArrayLike | Sequence[ArrayLike], m: int, labels: Labels = None) -> list[States]:
    return [as_states(day, m, labels) for day in by_day(values)]
