import json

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
        (b"\xff\xfe", "malformed", "malformed"),
        (b'{"type":"trade","ts":%d,"price":NaN}' % T0, "invalid", "price is NaN"),
        (b'{"type":"trade","ts":%d,"price":-1}' % T0, "invalid", "price is negative"),
        (b'{"type":"trade","ts":1704726000000,"price":1}', "invalid", "not a time in nanoseconds"),
        (b'{"type":"quote","ts":%d,"bid":1}' % T0, "invalid", "missing required field `ask`"),
        (b'{"type":"bar"}', "invalid", "'bar' - at `$.type`"),
        (b'{"a":' * 17 + b"1" + b"}" * 17, "too_deep", "deeper than 16"),
        (b"[" * 100_000, "too_deep", "deeper than 16"),
        (b" " * (5 << 20), "too_large", "above the limit"),
    ],
    ids=range(10),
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
