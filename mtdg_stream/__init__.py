"""Forecasts of the next trade. The names in `__all__` are the public API; see docs/python.md."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mtdg_stream.backtest.replay import replay
    from mtdg_stream.errors import FitError, InputError, MtdgError
    from mtdg_stream.forecaster import Forecaster
    from mtdg_stream.messages import STATES, Forecast, Quote, Trade
    from mtdg_stream.model.analysis import correlations, signature
    from mtdg_stream.model.estimate import fit
    from mtdg_stream.model.linear import Model
    from mtdg_stream.model.mle import paper_model
    from mtdg_stream.transport.clients import subscribe

__all__ = [
    "STATES", "FitError", "Forecast", "Forecaster", "InputError", "Model", "MtdgError", "Quote", "Trade",
    "correlations", "fit", "paper_model", "replay", "signature", "subscribe",
]  # fmt: skip

_HOMES = {
    "backtest.replay": ["replay"],
    "forecaster": ["Forecaster"],
    "errors": ["FitError", "InputError", "MtdgError"],
    "messages": ["STATES", "Forecast", "Quote", "Trade"],
    "model.analysis": ["correlations", "signature"],
    "model.estimate": ["fit"],
    "model.linear": ["Model"],
    "model.mle": ["paper_model"],
    "transport.clients": ["subscribe"],
}


def __getattr__(name: str) -> object:
    """Import on first use, so that `mtdg --help` and a mere subscriber never wait for numba."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
