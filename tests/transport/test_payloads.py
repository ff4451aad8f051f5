import json
import re

import msgspec
import pytest
from harness import numbered, simulated
from support import T0

from mtdg_stream.messages import encode
from mtdg_stream.transport import payloads

TAPE = numbered(simulated(1, 10))


@pytest.mark.parametrize(
    ("payload", "kind", "cause"),
    [
        (b"{", "malformed", "truncated"),
        (b"\xff\xfe", "malformed", "truncated"),
        (b'{"type":"trade","ts":%d,"price":NaN}' % T0, "invalid", "price is NaN"),
        (b'{"type":"trade","ts":%d,"price":-1}' % T0, "invalid", "price is negative"),
        (b'{"ts":20240108150000,"price":1}', "invalid", "neither a time since the epoch"),
        (b'{"ts":34200000,"price":1}', "invalid", "neither a time since the epoch"),
        (b'{"ts":"2024-01-08 10:00:00","price":1}', "invalid", "has no offset"),
        (b'{"ts":%d,"price":"1,234"}' % T0, "invalid", "price '1,234' is not a number"),
        (b'{"ts":%d,"price":true}' % T0, "invalid", "price True is not a number"),
        (b'{"ts":%d,"price":1,"side":"bid"}' % T0, "invalid", "side 'bid' does not say who"),
        (b'{"ts":%d,"price":1,"side":0}' % T0, "invalid", "side 0 does not say who"),
        (b'{"ts":%d,"price":1,"bid":1,"ask":2}' % T0, "invalid", "type is missing"),
        (b'{"ts":%d,"bid":null,"ask":2}' % T0, "invalid", "missing required field `bid`"),
        (b'{"type":"trade","ts":%d,"price":1,"x":\t' % T0 + b'{"},":\t' * 17 + b"1" + b"}" * 18, "too_deep", "deeper"),
        (b'{"type":"quote","ts":%d,"bid":1}' % T0, "invalid", "missing required field `ask`"),
        (b'{"type":"bar"}', "invalid", "'bar' - at `$.type`"),
        (b'{"a":' * 17 + b"1" + b"}" * 17, "too_deep", "deeper than 16"),
        (b"[" * 100_000, "too_deep", "deeper than 16"),
        (b" " * (5 << 20), "too_large", "above the limit"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_refusal_names_its_cause(payload, kind, cause):
    refusals = []
    assert payloads.decode(payload, lambda *refusal: refusals.append(refusal)) == []
    assert [refusal[0] for refusal in refusals] == [kind] and cause in refusals[0][1]


def test_a_bad_element_costs_only_itself():
    good, refusals = encode(TAPE[0]), []
    payload = b"[%s, %s, 7, %s]" % (good, json.dumps({"type": "trade", "ts": T0, "price": float("nan")}).encode(), good)
    assert payloads.decode(payload, lambda *refusal: refusals.append(refusal)) == [TAPE[0]] * 2
    assert len(refusals) == 2


def rewritten(**changes):
    return json.dumps([{k: changes.get(k, lambda v: v)(v) for k, v in m.items()} for m in json.loads(encode(EVEN))])


EVEN = [msgspec.structs.replace(message, ts=T0 + k * 1_250_000) for k, message in enumerate(TAPE)]
LINES = [encode(message).decode() for message in EVEN]
DIALECTS = {
    "seconds": re.sub(r'"ts": ?(\d{10})', r'"ts":\1.', rewritten()),
    "milliseconds": rewritten(ts=lambda ts: ts / 10**6),
    "microseconds as text": rewritten(ts=lambda ts: str(ts // 1000)),
    "iso": rewritten(ts=lambda ts: f"2024-01-08T20:30:00.{ts - T0:09}+0530"),
    "text": rewritten(price=str, bid=str, ask=str, size=str, seq=str, type=str.upper),
    "signs": rewritten(side={"buy": 1, "sell": -1}.get),
    "letters": rewritten(side=lambda side: side[0].upper()),
    "no type": rewritten(type=lambda _: None),
    "lines": "\ufeff" + "\r\n".join(LINES) + "\r\n",
    "indented": "\n".join(msgspec.json.format(line) for line in LINES),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("dialect", DIALECTS)
def test_messages_as_people_write_them(dialect, encoding):
    text = DIALECTS[dialect].removeprefix("\ufeff" if encoding == "utf-16" else "")
    assert payloads.decode(text.encode(encoding), pytest.fail) == EVEN


def test_a_bad_line_costs_only_itself():
    refusals, payload = [], "\n".join([LINES[0], LINES[1][:20], LINES[2]]).encode()
    assert payloads.decode(payload, lambda kind, _: refusals.append(kind)) == [EVEN[0], EVEN[2]]
    assert refusals == ["malformed"]
