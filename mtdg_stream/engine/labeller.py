"""From trades and quotes to events and their states. The rule numbers are those of docs/labelling.md.

Each function takes `s`, one symbol's STATE record.
"""

from mtdg_stream.jit import Record, jit_inner

NO_SEQ = -1


@jit_inner
def fixed(price: float) -> int:
    """Rule 1: in floats, two books with one mid can sum differently."""
    return int(price * 1e9 + 0.5)


@jit_inner
def admit(s: Record, ts: int, seq: int) -> bool:
    """Whether a message is new. Counts duplicates, late messages, gaps and restarted publishers."""
    numbered = seq != NO_SEQ and s.seq != NO_SEQ
    if numbered and seq <= s.seq and ts <= s.ts:
        s.duplicate += 1
        return False
    if ts < s.late_before or (ts < s.ts and not numbered) or (s.is_closed and ts < s.close):
        s.late += 1
        if numbered and seq - 1 == s.seq:
            s.seq = seq
        return False
    if numbered and seq <= s.seq:
        s.publisher_restarts += 1
        s.late_before = ts  # what the old publisher sent must not pass for new when it is sent again
    elif numbered and seq - 1 > s.seq:
        s.gaps += 1
        s.missing = min(s.missing + min(seq - 1 - s.seq, 2**61), 2**61)
    s.out_of_order += ts < s.ts
    s.messages += 1
    s.ts = max(s.ts, ts)
    if seq != NO_SEQ:
        s.seq = seq
    return True


@jit_inner
def take_quote(s: Record, bid: int, ask: int) -> None:
    """Rule 2."""
    s.quote_is_valid = 0 < bid < ask
    if s.quote_is_valid:
        s.mid = bid + ask
    else:
        s.invalid_quotes += 1


@jit_inner
def sign_trade(s: Record, price: int, side: int) -> int:
    """Rule 3: 1 for a buy, -1 for a sell, 0 for a trade that is skipped."""
    if s.trade_price and price != s.trade_price:
        s.tick_sign = 1 if price > s.trade_price else -1
    s.trade_price = price
    by_quote = int(2 * price > s.mid) - int(2 * price < s.mid) if s.quote_is_valid else 0

    if not s.mid and not s.by_trade_price:
        s.no_quote += 1
    elif side:
        s.sides_agree += side == by_quote
        s.sides_disagree += side == -by_quote
        return side
    elif by_quote:
        return by_quote
    elif s.tick_rule and s.tick_sign:
        return int(s.tick_sign)
    elif not s.mid:
        s.no_side += 1
    elif s.quote_is_valid:
        s.at_mid += 1
    else:
        s.invalid_quote += 1
    return 0


@jit_inner
def is_fill(s: Record, ts: int, sign: int) -> bool:
    """Rule 4: whether a trade belongs to the open event."""
    return bool(sign == s.sign and abs(ts - s.event_ts) <= s.merge_window)


@jit_inner
def take_fill(s: Record, ts: int, price: int, sign: int, opens: bool) -> None:
    if opens:
        s.sign, s.event_ts = sign, ts
        s.event_level = (s.last_buy if sign > 0 else s.last_sell) or price if s.by_trade_price else s.mid
    if sign > 0:
        s.last_buy = price
    else:
        s.last_sell = price


@jit_inner
def open_state(s: Record) -> int:
    """Rules 5 and 6: the open event's state, were it settled now."""
    now = (s.last_buy if s.sign > 0 else s.last_sell) if s.by_trade_price else s.mid
    moved = int(now != s.event_level)
    return 2 + moved if s.sign > 0 else 1 - moved


@jit_inner
def forget_prices(s: Record) -> None:
    """Rule 7: nothing carries over a close."""
    s.mid = s.quote_is_valid = s.trade_price = s.tick_sign = s.last_buy = s.last_sell = 0
