"""Which address to listen on: the one that the other side can reach, and no more."""

import contextlib
import ipaddress
import socket

import psutil

from hpcopt.errors import InputError
from hpcopt.execution import batch

LOOPBACK = "127.0.0.1"
_NODES_TRIED = 8


def interface_address(interface: str, key: str) -> str:
    addresses = {
        name: address.address
        for name, found in psutil.net_if_addrs().items()
        for address in reversed(found)
        if address.family == socket.AF_INET
    }
    if interface not in addresses:
        raise InputError(
            f'{key}: {socket.gethostname()} has no network interface "{interface}".'
            f" It has {', '.join(addresses)}."
        )
    return addresses[interface]


def address_towards(host: str) -> str:
    """This machine's address on the route to `host`; loopback if that is this machine."""
    target = socket.gethostbyname(host)
    if ipaddress.ip_address(target).is_loopback:
        return LOOPBACK
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((target, 9))  # looks the route up, and sends nothing
        return probe.getsockname()[0]


def scheduler_address(interface: str | None, partition: str | None) -> str:
    """Where the cluster's nodes can reach this machine."""
    if interface:
        return interface_address(interface, "cluster.interface")
    try:
        nodes = batch.node_addresses(partition)
        elsewhere = False
    except batch.BatchError:  # if it lasts, whoever starts the workers will say so
        nodes, elsewhere = [], True
    for node in list(dict.fromkeys(nodes))[:_NODES_TRIED]:
        try:
            own = address_towards(node)
            if own not in (LOOPBACK, socket.gethostbyname(node)):
                return own
        except OSError:  # it has no address until it is started, as in a cloud
            elsewhere = True
    if elsewhere:
        with contextlib.suppress(OSError):
            return socket.gethostbyname(socket.gethostname())
    return LOOPBACK
