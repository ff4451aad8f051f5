"""Which column of a table plays which role."""

import re
from collections.abc import Mapping, Sequence

from mtdg_stream.errors import InputError


def _book_names(side: str) -> str:
    return " ".join(f"{best}{side}{word}" for word in ("", "price", "px", "px00", "price1") for best in ("best", ""))


def _size_names(side: str) -> str:
    words = ("size", "siz", "sz", "sz00", "qty", "quantity", "amount", "volume", "vol", "size1")
    return " ".join(f"{best}{side}{word}" for word in words for best in ("best", ""))


#: Each role's usual names, best first, in lower case and without punctuation.
USUAL_NAMES = {
    "time": "ts tsevent tsns tsus tsms tss timestamp datetime transacttime transactiontime tradetime exchangetime "
    "time timem timeg timel timestampns timestampus timestampms timens timeus timems epoch unixtime "
    "timestamputc datetimeutc timeutc utctime gmttime localtime siptimestamp eventtime",
    "date": "date dateg datel tradedate tradingdate tradingday datum day",
    "symbol": "symbol ticker sym symroot ric instrument instrumentname productid pair contract security instrumentid",
    "symbol_suffix": "symsuffix",
    "type": "type eventtype ticktype",
    "price": "price tradeprice tradepx lastprice lastpx last",
    "size": "size tradesize qty quantity volume amount shares lastsize tradevolume tradeqty vol",
    "side": "side aggressor aggressorside takerside tradeside sign tradesign buysell bs direction",
    "maker_side": "makerside restingside passiveside",
    "buyer_is_maker": "isbuyermaker buyerismaker buyermaker isbuyerthemaker ismaker maker",
    "bid": "nbb " + _book_names("bid"),
    "ask": "nbo " + " ".join(map(_book_names, ("ask", "ofr", "offer"))),
    "bid_size": _size_names("bid"),
    "ask_size": " ".join(map(_size_names, ("ask", "ofr", "offer"))),
}
NUMBERS = ("price", "size", "bid", "ask", "bid_size", "ask_size")


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def find_roles(names: Sequence[str], chosen: Mapping[str, str]) -> dict[str, str]:
    """Role to column. `chosen` settles a role, or with an empty name turns it off."""
    plain: dict[str, list[str]] = {}
    for name in names:
        plain.setdefault(_plain(name), []).append(name)
    roles = {}
    for role, name in chosen.items():
        role = "time" if role == "ts" else role
        if role not in USUAL_NAMES:
            raise InputError(f"--column: {role!r} is not one of {', '.join(USUAL_NAMES)}")
        roles[role] = name if name in names or not name else plain.get(_plain(name), [""])[0]
    for role, usual in USUAL_NAMES.items():
        found = next(
            (plain[key] for key in usual.split() if key in plain and plain[key][0] not in roles.values()), None
        )
        if found and role not in roles:
            if len(found) > 1:
                raise InputError(
                    f"{len(found)} columns could be the {role}: {', '.join(found)}; rename one, or give --column"
                )
            roles[role] = found[0]
    if not roles.get("time") and roles.get("date"):
        roles["time"] = roles.pop("date")
    return {role: name for role, name in roles.items() if name}


def lacking(roles: Mapping[str, str]) -> str | None:
    """The first role without which these are not a tape."""
    if "time" not in roles:
        return "time"
    if ("bid" in roles) != ("ask" in roles):
        return "ask" if "bid" in roles else "bid"
    return None if "price" in roles or "bid" in roles else "price"


def require_roles(names: Sequence[str], chosen: Mapping[str, str]) -> dict[str, str]:
    roles = find_roles(names, chosen)
    if role := lacking(roles):
        shown = ", ".join(repr(name[:30]) for name in names[:20])
        raise InputError(f"found no {role} column among {shown or 'none'}: name it with --column {role}=NAME")
    return roles
