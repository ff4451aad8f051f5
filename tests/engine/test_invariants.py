"""What holds for every model on every tape."""

import copy
import math
import pickle

import msgspec
import numpy as np
import pytest
from harness import numbered, simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from support import MODELS, T0

from mtdg_stream import STATES, Forecaster, Model, Quote, Trade
from mtdg_stream.backtest.walk import Walk
from mtdg_stream.config import DAY, Settings, make
from mtdg_stream.engine.fitting import FittingEngine
from mtdg_stream.messages import Columns, encode


@st.composite
def tapes(draw):
    """Messages with ties, crossed quotes, missing sides and sizes, and a few changes of day."""
    rng, messages, ts, bid = np.random.default_rng(draw(st.integers(0, 2**32))), [], T0, 100
    for length in draw(st.lists(st.sampled_from([0, 1, 5, 40, 90]), min_size=2, max_size=4)):
        for _ in range(length):
            ts, bid = ts + int(rng.choice([0, 0, 7, 10**9])), bid + int(rng.choice([-1, 0, 0, 0, 1]))
            ask, sizes = bid + int(rng.choice([0, 1, 1, 1, 2])), [rng.choice([None, 1.0, 3.0, 20.0]) for _ in range(3)]
            book = {"bid": float(bid), "ask": float(ask), "bid_size": sizes[0], "ask_size": sizes[1]}
            trade = Trade(ts, float(rng.integers(bid, ask + 1)), sizes[2], rng.choice([None, "buy", "sell"]))
            messages.append([Quote(ts, **book), trade, msgspec.structs.replace(trade, **book)][rng.integers(3)])
        ts += DAY
    return messages


rules = st.fixed_dictionaries(
    {
        "order": st.just(3),
        "window": st.just(2),
        "hours": st.sampled_from([None, "14:00-16:00"]),
        "price_change": st.sampled_from(["mid", "mid", "trade-price"]),
        "min_revision": st.sampled_from([0, 0.05]),
    }
)


TIMED = {
    "gmm late": {"lead": "1s"},
    "book within": {"within": ["5ns", "2s"]},
    "book late": {"lead": "7ns", "within": ["1s"]},
}


def for_all_models(test):
    cases = pytest.mark.parametrize("model", [*MODELS, *TIMED])
    return cases(settings(max_examples=10)(given(tape=tapes(), rules=rules)(test)))


def keys(model, rules):
    return rules | {"model": model.split()[0]} | TIMED.get(model, {})


def published(tape, model, rules):
    forecaster = Forecaster("X", **keys(model, rules))
    return [forecaster.push(message) for message in tape]


def sections(model, rules):
    settings = make(Settings, keys(model, rules))
    return settings.labelling, settings.forecasting


def flat(groups):
    return [forecast for group in groups for forecast in group]


def as_columns(tape):
    def column(name):
        return np.array([getattr(message, name, None) for message in tape], float)

    sides = np.array([{"buy": 1, "sell": -1}.get(getattr(m, "side", None), 0) for m in tape], np.int8)
    book = map(column, ("bid", "ask", "bid_size", "ask_size"))
    return Columns(np.array([m.ts for m in tape], np.int64), column("price"), column("size"), sides, *book)


@for_all_models
def test_forecasts_are_distributions_and_the_last_one_published_is_scored(model, tape, rules):
    """Under a lead, it is the newest that was that old when the event opened."""
    held, losses, key, earlier = {}, {}, (0, -1), []
    for f in flat(published(tape, model, rules)):
        assert min(f.probs) > 0 and sum(f.probs) == pytest.approx(1, abs=1e-9)
        assert (f.p_buy, f.p_move) == (f.probs[2] + f.probs[3], f.probs[0] + f.probs[3])
        assert (f.n, f.revision) in ((key[0], key[1] + 1), (key[0] + 1, 0))
        assert all(0 < w.p_trade < 1 and min(w.p_up, w.p_down) > 0 and w.p_up + w.p_down < 1 for w in f.within or ())
        assert len(f.within or ()) == len(keys(model, {}).get("within", ()))
        if f.n > key[0] and f.lead:
            held[key[0]] = [earlier[0], *(old for old in earlier if old.ts <= f.ts - round(f.lead * 1e9))][-1].probs
        key, held[f.n], earlier = (f.n, f.revision), f.probs, [*earlier, f]
        if f.last:
            losses[f.last.n] = -2 * math.log(held[f.last.n][STATES.index(f.last.state)])
            assert (f.scored, f.cross_entropy) == (len(losses), pytest.approx(np.mean(list(losses.values()))))


@for_all_models
def test_cutting_a_tape_changes_no_earlier_forecast(model, tape, rules):
    def met(tape):
        walk = Walk("X", *sections(model, rules), 0)
        return [row for day in (*walk.take(as_columns(tape)), *walk.finish()) for row in day.met["probs"].tolist()]

    whole, cut = met(tape), met(tape[: 2 * len(tape) // 3])
    assert cut == whole[: len(cut)]


@for_all_models
def test_mirroring_buys_and_sells_mirrors_the_forecasts(model, tape, rules):
    def mirror(m):
        book = (
            {}
            if m.bid is None
            else {"bid": 200 - m.ask, "ask": 200 - m.bid, "bid_size": m.ask_size, "ask_size": m.bid_size}
        )
        trade = (
            {"price": 200 - m.price, "side": {"buy": "sell", "sell": "buy"}.get(m.side)} if isinstance(m, Trade) else {}
        )
        return msgspec.structs.replace(m, **book, **trade)

    def standing(tape):
        """In an order that the mirror reverses."""
        last = {f.n: f for f in flat(published(tape, model, rules))}.values()
        rows = [([x for w in f.within or () for x in (w.p_trade, w.p_down)], f) for f in last]
        rows = [[*down, *f.probs, *[x for w in f.within or () for x in (w.p_trade, w.p_up)][::-1]] for down, f in rows]
        return np.array(rows or [[]])

    # On a few dozen events the likelihood is nearly flat, and rounding can end its search elsewhere.
    np.testing.assert_allclose(
        standing(map(mirror, tape)), standing(tape)[:, ::-1], atol=0.02 if model == "mle" else 1e-5
    )


@for_all_models
def test_the_batch_path_equals_the_per_message_path(model, tape, rules):
    engine, batch = FittingEngine("X", *sections(model, rules)), []
    for piece in (tape[:17], tape[17:]):
        for rows in engine.run(as_columns(piece)):
            if isinstance(rows, list):
                batch += [(f.n, f.revision, f.probs) for f in rows]
            else:
                batch += zip(rows.n, rows.revision, map(tuple, rows.probs), strict=True)
    assert batch == [(f.n, f.revision, f.probs) for f in flat(published(tape, model, rules))]


@for_all_models
def test_a_snapshot_at_any_point_changes_nothing(model, tape, rules):
    engine, forecasts, rng = FittingEngine("X", *sections(model, rules)), [], np.random.default_rng(len(tape))
    for message in tape:
        if rng.random() < 0.3:
            days = [day for day in (*engine.window, engine.today()) if day.states]
            stored = engine.snapshot(), days, engine.model and Model.from_json(encode(engine.model.to_document()))
            engine = FittingEngine("X", engine.labelling, engine.settings)
            engine.restore(*stored)
        forecasts += engine.push(message)
    assert forecasts == flat(published(tape, model, rules))


def test_the_standing_forecast_is_the_papers():
    forecaster, held, states = Forecaster("X", order=20, hours="09:30-16:00", tz="America/New_York"), {}, {}
    for message in numbered(simulated(2, 1500)):
        for f in forecaster.push(message):
            held[f.n] = f.probs
            states |= {f.last.n: STATES.index(f.last.state)} if f.last else {}
            if f.n == 1501:
                model = forecaster.model
        if len(states) == 1999:
            break
    np.testing.assert_allclose(
        [held[n] for n in range(1500, 1999)], model.predict(list(states.values())[1500:]), atol=1e-12
    )


def test_the_cold_start_and_the_rolling_window():
    forecaster, swaps = Forecaster("X", order=2, window=2), {}
    for message in numbered(simulated(4, 9000)):
        for f in forecaster.push(message):
            model = forecaster.model
            swaps.setdefault(f.model, (f.scored, model and (model.report.events, len(model.days))))
    cold = [(0, None), (2000, (2000, 1)), (4000, (4000, 1)), (8000, (8000, 1))]
    assert list(swaps.values()) == [*cold, (9000, (9000, 1)), (18000, (18000, 2)), (27000, (18000, 2))]
    assert next(iter(swaps)) == "warmup"


@for_all_models
def test_a_copy_goes_on_as_its_original(model, tape, rules):
    original = Forecaster("X", tz="America/Sao_Paulo", **keys(model, rules) | {"hours": None})
    [original.push(message) for message in tape[: len(tape) * 2 // 3]]
    twins = [copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
    for message in tape[len(tape) * 2 // 3 :]:
        assert [twin.push(message) for twin in twins] == [original.push(message)] * 2
