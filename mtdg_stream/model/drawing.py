"""A model's lag kernels as a figure, for the report and for notebooks."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mtdg_stream.messages import STATES
from mtdg_stream.model.linear import Bands, Model

_COLOURS = ("#c2501c", "#eba377", "#84b6e8", "#1769c2")
_MOST_PANELS = 4


def svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return text.getvalue()[text.getvalue().index("<svg") :]


def symmetric_log(axes: Any, linear_below: float, title: str) -> None:
    axes.set_yscale("symlog", linthresh=linear_below)
    axes.set(xscale="log", xlabel="lag")
    axes.set_title(title, parse_math=False)
    for level in (-linear_below, linear_below):
        axes.axhline(level, color="#777", linewidth=0.6)


def kernels(model: Model, bands: Bands | None = None) -> str:
    """One panel for each past state: the two buys if sells mirror them, or else the most frequent."""
    m, lags = len(model.eta), np.arange(1, model.order + 1)
    is_ours = m == len(STATES) and model.labels in (None, STATES) and np.allclose(model.A, model.A[:, ::-1, ::-1])
    names = model.labels or (STATES if is_ours else [str(state) for state in range(m)])
    pasts = [3, 2] if is_ours else sorted(np.argsort(-model.eta)[:_MOST_PANELS].tolist())
    figure = Figure(figsize=(11, 3.1), layout="constrained")
    for axes, past in zip(figure.subplots(1, len(pasts), sharey=True, squeeze=False)[0], pasts, strict=True):
        symmetric_log(axes, 0.001, f"after {names[past]}")
        lines = []
        for state in range(m):
            colour = _COLOURS[state] if is_ours else f"C{state % 10}"
            lines += axes.plot(lags, model.A[:, past, state], color=colour, marker="." if model.order < 20 else "")
            if bands:
                axes.fill_between(lags, *(edge[:, past, state] for edge in bands), color=colour, alpha=0.2, lw=0)
    for text in axes.legend(lines, names, ncols=2).get_texts():
        text.set_parse_math(False)
    return svg(figure)
