"""Which address to listen on: the one that the other side can reach, and no more."""

import contextlib
import ipaddress
import os
import socket
from pathlib import Path

import psutil

from hpcopt.errors import InputError
from hpcopt.execution import batch
from hpcopt.execution.settings import ClusterSettings

LOOPBACK = "127.0.0.1"
_NODES_TRIED = 8


def _is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def _addresses() -> dict[str, str]:
    return {
        name: address.address
        for name, found in psutil.net_if_addrs().items()
        for address in reversed(found)
        if address.family == socket.AF_INET
    }


def interface_address(interface: str, key: str) -> str:
    addresses = _addresses()
    if interface not in addresses:
        raise InputError(
            f'{key}: {socket.gethostname()} has no network interface "{interface}".'
            f" It has {', '.join(addresses)}."
        )
    return addresses[interface]


def address_towards(host: str) -> str:
    """This machine's address on the route to `host`; loopback if that is this machine."""
    target = socket.gethostbyname(host)
    if _is_loopback(target):
        return LOOPBACK
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((target, 9))  # looks the route up, and sends nothing
        return probe.getsockname()[0]


def _outward_address() -> str:
    """Of this machine's name, unless that is loopback, as Debian's 127.0.1.1 is. Else of an
    interface: the default route's, or the first that is up.
    """
    with contextlib.suppress(OSError):
        if not _is_loopback(named := socket.gethostbyname(socket.gethostname())):
            return named
    default = []
    with contextlib.suppress(OSError):
        routes = [line.split() for line in Path("/proc/net/route").read_text().splitlines()]
        default = [route[0] for route in routes if route[1] == "00000000"]
    up = [name for name, state in psutil.net_if_stats().items() if state.isup]
    found = (_addresses().get(name, LOOPBACK) for name in (*default, *up))
    return next((address for address in found if not _is_loopback(address)), LOOPBACK)


def scheduler_address(settings: ClusterSettings) -> str:
    """Where the cluster's nodes can reach this machine."""
    if settings.interface:
        return interface_address(settings.interface, "cluster.interface")
    try:
        nodes = batch.node_addresses(settings.partition, batch.clusters(settings))
        elsewhere = False
    except batch.BatchError:  # if it lasts, whoever starts the workers will say so
        nodes, elsewhere = [], batch.is_installed()
    for node in list(dict.fromkeys(nodes))[:_NODES_TRIED]:
        try:
            own = address_towards(node)
            if own not in (LOOPBACK, socket.gethostbyname(node)):
                return own
        except OSError:  # it has no address until it is started, as in a cloud
            elsewhere = True
    return _outward_address() if elsewhere else LOOPBACK


def free_port(host: str, ports: str | None) -> int:
    """The first of `cluster.port` that is free. Without that key 0, which is any."""
    if ports is None:
        return 0
    first, _, last = ports.partition("-")
    for port in range(int(first), int(last or first) + 1):
        try:
            socket.create_server((host, port)).close()
        except OSError as error:
            cause = os.strerror(error.errno or 0)
        else:
            return port
    raise InputError(
        f"cluster.port: cannot listen on {host}:{ports}: {cause}."
        ' Give other ports, or a range such as "8790-8799".'
    )
