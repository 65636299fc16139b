"""Both sides follow the network as it changes, and nothing that was not asked for becomes a way in."""

from subprocess import PIPE

import pytest

from tests.support.processes import holds_copy

GROUP_IN_PROC = "434EFFEF"  # 239.255.78.67


def joined(lan, host):
    """The interfaces on which the default group is joined."""
    names, name = set(), None
    for line in lan.on_host(host, "cat", "/proc/net/igmp").splitlines():
        name = line.split()[1].rstrip(":") if line[0].isdigit() else name
        names |= {name} if GROUP_IN_PROC in line else set()
    return names


def add_bridge(lan, host, name, address):
    steps = f"link add {name} type bridge", f"link add veth{name} type veth peer name vethend{name}"
    lan.configure(host, *steps, f"link set veth{name} master {name} up", f"link set vethend{name} up")
    lan.configure(host, f"addr add {address} dev {name}", f"link set {name} up")


@pytest.mark.parametrize("options", [[], ["--interface=eth0"]], ids=["chosen", "named"])
def test_a_daemon_that_starts_before_dhcp(network, tmp_path, file, options):
    lan, source, target = network(0)
    lan.configure(1, "addr flush dev eth0")
    add_bridge(lan, 1, "docker0", "172.17.0.1/16")
    receiver = target.receive("out", *options)
    receiver.wait_for("notice", kind="interface")
    lan.configure(1, "addr add 10.77.0.2/24 dev eth0")
    assert source.send("--receivers=1", file).exit_status() == 0
    assert holds_copy(tmp_path / "out", file) and joined(lan, 1) == {"eth0"}
    assert "now on eth0 (10.77.0.2)" in receiver.log


def test_a_sender_that_starts_before_dhcp(network, tmp_path, file):
    lan, source, target = network(0)
    lan.configure(0, "addr flush dev eth0")
    target.receive("out")
    sender = source.send("--receivers=1", file)
    sender.wait_for("listening", interface="lo")
    lan.configure(0, "addr add 10.77.0.1/24 dev eth0")
    assert sender.exit_status() == 0 and holds_copy(tmp_path / "out", file)


@pytest.mark.parametrize("host", [0, 1], ids=["the sender's", "the receiver's"])
def test_an_address_changes_during_a_transfer(network, tmp_path, file, host):
    lan, source, target = network(0.05)
    receiver = target.receive("out", "--once")
    sender, content = source.send("--receivers=1", "-", stdin=PIPE, bufsize=0), file.read_bytes()
    with sender.process.stdin as stream:
        stream.write(content[:1000])
        receiver.wait_for_data()
        lan.configure(host, "addr flush dev eth0", "addr add 10.77.0.99/24 dev eth0")
        stream.write(content[1000:])
    assert (sender.exit_status(), receiver.exit_status()) == (0, 0)
    assert (tmp_path / "out" / "stdin").read_bytes() == content


@pytest.mark.parametrize(
    ("group", "first", "second"),
    [("239.255.78.67", "10.77.0.{}/24", "10.77.0.100"), ("ff15::4e43", "fd77::{}/64 nodad", "fd77::100")],
    ids=["alias", "IPv6"],
)
def test_a_sender_is_named_by_its_second_address_and_heard_by_multicast(
    network, deliver, group, first, second
):
    lan, source, target = network(0)
    for host in (0, 1):
        lan.configure(host, f"addr replace {first.format(host + 1)} dev eth0")
    # A deprecated address is never chosen as a source, as the stable one is not beside a privacy address.
    lan.configure(0, f"addr add {second} dev eth0 preferred_lft 0 {'nodad' * (':' in second)}")
    sender, _ = deliver(source, target, [f"--group={group}"], ["--rate=4M"], [f"--sender={second}"])
    assert not sender.events("listening", address=second)
    assert not sender.events()[-1]["receivers"][0]["unicast"]


def test_a_receiver_hears_a_sender_on_the_card_that_is_not_routed(network, deliver):
    lan, source, target = network(0)
    steps = "link add eno1 type veth peer name vethend", "addr add 10.88.0.2/24 dev eno1"
    lan.configure(1, *steps, "link set vethend up", "link set eno1 up", "route replace 224.0.0.0/4 dev eno1")
    _, receiver = deliver(source, target)
    assert receiver.events("listening", interface="eno1")


def test_bridges_and_tunnels_do_not_become_ways_in(network, file):
    lan, source, target = network(0)
    receiver = target.receive("out")
    receiver.wait_for("listening")
    add_bridge(lan, 1, "docker0", "172.17.0.1/16")
    add_bridge(lan, 1, "guests", "10.99.0.1/24")
    add_bridge(lan, 1, "tap0", "10.98.0.1/24")
    lan.configure(
        1, "route replace 224.0.0.0/4 dev tap0", "addr flush dev eth0", "addr add 10.77.0.9/24 dev eth0"
    )
    receiver.wait_for("notice", kind="moved")
    assert joined(lan, 1) == {"eth0"}

    add_bridge(lan, 0, "docker0", "172.17.0.1/16")
    add_bridge(lan, 0, "wan", "8.8.8.1/24")
    assert source.send("--receivers=2", file).wait_for("receiver", status="joined")
    bound = lan.on_host(0, "ss", "-Huan")
    assert "10.77.0.1:7867" in bound and "172.17" not in bound and "8.8.8" not in bound
