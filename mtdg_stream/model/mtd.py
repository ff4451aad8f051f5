"""Raftery's MTD: the mixture of `mtdg`, with one transition matrix for all lags."""

from functools import partial

from mtdg_stream.model.kinds import Kind
from mtdg_stream.model.mtdg import estimate

KIND = Kind(partial(estimate, shared=True))
