"""The aggressor's side, in whichever way a table gives it."""

from collections.abc import Mapping

import polars as pl

from mtdg_stream.tapes.files import refuse
from mtdg_stream.tapes.values import MISSING, translated

# ruff: noqa: SIM905

#: Words that can mean nothing but a side.
WORDS = dict.fromkeys("buy b buyer bought buyerinitiated kauf achat compra купля 买 买盘 买入 主买 買 買い".split(), 1)
WORDS |= dict.fromkeys(
    "sell s seller sold sellerinitiated verkauf vente venta venda продажа 卖 卖盘 卖出 主卖 賣 売 売り".split(), -1
)
WORDS |= dict.fromkeys([*MISSING, "n", "u", "unknown", "neutral", "undefined", "unspecified", "中性盘", "中性"], 0)
_SIGNS = WORDS | dict.fromkeys(["1", "+1", "1.0", "1,0"], 1) | dict.fromkeys(["0", "0.0"], 0)
_SIGNS |= dict.fromkeys(["-1", "\u22121", "-1.0", "-1,0"], -1)
#: The side of an order, once it is known whose. FIX numbers a sell 2.
_ORDERS = _SIGNS | {"bid": 1, "ask": -1, "a": -1, "offer": -1, "2": -1}
TRUTHS = dict.fromkeys(["true", "t", "1", "1.0", "yes", "y", "wahr", "vrai"], 1)
TRUTHS |= dict.fromkeys(["false", "f", "0", "0.0", "no", "n", "falsch", "faux"], -1) | dict.fromkeys(MISSING, 0)
#: In the order in which they are trusted.
ROLES = ("maker_side", "side", "buyer_is_maker", "buyer_is_taker", "signed_size", "buy_size")


def word(text: str) -> str:
    return text.lower().replace("_", "").replace(" ", "")


def signs(frame: pl.DataFrame, column: pl.Series, role: str, is_trade: pl.Series, is_settled: bool) -> pl.Series:
    """1 where the aggressor bought, -1 where it sold, else 0. `is_settled` says that we know whose side it is."""
    meanings: Mapping[str, int] = TRUTHS if role.startswith("buyer_is") else _ORDERS if is_settled else _SIGNS
    found = translated(column, lambda text: meanings.get(word(text)), pl.Int8)
    if found.has_nulls():
        name = column.name
        cause = (
            "is not true or false"
            if meanings is TRUTHS
            else f"is not a side such as buy or sell; --column side= ignores {name}"
            if is_settled
            else f"is not an aggressor side (buy/sell, B/S or 1/-1). For bid/ask or 1/2, give --column side={name} if "
            f"it is the side of the aggressor's order, or --column maker_side={name}; --column side= ignores it"
        )
        refuse(frame, found.is_null() & is_trade, column, cause)
    return (-found if role in ("maker_side", "buyer_is_maker") else found).fill_null(0)


def of_volumes(frame: pl.DataFrame, bought: pl.Series, sold: pl.Series) -> pl.Series:
    has_bought, has_sold = bought.fill_null(0) > 0, sold.fill_null(0) > 0
    refuse(frame, has_bought & has_sold, bought, f"comes with a {sold.name}, so the row is a bar and not one trade")
    return has_bought.cast(pl.Int8) - has_sold.cast(pl.Int8)
