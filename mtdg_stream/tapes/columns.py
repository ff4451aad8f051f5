"""Which column of a table plays which role."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from mtdg_stream.errors import InputError


def _book_names(side: str) -> str:
    words = ("", "price", "px", "px00", "price1", "1", "1price", "price0", "s0price")
    return " ".join([*(f"{best}{side}{word}" for word in words for best in ("best", "")), f"price{side}"])


def _size_names(side: str) -> str:
    words = ("size", "siz", "sz", "sz00", "qty", "quantity", "amount", "volume", "vol", "size1", "volume1", "s0amount")
    return " ".join([*(f"{best}{side}{word}" for word in words for best in ("best", "")), f"size{side}"])


def _fraction_names(*units: str) -> str:
    return " ".join(start + unit for start in ("", "time", "ts", "timestamp", "timem", "update") for unit in units)


#: Each role's usual names, best first, in lower case and without punctuation.
USUAL_NAMES = {
    "time": "ts tsevent tsns tsus tsms tss timestamp datetime transacttime transactiontime tradetime exchangetime "
    "time timem timeg timel timestampns timestampus timestampms timens timeus timems epoch unixtime "
    "timestamputc datetimeutc timeutc utctime gmttime localtime siptimestamp eventtime createdtime "
    "createdat createtime createtimems executedat execdate exectime executiontime exchts exchangetimestamp "
    "tradetimestamp updatetime timemsc unix unixtimestamp microtimestamp mts sendingtime zeit uhrzeit 时间 成交时间",
    "date": "date dateg datel tradedate tradingdate tradingday datum day 日期",
    "symbol": "symbol ticker sym symroot ric instrument instrumentname productid pair contract security instrumentid "
    "instid",
    "symbol_suffix": "symsuffix",
    "type": "type eventtype ticktype msgtype messagetype recordtype updatetype tradetype event action kind",
    "venue": "ex exchange venue exch exchangecode exchangeid exchcntrbid marketcenter mic publisherid",
    "condition": "trscond salecondition saleconditions tradecondition tradeconditions condition conditions cond "
    "conditioncode conditioncodes specialconditions qucond quotecondition qualifiers tradeflags flags flag status",
    "correction": "trcorr corr tradecorrectionindicator correctionindicator correction",
    "price": "price tradeprice tradepx lastprice lastpx last execprice executionprice fillprice px preis kurs 成交价",
    "size": "size tradesize lastsize lastqty lastquantity lastvolume qty quantity volume amount shares tradevolume "
    "tradeqty tradequantity vol sz 成交量",
    "signed_size": "signedsize signedvolume signedqty signedamount signedquantity",
    "buy_size": "buyvolume buyvol buysize buyqty buyquantity buyamount",
    "sell_size": "sellvolume sellvol sellsize sellqty sellquantity sellamount",
    "side": "aggressor aggressorside takerside side tradeside sign tradesign buysell bs direction initiator",
    "maker_side": "makerside restingside passiveside",
    "buyer_is_maker": "isbuyermaker buyerismaker buyermaker isbuyerthemaker ismaker maker buyerwasmaker",
    "buyer_is_taker": "isbuy isbuyer takerbuy istakerbuy takerisbuyer buyeristaker isbuyertaker buyerinitiated "
    "isbuyerinitiated isbuyaggressor isbuyeraggressor buyeraggressor",
    "bid": "nbb " + _book_names("bid"),
    "ask": "nbo " + " ".join(map(_book_names, ("ask", "ofr", "offer"))),
    "bid_size": _size_names("bid"),
    "ask_size": " ".join(map(_size_names, ("ask", "ofr", "offer"))),
    # Added to the time. One that holds whole times is not taken.
    "milliseconds": _fraction_names("ms", "msec", "milli", "millis", "millisec", "millisecond", "milliseconds"),
    "microseconds": _fraction_names("us", "usec", "micro", "micros", "microsec", "microsecond", "microseconds"),
    "nanoseconds": _fraction_names("ns", "nsec", "nano", "nanos", "nanosec", "nanosecond", "nanoseconds"),
}
FRACTIONS = {"milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}
NUMBERS = ("price", "size", "bid", "ask", "bid_size", "ask_size")


Chosen = Mapping[str, str | int]


@lru_cache(4096)
def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def named(names: Sequence[str], name: str | int) -> str:
    """The column of that name, however it is spelled, or in that position from 1. Empty if there is none."""
    if (text := str(name)) in names or not text:
        return text
    if text.isascii() and text.isdigit():
        if not int(text):
            raise InputError("--column: positions count from 1")
        return names[int(text) - 1] if int(text) <= len(names) else ""
    return next((one for one in names if plain(one) == plain(text)), "")


def find_roles(names: Sequence[str], chosen: Chosen) -> dict[str, str]:
    """Role to column. `chosen` settles a role, or with an empty name turns it off."""
    return dict(_roles(tuple(names), tuple(chosen.items())))


@lru_cache(256)
def _roles(names: tuple[str, ...], chosen: tuple[tuple[str, str | int], ...]) -> dict[str, str]:
    by_key: dict[str, list[str]] = {}
    for name in names:
        by_key.setdefault(plain(name), []).append(name)
    roles = {}
    for role, given in chosen:
        role = "time" if role == "ts" else role
        if role not in USUAL_NAMES:
            raise InputError(f"--column: {role!r} is not one of {', '.join(USUAL_NAMES)}")
        roles[role] = named(names, given)
    for role, usual in USUAL_NAMES.items():
        found = next(
            (by_key[key] for key in usual.split() if by_key.get(key, [""])[0] not in ("", *roles.values())), None
        )
        if found and role not in roles:
            if len(found) > 1:
                raise InputError(
                    f"{len(found)} columns could be the {role}: {', '.join(found)}; rename one, or give --column"
                )
            roles[role] = found[0]
    if not roles.get("time") and roles.get("date"):
        roles["time"] = roles.pop("date")
    if "price" not in roles and "bid" not in roles and roles.get("type") and "value" in by_key:
        roles["price"] = by_key["value"][0]  # of a trade, a bid or an ask, as the type says
    return {role: name for role, name in roles.items() if name}


def lacking(roles: Mapping[str, str]) -> str | None:
    """The first role without which these are not a tape."""
    if "time" not in roles:
        return "time"
    if ("bid" in roles) != ("ask" in roles):
        return "ask" if "bid" in roles else "bid"
    return None if "price" in roles or "bid" in roles else "price"
