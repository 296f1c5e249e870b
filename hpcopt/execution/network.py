"""Which address to listen on: the one that the other side can reach, and no more."""

import contextlib
import ipaddress
import socket

import psutil

from hpcopt.errors import InputError, RunError
from hpcopt.execution import slurm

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
    """Where SLURM's nodes can reach this machine."""
    if interface:
        return interface_address(interface, "cluster.interface")
    selection = [f"--partition={partition}"] if partition else []
    try:
        listed = slurm.call(["sinfo", "--noheader", "--Node", "--format=%o", *selection]).split()
    except slurm.SlurmError as error:
        raise RunError(f"cluster.kind needs SLURM, but {error}") from None
    nodes = list(dict.fromkeys(listed))
    elsewhere = False
    for node in nodes[:_NODES_TRIED]:
        try:
            own = address_towards(node)
            if own not in (LOOPBACK, socket.gethostbyname(node)):
                return own
        except OSError:
            elsewhere = True
    if elsewhere:  # nodes that have no address until they are started, as in a cloud
        with contextlib.suppress(OSError):
            return socket.gethostbyname(socket.gethostname())
    return LOOPBACK
