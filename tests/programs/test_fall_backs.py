"""Transfers without the C modules, and without the socket options that only Linux has."""

import errno
import socket
import sys

import pytest

from ncbroadcast.net import endpoint
from ncbroadcast.platform import socket_options
from tests.support.processes import holds_copy

SO_NO_CHECK = 11  # on such a socket, Linux refuses to segment
PORTABLE = {
    socket.SOL_SOCKET: (socket.SO_RCVBUF, socket.SO_SNDBUF, socket.SO_REUSEADDR),
    socket.IPPROTO_IP: (
        socket.IP_MULTICAST_IF,
        socket.IP_MULTICAST_TTL,
        socket.IP_ADD_MEMBERSHIP,
        socket.IP_DROP_MEMBERSHIP,
    ),
}
WITHOUT_C = """
import importlib.abc, importlib.machinery, os, runpy, sys

class NoExtensions(importlib.abc.MetaPathFinder):
    def find_spec(self, name, path, target=None):
        spec = name.startswith("ncbroadcast.") and importlib.machinery.PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, importlib.machinery.ExtensionFileLoader):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, NoExtensions())
os.environ.pop("NCB_KERNEL", None)
runpy.run_module(sys.argv.pop(1), run_name="__main__")
"""


@pytest.mark.parametrize("sealed", [False, True], ids=["plain", "sealed"])
def test_programs_without_c_work_with_those_that_have_it(host, tmp_path, file, key, sealed):
    python, options = (sys.executable, "-c", WITHOUT_C), ["--key-file", key] * sealed
    slow = host.receive("slow", "--once", "--erasure=0.2", *options, program=(*python, "ncb_recv"))
    host.receive("fast", "--once", "--erasure=0.2", *options)
    sender = host.send("--receivers=2", "--block-packets=64", *options, file, program=(*python, "ncb_send"))
    for program in (sender, slow):
        assert program.exit_status() == 0
        assert program.events("listening", kernel="numpy")
        assert program.log.count("slower") == 1
    assert holds_copy(tmp_path / "slow", file) and holds_copy(tmp_path / "fast", file)


@pytest.fixture
def calls(monkeypatch):
    """Makes sockets refuse Linux's own options, and lists the attempts to use them."""
    attempts = []

    class PlainSocket(socket.socket):
        def bind(self, address):
            super().setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 1)
            super().bind(address)

        def setsockopt(self, level, option, value):
            if option not in PORTABLE.get(level, ()):
                attempts.append(option)
                raise OSError(errno.ENOPROTOOPT, "Protocol not available")
            super().setsockopt(level, option, value)

    monkeypatch.setattr(socket, "socket", PlainSocket)
    return attempts


async def test_a_kernel_that_refuses_every_optional_feature(loopback, calls, tmp_path, file):
    loopback.receive("out", erasure=0.2)
    summary = await loopback.deliver(file)
    assert summary.ok and summary.coded_packets < summary.systematic_packets
    assert holds_copy(tmp_path / "out", file)
    assert calls


async def test_another_system_is_asked_for_nothing_of_linux(loopback, calls, monkeypatch, tmp_path, file):
    monkeypatch.setattr(socket_options, "LINUX", False)
    monkeypatch.setattr(endpoint, "_mmsg", None)
    loopback.receive("out", erasure=0.2)
    assert (await loopback.deliver(file)).ok
    assert holds_copy(tmp_path / "out", file)
    assert not calls


async def test_a_small_receive_buffer(loopback, tmp_path, file):
    loopback.receive("out", receive_buffer=1 << 15)
    assert (await loopback.deliver(file)).ok
    assert holds_copy(tmp_path / "out", file)
