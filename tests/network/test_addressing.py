"""Groups, hops, interfaces and MTUs."""

import re

import pytest

from ncbroadcast.keys.shared import create_key_file
from tests.support.processes import holds_copy, random_file, until

DEFAULT_GROUP = "239.255.78.67"


def interfaces(programs):
    return [program.events("listening")[0]["interface"] for program in programs]


def add_dead_end(lan, host, name):
    """An interface that is up, and leads nowhere."""
    steps = f"link add {name} type veth peer name vethend", f"addr add 10.88.0.{host + 1}/24 dev {name}"
    lan.configure(host, *steps, "link set vethend up", f"link set {name} up")


def test_with_no_address_given_the_programs_find_each_other(network, tmp_path, file):
    _, source, first, second = network(0.2, 0.05, uplink_loss=0.2)
    for name, host in (("same-host", source), ("first", first), ("second", second)):
        host.receive(name)
    sender = source.send("--receivers=3", file)
    assert sender.exit_status() == 0
    assert "on eth0 (10.77.0.1)" in sender.log
    assert all(holds_copy(tmp_path / name, file) for name in ("same-host", "first", "second"))


@pytest.mark.parametrize(("group", "prefix"), [("ff15::4e43", "fd77::"), ("ff02::4e43", "fe80::")])
def test_ipv6(network, deliver, group, prefix):
    lan, source, target = network(0.1)
    for host in (0, 1):
        lan.configure(host, "addr flush dev eth0", f"addr add {prefix}{host + 1}/64 dev eth0 nodad")
    lan.add_rule("ip6 nexthdr ipv6-frag counter")
    sender, _ = deliver(source, target, [f"--group={group}"])
    assert sender.events()[-1]["receivers"][0]["address"] == f"{prefix}2"
    assert lan.counted() == [(0, 0)]


@pytest.mark.parametrize("group", ["ff15::4e43", "ff35::8000:4e43"], ids=["unicast", "source-specific"])
def test_ipv6_with_a_named_sender(network, deliver, group):
    lan, source, target = network(0.1)
    for host in (0, 1):
        lan.configure(host, f"addr add fd77::{host + 1}/64 dev eth0 nodad")
    lan.add_rule("ip6 daddr ff15::4e43 drop")
    lan.add_rule("ip6 daddr fd77::2 ip6 length > 1000 counter")
    deliver(source, target, [f"--group={group}"], receiving=["--sender=fd77::1"])
    ((_, by_unicast),) = lan.counted()
    assert (by_unicast > 400_000) == (group == "ff15::4e43")


def test_ipv6_on_an_interface_that_has_only_just_come_up(network, deliver):
    _, source, target = network(0)
    deliver(source, target, ["--group=ff15::4e43"])


@pytest.mark.parametrize(("options", "hops"), [([], 1), (["--ttl=7"], 7)])
def test_ttl(network, deliver, options, hops):
    lan, source, target = network(0)
    lan.add_rule(f"ip daddr {DEFAULT_GROUP} meta l4proto udp ip ttl {hops} counter")
    lan.add_rule(f"ip daddr {DEFAULT_GROUP} meta l4proto udp ip ttl != {hops} counter")
    deliver(source, target, sending=options)
    (_, right), (_, wrong) = lan.counted()
    assert right > 400_000 and wrong == 0


def test_source_specific_multicast(network, tmp_path, file):
    lan, source, target, stranger = network(0.1, 0)
    group = "--group=232.7.7.7"
    other = stranger.send(group, random_file(tmp_path / "unwanted", 10))
    receiver = target.receive("out", group, f"--sender={lan.address(0)}")
    other.wait_for("listening")
    sender = source.send(group, "--receivers=1", file)
    assert sender.exit_status() == 0
    assert holds_copy(tmp_path / "out", file)
    assert "0xe8070707 0x0a4d0001" in lan.on_host(1, "cat", "/proc/net/mcfilter")
    assert not sender.events()[-1]["receivers"][0]["unicast"]
    assert "other-sender" not in receiver.wait_for("received")["dropped"]  # the kernel kept it out
    assert not other.events("receiver")


@pytest.mark.parametrize("sealed", [False, True], ids=["plain", "sealed"])
@pytest.mark.parametrize("mtu", [1280, 9000])
def test_packets_fill_the_mtu_and_never_pass_it(network, deliver, tmp_path, mtu, sealed):
    create_key_file(tmp_path / "key")
    lan, source, target = network(0.2, mtu=mtu)
    lan.add_rule("ip frag-off & 0x3fff != 0 counter")
    sender, _ = deliver(source, target, ["--key-file", tmp_path / "key"] * sealed)
    summary = sender.events()[-1]
    assert 0.8 * mtu < summary["bytes"] / (summary["systematic_packets"] - 1) < mtu
    assert lan.counted() == [(0, 0)]


@pytest.mark.parametrize("where", ["the receiver", "the switch"])
def test_a_smaller_mtu_on_the_way_needs_no_rerun(network, deliver, where):
    lan, source, target = network(0, mtu=9000)
    if where == "the receiver":
        lan.configure(1, "link set eth0 mtu 1500")
    else:
        lan.add_rule("ip length > 1500 drop")
    deliver(source, target)


def test_an_mtu_under_any_packet_size_is_diagnosed_and_the_cure_works(network, deliver, file):
    lan, source, target = network(0)
    lan.configure(1, "link set eth0 mtu 1000")
    receiver, sender = target.receive("out", "--once"), source.send("--receivers=1", file)
    assert (sender.exit_status(), receiver.exit_status()) == (1, 1)
    assert sender.outcomes() == {"out": "mtu"}
    deliver(source, target, sending=re.search(r"(--packet-size) (\d+)", sender.log).groups())


def test_of_two_interfaces_the_routed_one_is_used_and_the_other_named(network, deliver):
    lan, source, target = network(0)
    for host in (0, 1):
        add_dead_end(lan, host, "eno1")
    programs = deliver(source, target)
    assert interfaces(programs) == ["eth0", "eth0"]
    assert "for eno1, give --interface" in programs[0].log


def test_a_named_interface_wins_over_the_routes(network, deliver):
    lan, source, target = network(0)
    for host in (0, 1):
        add_dead_end(lan, host, "eno1")
        lan.configure(host, "route replace 224.0.0.0/4 dev eno1")
    programs = deliver(source, target, sending=["--interface=eth0"], receiving=["--interface=10.77.0.2"])
    assert not any(program.events("notice", kind="interface") for program in programs)


def test_with_no_route_a_real_interface_wins_over_a_container_bridge(network, deliver):
    lan, source, target = network(0)
    for host in (0, 1):
        lan.configure(host, "route del 224.0.0.0/4", "link set eth0 down", "link set eth0 name wan0")
        add_dead_end(lan, host, "docker0")
        lan.configure(host, "link set wan0 up")
        until(lambda host=host: "state UP" in lan.on_host(host, "ip", "link", "show", "wan0"))
    assert interfaces(deliver(source, target)) == ["wan0", "wan0"]


def test_a_host_with_no_network_uses_loopback_and_says_so(network, deliver, file):
    lan, alone = network()
    lan.configure(0, "link set eth0 down")
    programs = deliver(alone, alone)
    assert interfaces(programs) == ["lo", "lo"]
    assert all("reaches only this host" in program.log for program in programs)

    refused = alone.send("--interface=eth0", file)
    assert refused.exit_status() == 2
    assert "is down" in refused.log


def test_a_daemon_outlives_its_interface_and_its_address(network, file):
    lan, source, target = network(0)
    target.receive("out").wait_for("listening")
    lan.configure(
        1, "addr flush dev eth0", "link set eth0 down", "link set eth0 name port0", "link set port0 up"
    )
    lan.configure(1, "link add eth0 type bridge mcast_snooping 0", "link set port0 master eth0")
    lan.configure(1, "addr add 10.77.0.99/24 dev eth0", "link set eth0 up")
    sender = source.send("--receivers=1", file)
    assert sender.exit_status() == 0
    assert sender.events("receiver", address="10.77.0.99", status="verified")


def test_a_receiver_that_multicast_misses_is_served_by_unicast(network, tmp_path, file):
    lan, source, near, far = network(0.1, 0.1)
    lan.add_rule('oifname "p2" ip daddr 224.0.0.0/4 drop')
    near.receive("near", f"--sender={lan.address(0)}")
    far.receive("far", f"--sender={lan.address(0)}")
    sender = source.send("--receivers=2", file)
    assert sender.exit_status() == 0
    assert {peer["name"]: peer["unicast"] for peer in sender.events()[-1]["receivers"]} == {
        "near": False,
        "far": True,
    }
    assert "far (10.77.0.3) joined, by unicast" in sender.log
    assert holds_copy(tmp_path / "near", file) and holds_copy(tmp_path / "far", file)
