"""Finds and checks the network addresses of a cluster's head and of this machine."""

import contextlib
import socket
from pathlib import Path
from urllib.parse import urlsplit

import psutil

from thalweg.errors import InputError

DEFAULT_PORT = 6379
ROUTES = Path("/proc/net/route")
_VIRTUAL = ("docker", "br-", "virbr", "veth")


def head_address(written: str) -> str:
    """Normalises the address to HOST:PORT."""
    scheme, _, rest = written.strip().rpartition("://")
    try:
        parts = urlsplit(f"//{rest}")
        host, port = parts.hostname or "", parts.port
    except ValueError:
        host, port = "", None
    if not host:
        raise InputError(f"{written!r} is no address of a cluster. Give the head's HOST:PORT.")
    host = f"[{host}]" if ":" in host else host
    if scheme:
        service = "Ray Client" if scheme == "ray" else "a dashboard or job server"
        raise InputError(
            f"{written} is the address of {service}, and a search must run on one of the cluster's own nodes. "
            f"Start it there (by ssh, kubectl exec or ray job submit) with cluster.address={host}:{DEFAULT_PORT}."
        )
    return f"{host}:{DEFAULT_PORT if port is None else port}"


def reach(address: str) -> str:
    """Checks that something listens at HOST:PORT, and returns the local IP address of the connection."""
    host, _, port = address.rpartition(":")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), timeout=5) as connection:
            return str(connection.getsockname()[0])
    except (OSError, ValueError) as error:
        raise InputError(f"No cluster answers at {address} ({error}). Give the head's HOST:PORT.") from None


def _interfaces() -> dict[str, str]:
    """The first IPv4 address of each interface that is up."""
    up = {name for name, stats in psutil.net_if_stats().items() if stats.isup}
    return {
        name: address.address
        for name, addresses in psutil.net_if_addrs().items()
        for address in reversed(addresses)
        if name in up and address.family == socket.AF_INET
    }


def _default_interface() -> str | None:
    with contextlib.suppress(OSError):
        routes = [line.split() for line in ROUTES.read_text().splitlines()[1:]]
        defaults = [(int(metric), name) for name, _, _, _, _, _, metric, mask, *_ in routes if int(mask, 16) == 0]
        return min(defaults)[1] if defaults else None
    return None


def _source_towards(host: str) -> str | None:
    """The local IP address that routes to `host`. Connecting a datagram socket sends nothing."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host, DEFAULT_PORT))
        return str(probe.getsockname()[0])
    return None


def own_address(peer: str | None = None) -> str:
    """This machine's IP address.

    Prefers the route to `peer`, then the default route (as Ray does), then the first non-virtual interface.
    """
    interfaces = _interfaces()
    candidates = [
        _source_towards(peer) if peer else None,
        interfaces.get(_default_interface() or ""),
        *(address for name, address in interfaces.items() if not name.startswith(_VIRTUAL)),
    ]
    return next((address for address in candidates if address and not address.startswith("127.")), "127.0.0.1")


def named_address(written: str) -> str:
    """Resolves an interface name, such as ib0, to its address. An IP address or host name is returned unchanged."""
    interfaces = _interfaces()
    if written in interfaces:
        return interfaces[written]
    try:
        socket.getaddrinfo(written, None)
    except OSError, UnicodeError:
        known = ", ".join(f"{name} ({address})" for name, address in interfaces.items())
        raise InputError(f"--ip {written} is no address and no interface. This machine has {known}.") from None
    return written
