"""Where a server listens, and who can reach it there."""

import errno
import ipaddress
import logging
from collections.abc import Iterator
from contextlib import contextmanager

from rx_pipeline.errors import BadInput, Failure

log = logging.getLogger(__name__)
SOURCE, RESULTS, PAGE = "tcp://127.0.0.1:5555", "tcp://127.0.0.1:5556", "127.0.0.1:8080"


def is_loopback(host: str) -> bool:
    try:
        return host in ("localhost", "lo") or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def needs_lookup(endpoint: str) -> bool:
    """Whether connecting to a ZeroMQ endpoint asks a name server."""
    transport, _, address = endpoint.partition("://")
    host, _, _ = address.rpartition(":")
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return transport != "ipc"
    return False


def port_in_use(address: str) -> Failure:
    return Failure(f"{address} is in use; stop what holds it, or choose another port")


@contextmanager
def listening(address: str) -> Iterator[tuple[str, int]]:
    """Gives the host and port of `[HOST:]PORT` to a block that binds an HTTP server, and words its errors."""
    host, _, port = address.removeprefix("http://").rstrip("/").rpartition(":")
    if not (port.isdecimal() and len(port) < 6 and int(port) < 2**16):
        raise BadInput(f"{address} is no address; write it as 127.0.0.1:8080, or the port alone")
    host = host or "127.0.0.1"
    try:
        yield host, int(port)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise port_in_use(f"{host}:{port}") from None
        raise BadInput(f"cannot listen on {address}: {error.strerror}") from None
    except (UnicodeError, TypeError):  # how the socket module refuses a malformed name
        raise BadInput(f"cannot listen on {address}: {host} is no host name") from None
    if not is_loopback(host):
        log.warning("anyone who can reach %s:%s can read it", host, port)
