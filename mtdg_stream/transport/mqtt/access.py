"""Where a broker is, and what gets a client in."""

import math
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from mtdg_stream.config import Broker, parse_address, seconds
from mtdg_stream.errors import InputError
from mtdg_stream.text import decode

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


@dataclass(frozen=True)
class Access:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    path: str | None = None  # of a WebSocket
    version: str | None = None  # None is to find it out
    keep_alive: int = 60

    def __str__(self) -> str:
        scheme, host = "ws" if self.path else "mqtt", f"[{self.host}]" if ":" in self.host else self.host
        return f"{scheme}{'s' if self.tls else ''}://{host}:{self.port}{(self.path or '').partition('?')[0]}"


def password_of(settings: Broker) -> str | None:
    """From MTDG_PASSWORD or `password_file`. It is no setting, so that nothing prints it."""
    password = os.environ.get("MTDG_PASSWORD") or None
    if password is None and settings.password_file:
        try:
            password = decode(Path(settings.password_file).read_bytes()).rstrip("\n")
        except OSError as error:
            raise InputError(f"password_file: {settings.password_file}: {error.strerror}") from None
    if password and not settings.username:
        raise InputError("a password needs a user name: set username or MTDG_USERNAME")
    return password


def listen_address(settings: Broker) -> tuple[str, int]:
    return parse_address(settings.listen or "1883", "listen")


def access_to(settings: Broker) -> Access:
    """The configured broker; without one, the address on which a service's embedded broker listens."""
    url = settings.broker or str(Access(*listen_address(settings)))
    if "@" in url:
        raise InputError("broker: keep the login out of the address; set MTDG_USERNAME and MTDG_PASSWORD")
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        parts = None
    if not parts or parts.scheme not in _PORTS or not parts.hostname:
        raise InputError(f"broker: {url!r} is not an address such as mqtt://127.0.0.1:1883, or mqtts, ws or wss")
    tls = _tls(settings) if parts.scheme in ("mqtts", "wss") else None
    if not tls and (settings.ca_file or settings.cert_file):
        raise InputError("ca_file and cert_file need an mqtts:// or wss:// broker")
    version, path = None if settings.mqtt_version == "auto" else str(settings.mqtt_version), None
    if parts.scheme.startswith("ws"):
        if version == "5":
            raise InputError("mqtt_version: over ws:// and wss:// only 3.1.1 is spoken")
        version, path = "3.1.1", (parts.path or "/mqtt") + (f"?{parts.query}" if parts.query else "")
    login, keep_alive = (settings.username, password_of(settings)), math.ceil(seconds(settings.keep_alive))
    return Access(parts.hostname, port or _PORTS[parts.scheme], *login, tls, path, version, min(keep_alive, 65_535))


def _tls(settings: Broker) -> ssl.SSLContext:
    name = f"ca_file: {settings.ca_file}"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        name = f"cert_file and key_file: {settings.cert_file}, {settings.key_file}"
        if settings.cert_file:
            context.load_cert_chain(settings.cert_file, settings.key_file)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
    return context
