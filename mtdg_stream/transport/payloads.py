"""From a feed's payload to messages. A bad element costs only itself."""

import re
from decimal import Decimal

import msgspec
import numpy as np

from mtdg_stream.errors import InputError
from mtdg_stream.messages import BAD_JSON, Message
from mtdg_stream.service.counters import Refuse
from mtdg_stream.text import encoding_of
from mtdg_stream.transport.spellings import as_message

MAX_PAYLOAD, MAX_NESTING = 4 << 20, 16
_ARRAY, _LEAST_LINE = 1000, 250

_decode = msgspec.json.Decoder(Message | list[Message]).decode
_exact = msgspec.json.Decoder(float_hook=Decimal)  # a float would round a time in seconds to 200 ns
_BRACKET, _BRACE = b"[{"
_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.S)
_NOT_FINITE = re.compile(rb"(?<=[:,\[\s])-?(?:NaN|nan|Infinity|inf)(?=[,}\]\s])")


def _too_deep(payload: bytes) -> bool:
    if payload.count(b"{") + payload.count(b"[") <= MAX_NESTING:
        return False
    text = np.frombuffer(_STRING.sub(b"", payload), np.uint8) | 0x20  # folds [ and ] onto { and }
    return bool(np.cumsum((text == ord("{")).astype(np.int32) - (text == ord("}"))).max(initial=0) > MAX_NESTING)


def decode(payload: bytes, refuse: Refuse) -> list[Message]:
    if len(payload) > MAX_PAYLOAD:
        refuse("too_large", f"a payload of {len(payload):,} bytes is above the limit of {MAX_PAYLOAD:,}")
        return []
    messages: list[Message] | None
    try:
        found = _decode(payload)
    except BAD_JSON:
        messages = None
        if (encoding := encoding_of(payload)) not in ("utf-8", "cp1252"):
            payload = payload.decode(encoding, "replace").encode()
    else:
        messages = found if type(found) is list else [found]
        if payload.count(_BRACE) == len(messages) and payload.rfind(_BRACKET) <= 0:  # flat, as nearly always
            return messages
    if _too_deep(payload):
        refuse("too_deep", f"the payload is nested deeper than {MAX_NESTING} levels")
        return []
    return _salvage(payload, refuse) if messages is None else messages


def _salvage(payload: bytes, refuse: Refuse) -> list[Message]:
    """JSON has no NaN, but Python writes it: quote it, so that it spoils one element and not the array."""
    payload, values = _NOT_FINITE.sub(rb'"\g<0>"', payload), []
    try:
        values = _exact.decode_lines(payload) or [_exact.decode(payload)]
    except BAD_JSON as error:
        lines = [line for line in payload.splitlines() if line.strip()]
        if len(lines) > 1 and sum(line.lstrip()[:1] in b"[{" and line.rstrip()[-1:] in b"]}" for line in lines):
            return [message for line in lines for message in _salvage(line, refuse)]
        refuse("malformed", str(error))
    messages = []
    for element in (one for value in values for one in (value if isinstance(value, list) else [value])):
        try:
            messages.append(as_message(element))
        except InputError as error:
            refuse("invalid", str(error))
    return messages


def arrays(lines: bytes) -> list[bytes]:
    """Lines of forecasts, as the payloads of `batch`."""
    if len(lines) < _ARRAY * _LEAST_LINE or lines.count(b"\n") <= _ARRAY:
        return [b"[%s]" % memoryview(lines.replace(b"\n", b","))[:-1]]
    texts = lines.splitlines()
    return [b"[%s]" % b",".join(texts[k : k + _ARRAY]) for k in range(0, len(texts), _ARRAY)]
