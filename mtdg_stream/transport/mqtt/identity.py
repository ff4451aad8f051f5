"""Whose session the broker keeps. A state folder has a client id, and a copy of that folder must not use it."""

import logging
import os
import platform
from pathlib import Path
from typing import NamedTuple

from mtdg_stream.service.seams import Notebook
from mtdg_stream.transport.mqtt.session import new_client_id

log = logging.getLogger(__name__)


class Home(NamedTuple):
    """A folder keeps its inode when it is renamed, or mounted elsewhere. A copy gets another."""

    host: str
    path: str
    inode: int


def home_of(folder: Path) -> Home:
    return Home(platform.node(), str(folder.resolve()), folder.stat().st_ino)


def _is_copy(here: Home, last: Home) -> bool:
    if here.host != last.host:
        return here.inode != last.inode
    return here.path != last.path and os.path.isdir(last.path) and not os.path.samefile(here.path, last.path) and (
        os.stat(last.path).st_ino == last.inode
    )  # fmt: skip


def client_id_of(notes: Notebook) -> tuple[str, bool]:
    """The id, and whether it is in doubt: the folder may be a copy that looks like its original."""
    client_id, last, here = notes.recall("client_id", str), notes.recall("home", Home), home_of(notes.folder)
    if client_id and last and _is_copy(here, last):
        log.warning(
            "%s is a copy of %s on %s. What the broker has queued stays with that one, and this one starts without",
            here.path, last.path, last.host,
        )  # fmt: skip
        client_id = None
    if not client_id:
        notes.remember("filters", [])
        notes.remember("client_id", client_id := new_client_id())
    elif not last or last.host != here.host:
        return client_id, True
    notes.remember("home", here)
    return client_id, False
