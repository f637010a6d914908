"""CURVE keys. Each party has a folder: its own secret, the servers that it trusts, the clients that it admits.

own.key_secret    source.key    receiver.key    clients/NAME.key
"""

import logging
import os
import re
import shutil
import sys
from pathlib import Path
from typing import Any, Literal

import zmq

from rx_pipeline.errors import BadInput

log = logging.getLogger(__name__)
Server = Literal["source", "receiver"]


def create_keys(root: Path, clients: list[str]) -> None:
    """Makes the folders of a source, a receiver and its clients. Keys that exist are kept."""
    from zmq.auth import create_certificates

    for name in clients:
        if not re.fullmatch(r"\w[\w.-]{0,63}", name) or name.lower() in ("source", "receiver"):
            raise BadInput(f"{name!r} cannot name a client; use letters, digits and -, and not source or receiver")
    if sys.platform == "win32":
        log.warning("on Windows the keys take the access rights of %s; see that others cannot read it", root)
    callers_mask = os.umask(0o077)
    try:
        root.mkdir(parents=True, exist_ok=True)
        for party in "source", "receiver", *clients:
            (root / party).mkdir(exist_ok=True)
            if not (root / party / "own.key_secret").exists():
                create_certificates(root / party, "own")
        for server, admitted in ("source", ["receiver"]), ("receiver", clients):
            (root / server / "clients").mkdir(exist_ok=True)
            for client in admitted:
                shutil.copyfile(root / client / "own.key", root / server / "clients" / f"{client}.key")
            for client in {"receiver", *clients} - {server}:
                shutil.copyfile(root / server / "own.key", root / client / f"{server}.key")
    finally:
        os.umask(callers_mask)


def secure_server(socket: zmq.Socket[bytes], folder: Path) -> Any:
    """Admits the folder's clients alone. Returns the authenticator, to be stopped with the socket."""
    from zmq.auth.thread import ThreadAuthenticator

    _identify(socket, folder)
    if not (folder / "clients").is_dir():
        raise BadInput(f"{folder}: no clients folder; give the source's or the receiver's keys")
    for client in (folder / "clients").glob("*.key"):
        _read_key(client)  # the authenticator would skip all clients over one bad file
    authenticator = ThreadAuthenticator(socket.context)
    authenticator.start()
    authenticator.configure_curve("*", folder / "clients")
    socket.curve_server = True
    return authenticator


def secure_client(socket: zmq.Socket[bytes], folder: Path, server: Server) -> None:
    _identify(socket, folder)
    socket.curve_serverkey = _read_key(folder / f"{server}.key")[0]


def _identify(socket: zmq.Socket[bytes], folder: Path) -> None:
    public, secret = _read_key(path := folder / "own.key_secret")
    if secret is None:
        raise BadInput(f"{path}: holds no secret key")
    if sys.platform != "win32" and path.stat().st_mode & 0o007:
        log.warning("%s is open to other users; run chmod 600 on it", path)
    socket.curve_publickey, socket.curve_secretkey = public, secret


def _read_key(path: Path) -> tuple[bytes, bytes | None]:
    from zmq.auth import load_certificate

    try:
        keys = load_certificate(path)
    except (OSError, ValueError, IndexError):
        raise BadInput(f"{path}: not a readable key; make keys with `rx-pipeline keys`") from None
    if any(key is not None and not re.fullmatch(rb"[!#-&(-+\--:<-\[\]^a-{}]{40}", key) for key in keys):
        raise BadInput(f"{path}: the key is damaged; make keys with `rx-pipeline keys`")
    return keys
