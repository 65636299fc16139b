"""`ncb push` over a real sshd on each host."""

import signal

import psutil
import pytest

from tests.support import slurm
from tests.support.processes import NCB, holds_copy, random_file, until
from tests.support.sshd import start_sshds


def processes_of(lan):
    """What a push has started on any host of this LAN, and their command lines."""
    everything = (each for host in range(len(lan.losses) + 1) for each in lan.processes(host))
    found = []
    for pid in everything:
        try:
            line = " ".join(psutil.Process(pid).cmdline())
        except psutil.Error:
            continue
        found += [line] * ("--pushed" in line)
    return found


def test_every_host_is_accounted_for(network, tmp_path, file):
    lan, home, *_ = network(0.1, 0, 0, 0)
    ssh = start_sshds(lan, tmp_path, refusing=[3], bare=[4])
    lan.add_rule('oifname "p2" ip daddr 224.0.0.0/4 drop')
    odd = "a b;$(touch pwned)'\"*"
    push = home.start(
        *NCB, "push", "--json", f"--ssh={ssh}", "--on-complete=false", file, f"node[1-5]:/mnt/{odd}"
    )
    assert push.exit_status() == 1
    peers = {peer["name"]: peer for peer in push.wait_for("summary")["receivers"]}
    for name, unicast in ("node1", False), ("node2", True):
        assert holds_copy(tmp_path / name / odd, file) and "exited with status 1" in peers[name]["reason"]
        assert peers[name]["status"] == "verified" and peers[name]["unicast"] >= unicast
    for name, cause in (
        ("node3", "Permission denied"),
        ("node4", "not on its PATH"),
        ("node5", "No route to host"),
    ):
        assert peers[name]["status"] == "absent" and cause in peers[name]["reason"]
        assert any(name in line and cause in line for line in push.log.splitlines())
    until(lambda: not processes_of(lan))


def test_a_push_replaces_files_and_a_folder_that_cannot_be_written_is_named(network, tmp_path, file):
    lan, home, *_ = network(0, 0)
    ssh = start_sshds(lan, tmp_path)
    random_file(tmp_path / "node1" / "in" / file.name, 100)
    push = home.start(*NCB, "push", f"--ssh={ssh}", file, "root@node1,node2:~/in")
    assert push.exit_status() == 0 and "node[1-2]  verified" in push.log
    assert all(holds_copy(tmp_path / name / "in", file) for name in ("node1", "node2"))
    push = home.start(*NCB, "push", f"--ssh={ssh}", file, f"node1:/mnt/in/{file.name}")
    assert (
        push.exit_status() == 1 and "it is not a folder" in push.log and "no host could take part" in push.log
    )


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_running(network, tmp_path, how):
    lan, home, *_ = network(0, 0, 0)
    ssh, file = start_sshds(lan, tmp_path), random_file(tmp_path / "big", 20_000_000)
    lan.add_rule('oifname "p3" meta l4proto tcp drop')  # so that its login hangs
    push = home.start(*NCB, "push", "--json", f"--ssh={ssh}", "--rate=1M", file, "node[1-3]:/mnt")
    push.wait_for("receiver", count=2, status="joined")
    lines, group = processes_of(lan), push.wait_for("listening")["group"]
    assert len(lines) >= 7 and not any(group in line or "/mnt" in line for line in lines)
    assert group not in push.log
    assert push.exit_status(after=how) == (130 if how == signal.SIGINT else -how)
    until(lambda: not processes_of(lan), lambda: processes_of(lan))


@pytest.mark.skipif(not slurm.is_installed(), reason="needs slurm-wlm and munge")
def test_in_a_slurm_job(network, tmp_path, file):
    lan, home, *_ = network(0, 0, 0)
    environment = slurm.start_slurm(lan, tmp_path)
    (tmp_path / "node3" / "in").touch()
    job = "salloc", "--quiet", "--nodes=3"
    push = home.start(*job, *NCB, "push", "--json", file, ":/mnt/in", env=environment)
    assert push.exit_status() == 1 and "it is not a folder" in push.log
    assert push.outcomes() == {"node1": "verified", "node2": "verified", "node3": "absent"}
    assert all(holds_copy(tmp_path / name / "in", file) for name in ("node1", "node2"))

    big = random_file(tmp_path / "big", 20_000_000)
    killed = ["sh", "-c", '"$@"; sleep 100', "sh", *NCB, "push", "--json", "--rate=1M", big, ":/mnt"]
    push = home.start(*job, *killed, env=environment)
    push.wait_for("started")
    [shell] = psutil.Process(push.process.pid).children()
    shell.children()[0].kill()
    until(lambda: not processes_of(lan), lambda: processes_of(lan))
    shell.children()[0].kill()
    push.exit_status()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["/etc/hostname", "node1"], "HOSTS:DIR"),
        (["/etc/hostname", ":/mnt"], "not a Slurm job"),
        (["/etc/hostname", "--", "-oProxyCommand=x:/mnt"], "not a host name"),
        (["/etc/hostname", "node1:/mnt", "--ssh=no-such-ssh"], "does not start with a program"),
        (["/no/such/file", "node1:/mnt"], "/no/such/file"),
    ],
)
def test_wrong_calls(network, arguments, complaint):
    push = network()[1].start(*NCB, "push", *arguments)
    assert push.exit_status() == 2 and complaint in push.log and push.log.count("\n") == 1
