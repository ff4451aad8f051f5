"""From a feed's payload to messages. A bad element costs only itself."""

import re

import msgspec
import numpy as np

from mtdg_stream.messages import BAD_JSON, Message, value_fault
from mtdg_stream.service.counters import Refuse

MAX_PAYLOAD, MAX_NESTING = 4 << 20, 16

_decode = msgspec.json.Decoder(Message | list[Message]).decode
_decode_one = msgspec.json.Decoder(Message).decode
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
    payload = _NOT_FINITE.sub(rb'"\g<0>"', payload)
    try:
        is_array = payload.lstrip()[:1] == b"["
        elements = (
            msgspec.json.decode(payload, type=list[msgspec.Raw])
            if is_array
            else [msgspec.json.decode(payload, type=msgspec.Raw)]
        )
    except BAD_JSON as error:
        refuse("malformed", str(error))
        return []
    messages = []
    for element in elements:
        try:
            messages.append(_decode_one(element))
        except BAD_JSON as error:
            refuse("invalid", _cause(element, error))
    return messages


def _cause(element: msgspec.Raw, error: Exception) -> str:
    try:
        values = msgspec.json.decode(element, type=dict[str, object])
    except BAD_JSON:
        return str(error)
    not_finite = ("nan", "inf", "infinity")
    return value_fault(
        {
            k: float(v) if isinstance(v, str) and v.lower().removeprefix("-") in not_finite else v
            for k, v in values.items()
        }
    )
