"""The report's figures, as SVG. None holds users' text."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from mtdg_stream.backtest.evidence import Evidence
from mtdg_stream.errors import FitError, InputError
from mtdg_stream.model.analysis import correlations, signature
from mtdg_stream.model.drawing import kernels, svg, symmetric_log
from mtdg_stream.model.linear import Model

LAGS, _MOST_BANDED = 100, 300
_STYLE: Any = {"svg.fonttype": "none", "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}
_STYLE |= {"legend.frameon": False, "axes.titlesize": 9, "axes.grid": True, "grid.alpha": 0.25, "svg.hashsalt": "mtdg"}
_DATA: Any = {"color": "#333", "marker": "o", "markersize": 2.5, "linestyle": "none", "label": "data"}


class Picture(NamedTuple):
    title: str
    how_to_read: str
    svg: str
    is_wide: bool = True


def _panels(columns: int, width: float = 11, height: float = 3.1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(1, columns, sharey=True)


def pictures(evidence: Evidence) -> list[Picture]:
    with matplotlib.rc_context(_STYLE):
        return [_gain(evidence), _delay(evidence), _calibration(evidence), *_of_last_models(evidence)]


def _gain(evidence: Evidence) -> Picture:
    figure, axes = _panels(1)
    if evidence.first_scored:
        axes.axvspan(0, evidence.first_scored, color="#eee", label="window filling: not in the table")
    for name, track in evidence.tracks.items():
        events, gain = np.array(track.gain).T
        (line,) = axes.plot(events, gain, label=name)
        axes.plot(track.swaps, np.interp(track.swaps, events, gain), "|", color=line.get_color(), markersize=9)
    axes.set(xlabel="events", ylabel="loss saved")
    axes.legend()
    text = "The loss saved against the baseline, summed over events. Steeper is better; a tick is a model swap."
    return Picture("Cumulative gain over the baseline", text, svg(figure))


def _delay(evidence: Evidence) -> Picture:
    figure, axes = _panels(1, 5.4, 3.6)
    axes.axhline(0, color="#999", linewidth=0.8)
    for name, track in evidence.tracks.items():
        axes.plot(
            [delay / 1e6 for delay in track.by_delay], list(track.by_delay.values()), "o-", markersize=3, label=name
        )
    axes.set_xscale("symlog", linthresh=0.1, linscale=0.5)
    axes.set_xticks([0, 0.1, 1, 10, 100, 1000], ["0", "0.1 ms", "1 ms", "10 ms", "100 ms", "1 s"])
    axes.set(xlabel="the subscriber's delay", ylabel="loss saved per event", xlim=(-0.01, 1200))
    axes.legend()
    text = "What is left for a subscriber who gets each forecast that late. Below 0, no model would be better."
    return Picture("Gain against the delay", text, svg(figure), is_wide=False)


def _calibration(evidence: Evidence) -> Picture:
    figure, axes = _panels(1, 5.4, 3.6)
    axes.plot([0, 1], [0, 1], color="#999", linewidth=0.8)
    for name, track in evidence.tracks.items():
        for label, bins in {name: track.calibration, **{f"{name}: {k}": v for k, v in track.clocked.items()}}.items():
            count, given, happened = bins[:, bins[0] >= 30]
            axes.plot(given / count, happened / count, "o-" if label == name else ".--", markersize=3, label=label)
    axes.set(xlabel="forecast probability", ylabel="share that happened")
    axes.legend()
    text = "On the diagonal, what was given 40% happened 40% of the time. A dot is 30 or more scored probabilities."
    return Picture("Calibration", text, svg(figure), is_wide=False)


def _of_last_models(evidence: Evidence) -> Iterator[Picture]:
    """As in the paper, each model is set against the days that it was fitted on."""
    colours = {name: f"C{k % 10}" for k, name in enumerate(evidence.tracks)}
    models = {
        name: t.model for name, t in evidence.tracks.items() if t.model and t.model.A.any() and t.model.network is None
    }
    models = models or {name: t.model for name, t in evidence.tracks.items() if t.model}
    fitted_on = {date for model in models.values() for date in model.days}
    _, states, mids = zip(*(day for day in evidence.days if day[0] in fitted_on or not models), strict=True)
    yield _signature(models, colours, list(states), list(mids))
    yield _correlations(models, colours, list(states))
    yield from (_kernels(name, model, list(states)) for name, model in models.items() if model.order > 1)


def _signature(
    models: dict[str, Model], colours: dict[str, str], states: list[np.ndarray], mids: list[np.ndarray]
) -> Picture:
    try:
        plots = {name: signature(model, states, mids, LAGS) for name, model in models.items()}
    except InputError as error:
        return Picture("Signature plot", f"Not drawn: {error}.", "", is_wide=False)
    if not plots or not (first := next(iter(plots.values()))).impact:
        return Picture("Signature plot", "Not drawn: the tape is too short for a fit.", "", is_wide=False)
    (figure, axes), lags, unit = _panels(1, 5.4, 3.6), np.arange(1, LAGS + 1), first.impact**2
    axes.plot(lags, first.empirical / unit, **_DATA)
    for name, plot in plots.items():
        axes.plot(lags, plot.model / unit, color=colours[name], label=f"{name}, D_LF = {plot.d_lf / unit:.3f}")
    axes.set(xscale="log", xlabel="lag, in events", ylabel=f"D(lag) / G², with G = {first.impact:.3g}")
    axes.legend()
    text = "The price's variance per event; flat is a random walk. Judge a line by its shape, as D_LF sets its level."
    return Picture("Signature plot", text, svg(figure), is_wide=False)


def _correlations(models: dict[str, Model], colours: dict[str, str], states: list[np.ndarray]) -> Picture:
    (figure, panels), lags = _panels(4), np.arange(1, LAGS + 1)
    implied = {name: correlations(model, LAGS) for name, model in models.items()}
    for axes, (pair, values) in zip(panels, correlations(states, LAGS).items(), strict=True):
        symmetric_log(axes, 0.01, f"C({pair[0]}, {pair[1]})")
        axes.plot(lags, values, **_DATA)
        for name, curves in implied.items():
            axes.plot(lags, curves[pair], color=colours[name], label=name)
    panels[-1].legend(loc="lower left")
    text = (
        "The correlation of signs between an event of the first kind and a later one of the second (C moves the "
        "price, NC does not). A good model's line follows the dots. The scale is linear between the two rules, and "
        "logarithmic outside."
    )
    return Picture("Correlations against the data", text, svg(figure))


def _kernels(name: str, model: Model, states: list[np.ndarray]) -> Picture:
    text = "What one buy, that many events ago, adds to each probability in the last model. Sells are the mirror image."
    bands = None
    if model.estimator == "gmm" and model.order <= _MOST_BANDED:
        try:
            bands, text = model.bands(states), text + " The shades are 95% bands."
        except FitError as error:
            text += f" No bands: {error}."
    return Picture(f"Lag kernels of {name}", text, kernels(model, bands))
