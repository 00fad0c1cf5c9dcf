"""Telling a lab's own database from a copy of it, so that a daemon on a copy leaves the lab's broker session alone.

A database remembers where it lives. One that is found elsewhere is a copy, unless it is the same file or has plainly
been moved. A backup that is restored to the old place is therefore the lab's own again.
"""

import hashlib
import json
import os
import socket

import msgspec
from sqlalchemy import Connection

from fadecast.settings import is_loopback
from fadecast.workspace import Lab
from fadecast_storage import database, schema


class Location(msgspec.Struct, frozen=True):
    """Says where a database lives. It is stored as JSON, under the fact `home`."""

    machine: str  # empty for a database server that is reached by its name
    name: str
    inode: int = 0  # of an SQLite file, which outlasts a container's host name

    def __str__(self) -> str:
        return f"{self.name} on {self.machine}" if self.machine else self.name


def _location_of(lab: Lab) -> Location:
    if path := lab.db.path:
        return Location(socket.gethostname(), str(path), path.stat().st_ino)
    host = lab.db.engine.url.host
    return Location(socket.gethostname() if not host or is_loopback(host) else "", lab.db.name)


def _is_same_lab(original: Location, here: Location) -> bool:
    if original.name == here.name:
        return original.machine == here.machine or 0 != original.inode == here.inode
    if original.machine != here.machine or not (original.inode and here.inode):
        return False
    try:
        os.lstat(original.name)
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False


def original_of(lab: Lab, take_over: bool = False) -> Location | None:
    """Return where the original lives if this database is a copy. Otherwise record that the lab lives here."""
    here = _location_of(lab)
    with lab.db.read() as connection:
        noted = schema.get_fact(connection, f"home {lab.daemon}")
        has_run = bool(subscribed_topics(connection, client_id_of(lab, connection)))
    if noted:
        original = msgspec.json.decode(noted, type=Location)
    else:  # format 0001 noted no place, but a daemon leaves its lock file beside the database that it ran on
        is_elsewhere = has_run and lab.db.path and not database.lock_file(lab.db.path, "daemon").exists()
        original = Location("", "a database elsewhere") if is_elsewhere else here
    if take_over or _is_same_lab(original, here):
        original = here
    if (text := msgspec.json.encode(original).decode()) != noted:
        with lab.db.write() as connection:
            schema.set_fact(connection, f"home {lab.daemon}", text)
    return None if original == here else original


def pass_session(source: Lab, target: Lab, connection: Connection, is_move: bool) -> None:
    """Give a whole copy of a lab, open in `connection`, the source's broker session. Only a move may use it."""
    original = schema.get_fact(connection, f"home {source.daemon}")
    here = msgspec.json.encode(_location_of(target)).decode()
    schema.set_fact(connection, f"home {target.daemon}", original if original and not is_move else here)
    schema.set_fact(connection, f"client id {target.daemon}", client_id_of(source, connection))


def daemon_lock(lab: Lab) -> database.Lock:
    """Return the lock that keeps a second daemon of the same name off this database."""
    return database.Lock(lab.db, f"daemon {lab.daemon}".strip())


def client_id_of(lab: Lab, connection: Connection) -> str:
    """Return the MQTT client id. It belongs to the database, so that two labs can share a broker."""
    inherited = schema.get_fact(connection, f"client id {lab.daemon}")
    identity = f"{schema.get_fact(connection, 'database_id')} {lab.daemon}"
    return lab.settings.mqtt.client_id or inherited or f"fadecast{hashlib.sha256(identity.encode()).hexdigest()[:12]}"


def subscribed_topics(connection: Connection, client_id: str) -> list[str]:
    """Return the topics that this client last asked the broker for."""
    topics: list[str] = json.loads(schema.get_fact(connection, f"topics {client_id}") or "[]")
    return topics


def record_topics(connection: Connection, client_id: str, topics: list[str]) -> None:
    """Remember the topics that this client has asked for, so that it can later drop those no longer wanted."""
    schema.set_fact(connection, f"topics {client_id}", json.dumps(topics))
