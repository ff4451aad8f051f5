"""The one form of all the paper's models, and its file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from mtdg_stream.config import DEFAULT_RULE, SECOND, Timing
from mtdg_stream.errors import FitError, InputError
from mtdg_stream.model.kernels import Floats, States, draw, lag_sums
from mtdg_stream.model.labels import Labels, as_days, as_states
from mtdg_stream.text import decode

FLOOR = 1e-4
FORMAT, VERSION = "mtdg-model", 2
_ROUNDING = 1e-9


class FitReport(msgspec.Struct, frozen=True):
    """How a fit went. The likelihood is in sample, over every event of the training days."""

    events: int
    frequencies: list[float]
    log_likelihood: float
    parameter_count: int
    aic: float
    bic: float
    status: str
    margin: float
    fitted_at: int
    seconds: float
    estimates: dict[str, float] = {}
    standard_errors: dict[str, float] = {}


class Bands(NamedTuple):
    """Each has the shape of A."""

    low: Floats
    high: Floats


def probabilities_given(eta: Floats, A: Floats, states: States) -> Floats:
    """The probability that the forecast before each event gave to it."""
    folded = A.copy()
    folded[0] += eta  # saves a pass over the events: all but the first have a lag 1
    given = lag_sums(folded, states, states)
    given[:1] = eta[states[:1]]
    return given


@dataclass(frozen=True, eq=False)
class Model:
    """forecast = eta + the sum over lags g of A[g - 1, state g events ago]   (the paper's Eq. 14).

    A lag that has not been seen yet adds nothing. A `book` model also has `network`, the weights that
    correct this forecast from the order book; the methods here know only the states, and leave it out.

    >>> model = Model(np.array([0.5, 0.5]), np.array([[[0.2, -0.2], [-0.2, 0.2]]]))
    >>> model.forecast([1, 0]).tolist()
    [0.7, 0.3]
    """

    eta: Floats
    A: Floats = field(repr=False)
    id: str = "custom"
    estimator: str = "custom"
    price_change: str = DEFAULT_RULE
    days: tuple[str, ...] = ()
    report: FitReport | None = field(default=None, repr=False)
    network: Floats | None = field(default=None, repr=False)
    #: What the network was fitted for.
    timing: Timing = field(default_factory=Timing, repr=False)
    #: The states' names, if it was fitted on names.
    labels: Labels = None

    def __post_init__(self) -> None:
        for name in ("eta", "A"):
            object.__setattr__(self, name, np.array(getattr(self, name), np.float64, order="C"))
        if self.eta.ndim != 1 or self.A.shape[1:] != self.eta.shape * 2 or not self.A.size:
            raise InputError(f"eta {self.eta.shape} and A {self.A.shape} are not of shapes (m,) and (p, m, m)")
        if self.labels is not None and not len(self.labels) == len(set(self.labels)) == len(self.eta):
            raise InputError(f"labels must name each of the {len(self.eta)} states once")

    def __repr__(self) -> str:
        names, lags = self.labels or range(len(self.eta)), self.lags
        some = f", lags {', '.join(map(str, lags))}" if 0 < len(lags) < self.order else ""
        shares = [f"{name}: {share:.3f}" for name, share in zip(names, self.eta, strict=True)]
        lines = [f"Model {self.id}: {self.estimator}, {len(self.eta)} states, order {self.order}{some}"]
        lines.append(f"  eta  {', '.join(shares[:8])}{', ...' * (len(shares) > 8)}")
        if fit := self.report:
            score = f"cross-entropy {-2 * fit.log_likelihood / fit.events:.4f} in sample, BIC {fit.bic:,.1f}"
            lines.append(f"  fit  {fit.events:,} events, {fit.parameter_count} parameters, {score}; {fit.status}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        from mtdg_stream.model.drawing import kernels

        return f"<pre>{escape(repr(self))}</pre>{kernels(self)}"

    @property
    def lags(self) -> list[int]:
        """The lags that add anything."""
        return [int(row) + 1 for row in np.flatnonzero(self.A.any(axis=(1, 2)))]

    def bands(self, days: ArrayLike | Sequence[ArrayLike], level: float = 0.95, seed: int = 0) -> Bands:
        """Confidence bands for each entry of a `gmm` model's A, from the days or the sequence it was fitted on."""
        from mtdg_stream.model.bootstrap import bands

        return bands(self, as_days(days, len(self.eta), self.labels), level, seed)

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def least_probability(self) -> float:
        """The smallest probability that any history can be given."""
        return float((self.eta + self.A.min(axis=1).sum(axis=0)).min())

    def check(self, floor: float = FLOOR) -> None:
        """Raise FitError unless every history gets a distribution with no probability below `floor`."""
        if not all(np.isfinite(part).all() for part in (self.eta, self.A, self.network) if part is not None):
            raise FitError("invalid model: a parameter is not a finite number")
        if abs(self.eta.sum() - 1) > _ROUNDING or np.abs(self.A.sum(axis=2)).max() > _ROUNDING:
            raise FitError("invalid model: its probabilities do not sum to 1")
        if np.abs(self.eta @ self.A).max() > _ROUNDING:
            raise FitError("invalid model: eta is not its stationary distribution")
        if self.least_probability < floor - 1e-12:
            raise FitError(f"invalid model: a probability can be {self.least_probability:.3g}, below {floor:g}")

    def forecast(self, history: ArrayLike) -> Floats:
        """The distribution of the event after `history`, which runs oldest first."""
        recent = as_states(history, len(self.eta), self.labels)[::-1][: self.order]
        return np.asarray(self.eta + self.A[np.arange(len(recent)), recent].sum(axis=0))

    def predict(self, states: ArrayLike) -> Floats:
        """Row t is the forecast of event t from the events before it."""
        x = as_states(states, len(self.eta), self.labels)
        return self.eta + np.stack([lag_sums(self.A, x, np.full_like(x, j)) for j in range(len(self.eta))], 1)

    def losses(self, states: ArrayLike) -> Floats:
        """-2 ln of the probability that each event was given. Their mean is the cross-entropy."""
        given = probabilities_given(self.eta, self.A, as_states(states, len(self.eta), self.labels))
        np.log(given, out=given)
        given *= -2
        return given

    def simulate(self, events: int, seed: int = 0) -> States:
        """A sequence drawn from the model, past its start-up."""
        self.check(floor=0)
        burn_in = 10 * self.order
        return draw(self.eta, self.A, np.random.default_rng(seed).random(burn_in + events))[burn_in:]

    def factorise(self) -> tuple[Floats, Floats]:
        """Weights lambda and matrices Q with forecast = sum of lambda[g] * Q[g, state], as in Eq. 1.

        The split is not unique. This one weighs each lag by its size, so lambda is a distribution. The rows
        of Q sum to 1 and leave eta stationary; as the paper notes, an entry may be negative. Of an `mtd` or `mtdg`
        model it is a true mixture: no entry is negative, and an `mtdg`'s Q need not leave eta stationary.
        """
        if self.estimator == "mtdg" and (lift := -self.A.min(axis=1)).sum() > 0:
            weights = lift.sum(axis=1) / lift.sum()
            own = (self.A + lift[:, None]) / np.where(weights > 0, weights, 1)[:, None, None]
            return weights, np.where(weights[:, None, None] > 0, own + self.eta - lift.sum(axis=0), self.eta)
        size = np.abs(self.A).max(axis=(1, 2))
        weights = size / size.sum() if size.any() else np.full(self.order, 1 / self.order)
        return weights, self.eta + self.A / np.where(weights > 0, weights, 1)[:, None, None]

    def to_document(self) -> dict[str, object]:
        """The model as JSON values: the content of a model file and of a model message."""
        parameters = {"eta": self.eta.tolist(), "A": self.A.tolist()}
        if self.network is not None:
            parameters["network"] = self.network.tolist()
        names = {key: getattr(self, key) for key in ("id", "estimator", "price_change", "days")}
        names |= {"labels": self.labels} if self.labels else {}
        fit = msgspec.to_builtins(self.report)
        if is_timed := any(self.timing):  # without that, a reader of version 1 can use the file
            names |= {"lead": self.timing.lead / SECOND, "within": [span / SECOND for span in self.timing.within]}
        return {"format": FORMAT, "version": VERSION if is_timed else 1, **names, "fit": fit, "parameters": parameters}

    @classmethod
    def from_json(cls, data: bytes | str) -> "Model":
        try:
            document = msgspec.json.decode(data, type=dict[str, Any])
            if document.get("format") != FORMAT:
                raise InputError("not a model file")
            if document["version"] > VERSION:
                raise InputError(f"model format {document['version']} is newer than {VERSION}: upgrade mtdg-stream")
            parameters = document["parameters"]
            model = cls(
                parameters["eta"],
                parameters["A"],
                id=str(document["id"]),
                estimator=str(document["estimator"]),
                price_change=str(document["price_change"]),
                days=tuple(document["days"]),
                report=msgspec.convert(document["fit"], FitReport | None),
                network=np.array(parameters["network"], np.float64) if "network" in parameters else None,
                labels=msgspec.convert(document.get("labels"), Labels),
                timing=Timing(
                    round(document.get("lead", 0) * SECOND),
                    tuple(round(s * SECOND) for s in document.get("within", ())),
                ),
            )
            model.check(floor=0)
        except KeyError as error:
            raise InputError(f"the model lacks the key {error}") from None
        except (msgspec.MsgspecError, FitError, TypeError, ValueError) as error:
            raise InputError(str(error)) from None
        return model

    def save(self, path: str | PathLike[str]) -> None:
        Path(path).write_bytes(msgspec.json.encode(self.to_document()) + b"\n")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Model":
        try:
            return cls.from_json(decode(Path(path).read_bytes()))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
