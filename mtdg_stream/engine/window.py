"""The days that a model is fitted on, and that fit."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mtdg_stream.errors import FitError
from mtdg_stream.model import network
from mtdg_stream.model.estimate import fit
from mtdg_stream.model.linear import Model

#: Bytes of `book` inputs per event, and the number of a day's events for which they are kept.
INPUT_BYTES, INPUT_EVENTS = 4 * network.INPUTS, 50_000


class Day(NamedTuple):
    """One byte per settled event. For `book`, also the network's inputs for the first events."""

    date: str
    states: bytes
    inputs: bytes = b""


@dataclass(frozen=True)
class FitJob:
    """All that a fit needs, so that it can run in another process."""

    days: tuple[Day, ...]
    model: str
    order: int
    price_change: str
    request: int = 0


def refit(job: FitJob) -> Model:
    if not job.days:
        raise FitError("there are no events to fit")
    days = [np.frombuffer(day.states, np.uint8) for day in job.days]
    model = fit(days, "gmm" if job.model == "book" else job.model, order=job.order)
    if job.model == "book":
        model = replace(model, network=_train_book(model, job.days).ravel().astype(np.float64))
    dates = tuple(day.date for day in job.days)
    name = f"{job.model}-{dates[-1]}-{model.id[-4:]}"
    return replace(model, id=name, estimator=job.model, price_change=job.price_change, days=dates)


def _train_book(linear: Model, days: tuple[Day, ...]) -> network.Singles:
    """The stored inputs hold the forecasts of older models: put the new one's in their place."""
    rows, outcomes = [], []
    for day in days:
        x = np.frombuffer(day.inputs, np.float32).reshape(-1, network.INPUTS)[1:].copy()
        states = np.frombuffer(day.states, np.uint8)[: len(x) + 1]
        logs, after_buy = np.log(linear.predict(states)[1:]) + network.CENTRE, states[:-1] > 1
        x[:, :4] = np.where(after_buy[:, None], logs, logs[:, ::-1])
        rows.append(x)
        outcomes.append(np.where(after_buy, states[1:], 3 - states[1:]))
    return network.train(np.concatenate(rows), np.concatenate(outcomes))
