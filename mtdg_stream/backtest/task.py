"""The unit of a replay: some symbols, from their files to their results. It runs in any process."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

import msgspec
import numpy as np

from mtdg_stream.backtest.evidence import DELAYS, Evidence
from mtdg_stream.backtest.export import write_part
from mtdg_stream.backtest.results import BASELINE, DayLoss, SymbolResult, WithinScore, difference, score
from mtdg_stream.backtest.summary import summarise
from mtdg_stream.backtest.walk import Events, Walk
from mtdg_stream.config import SECOND, Settings, below_the_hold
from mtdg_stream.errors import InputError
from mtdg_stream.model.chosen import chosen_model
from mtdg_stream.model.kinds import kind_of
from mtdg_stream.model.linear import Model
from mtdg_stream.tapes.finding import TapeFile
from mtdg_stream.tapes.merge import SymbolTape
from mtdg_stream.tapes.tape import Progress, Tape, no_progress

#: A replay that is given no latency looks at this one too.
USUAL_DELAY = 10**7


@dataclass(frozen=True)
class Plan:
    settings: Settings
    #: Those to compare. Without any, each symbol gets its market's; likewise the latency.
    models: tuple[str, ...]
    orders: tuple[int, ...]
    latency: int | None
    in_sample: bool
    parts: Path | None
    gather_evidence: bool


@dataclass
class Outcome:
    symbols: dict[str, SymbolResult] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)
    evidence: dict[str, Evidence] = field(default_factory=dict)
    tradeless: dict[str, str] = field(default_factory=dict)  # symbols with quotes alone, and what to tell of each


def replay_files(plan: Plan, files: list[TapeFile], only: set[str] | None, wanted: tuple[str, ...]) -> Outcome:
    with Tape(plan.settings, only) as tape:
        return replay_tapes(plan, tape.add_files(files).select(wanted), no_progress)


def replay_tapes(plan: Plan, tapes: list[SymbolTape], progress: Progress) -> Outcome:
    outcome, done, total = Outcome(), 0, sum(tape.rows for tape in tapes)

    def advance(rows: int) -> None:
        nonlocal done
        done += rows
        progress("Replaying", done, total)

    for tape in tapes:
        try:
            run = _SymbolRun(plan, tape)
            outcome.symbols[tape.symbol] = run.result(advance)
            outcome.evidence |= {tape.symbol: run.evidence} if run.evidence else {}
            outcome.tradeless |= {tape.symbol: tape.no_trades} if tape.no_trades else {}
        except InputError as error:
            outcome.errors[tape.symbol] = str(error)
    return outcome


def _named(models: tuple[str, ...], orders: tuple[int, ...]) -> dict[str, tuple[str, int]]:
    """With several orders, "gmm@20" is gmm at order 20."""
    return {
        model if len(set(orders)) == 1 or not kind_of(model).has_order else f"{model}@{order}": (model, order)
        for model in models
        for order in orders
    }


def _frequencies_of(model: Model) -> Model:
    eta = np.array(model.report.frequencies) if model.report else model.eta
    return Model(eta, np.zeros((1, *model.A.shape[1:])), model.id, BASELINE, model.price_change)


class _SymbolRun:
    def __init__(self, plan: Plan, tape: SymbolTape) -> None:
        self._plan, self._tape, self._walks = plan, tape, dict[str, Walk]()
        labelling, self._settings = tape.labelling(), (settings := plan.settings.of(tape.symbol).forecasting)
        self._models = _named(plan.models or (settings.model,), plan.orders or (settings.order,))
        self._latency = settings.timing.lead if plan.latency is None else plan.latency
        self._delays = DELAYS if plan.gather_evidence else () if self._latency else (0, USUAL_DELAY)
        self._chosen, self._warnings = chosen_model(settings, tape.symbol), list[str]()
        if settings.within and not any(kind_of(model).timed for model, _ in self._models.values()):
            raise InputError("within: it needs the model book")
        if settings.refit == "never" and not self._chosen:
            raise InputError("--refit never needs a model to keep: give --model-file")
        if settings.model_file and not self._chosen:
            self._warnings.append(f"{settings.model_file} has no {tape.symbol}.json, so it starts with the warm-up")
        for name, (model, order) in ({BASELINE: (BASELINE, settings.order)} | self._models).items():
            own = msgspec.structs.replace(settings, model=model, order=order, horizons=())
            if not kind_of(model).timed:  # the walk scores it at the delay
                own = msgspec.structs.replace(own, lead=0, within=())
            self._walks[name] = Walk(tape.symbol, labelling, own, self._latency, self._delays)
            if self._chosen:
                self._walks[name].engine.adopt(_frequencies_of(self._chosen) if name == BASELINE else self._chosen)
        self._window = 0 if self._chosen else settings.window  # the days before those that are scored
        self._dates: list[str] = []
        self._losses: dict[str, list[DayLoss]] = {name: [] for name in self._walks}
        self._delayed: dict[str, list[np.ndarray]] = {name: [] for name in self._walks}
        #: By day: the sums of Clocked.losses, and how many there are of each.
        self._within: dict[str, list[np.ndarray]] = {name: [] for name in self._walks}
        self.evidence = (
            Evidence(list(self._models), settings.window, settings.timing.within) if plan.gather_evidence else None
        )

    def _add(self, closed: dict[str, list[Events]]) -> None:
        """Every walk sees the same events, and so closes the same days."""
        window, within = self._window, self._settings.timing.within
        for same_day in zip(*closed.values(), strict=True):
            days = dict(zip(closed, same_day, strict=True))
            if self._chosen and days[BASELINE].date <= (last := max(self._chosen.days, default="")):
                text = f"{self._chosen.id} was fitted on days up to {last}, so its score up to there is look-ahead"
                if not self._plan.in_sample:
                    raise InputError(f"{self._tape.symbol}: {text}: replay later days, or give --in-sample")
                self._warnings += [text] * (text not in self._warnings)
            if self.evidence:
                if len(self._dates) == window:
                    self.evidence.start_scoring(days[BASELINE].first)
                self.evidence.add(days[BASELINE], days)
            for name, day in days.items():
                losses = day.losses
                self._losses[name].append(DayLoss(len(losses), float(losses.sum()), float((losses**2).sum())))
                self._delayed[name].append(day.delayed)
                if day.within:
                    clocked = day.within.losses()
                    self._within[name].append(np.stack([np.nansum(clocked, axis=0), (clocked > -1).sum(axis=0)]))
                if self._plan.parts and name in self._models:
                    write_part(self._plan.parts, name, self._walks[name], day, len(self._dates) >= window, within)
            self._dates.append(days[BASELINE].date)

    def result(self, advance: Callable[[int], None]) -> SymbolResult:
        for columns in self._tape.days():
            self._add({name: list(walk.take(columns)) for name, walk in self._walks.items()})
            advance(len(columns.ts))
        self._add({name: list(walk.finish()) for name, walk in self._walks.items()})
        for name, track in self.evidence.tracks.items() if self.evidence else ():
            track.model = self._walks[name].engine.model

        window = self._window
        summary = summarise(self._tape, self._walks[BASELINE].engine, self._dates, self._latency > 0)
        if any(part.format.endswith("-stream") for part in self._tape.parts):
            summary.warnings += below_the_hold(self._settings, self._plan.settings.reading.hold)
        remarks = (
            text for walk in self._walks.values() for text in walk.engine.remarks() if text != walk.engine.look_ahead
        )
        summary.warnings += dict.fromkeys([*self._warnings, *remarks])
        is_full = len(self._dates) > window
        if not is_full and self._dates:
            summary.warnings.append(f"no day follows a full window of {window}, so the scores cover the cold-start run")
        losses = {name: days[window:] if is_full else days for name, days in self._losses.items()}
        first, scored = window * is_full, sum(day.events for day in losses[BASELINE])
        models = {name: score(losses[name], self._walks[name].engine.fit_failures) for name in self._models}
        for name, result in models.items() if scored else ():
            result.within = self._within_scores(name, first)
            gains = (
                np.sum(self._delayed[BASELINE][first:], axis=0) - np.sum(self._delayed[name][first:], axis=0)
            ) / scored
            by_delay = dict(zip(self._delays, gains.tolist(), strict=True))
            summary.warnings += self._about_delay(name, by_delay)
            if self.evidence:
                self.evidence.tracks[name].by_delay = by_delay
        pairs = combinations(losses, 2) if self._dates else ()
        return SymbolResult(
            **msgspec.structs.asdict(summary),
            coverage="model-file" if self._chosen else "full-window" if is_full else "cold-start",
            scored=scored,
            baseline=score(losses[BASELINE], 0).cross_entropy,
            models=models,
            differences=[difference(later, losses[later], earlier, losses[earlier]) for earlier, later in pairs],
        )

    def _within_scores(self, name: str, first: int) -> list[WithinScore] | None:
        if not (days := self._within[name][first:]):
            return None
        rows = zip(self._walks[name].engine.timing.within, *np.sum(days, axis=0).tolist(), strict=True)
        return [
            WithinScore(span / SECOND, *(total / n if n else None for total, n in zip(totals, counts, strict=True)))
            for span, totals, counts in rows
        ]

    def _about_delay(self, name: str, gains: dict[int, float]) -> list[str]:
        if self._settings.timing.lead and not self._walks[name].engine.timing.lead:
            return [f"{name} is only scored at the lead; book is the model that is fitted for it"] * (name != BASELINE)
        if self._latency or gains.get(0, 0) < 0.01 or (left := gains[USUAL_DELAY] / gains[0]) >= 0.5:
            return []
        share = f"only {left:.0%}" if left > 0 else "none"
        return [f"{share} of {name}'s gain over the baseline is left at a delay of 10 ms: see --latency and --lead"]
