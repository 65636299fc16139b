"""A real Slurm cluster on a LAN: the controller on host 0, and a node on each of the others."""

import os
import shutil
import socket
import subprocess
from pathlib import Path

from tests.support.processes import until

_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def is_installed():
    return all(map(shutil.which, ("slurmctld", "slurmd", "munged", "srun")))


def start_slurm(lan, folder: Path) -> dict[str, str]:
    """Gives the environment for its commands. Node N has the folder nodeN as its /mnt."""
    hosts, munge = range(1, len(lan.losses) + 1), folder / "munge"
    settings = f"""
        ClusterName=test
        SlurmctldHost={socket.gethostname().partition(".")[0]}({lan.address(0)})
        SlurmUser=root
        AuthInfo=socket={munge}
        ProctrackType=proctrack/pgid
        TaskPlugin=task/none
        MpiDefault=none
        SlurmdParameters=config_overrides
        StateSaveLocation={folder}/state
        SlurmctldPidFile={folder}/ctld.pid
        SlurmdPidFile={folder}/%n.pid
        SlurmdSpoolDir={folder}/spool-%n
        SlurmctldLogFile={folder}/ctld.log
        SlurmdLogFile={folder}/%n.log
        MessageTimeout=100
        PartitionName=all Nodes=ALL Default=YES
    """
    nodes = "".join(f"NodeName=node{host} NodeAddr={lan.address(host)} CPUs=1\n" for host in hosts)
    (folder / "slurm.conf").write_text(nodes + "\n".join(map(str.strip, settings.splitlines())))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
    files = (f"--{name}-file={munge}.{name}" for name in ("key", "pid", "seed", "log"))
    lan.start(0, ["munged", "--foreground", "--force", f"--socket={munge}", *files], **_QUIET)
    until(munge.exists)
    lan.start(0, ["slurmctld", "-D"], env=environment, **_QUIET)
    for host in hosts:
        (folder / f"node{host}").mkdir(exist_ok=True)
        mounting = ["sh", "-c", 'mount --bind "$0" /mnt && exec "$@"', str(folder / f"node{host}")]
        lan.start(host, [*mounting, "slurmd", "-D", "-N", f"node{host}"], env=environment, **_QUIET)

    def idle_nodes():
        sinfo = lan.start(
            0, ["sinfo", "--noheader", "--Node", "--format=%t"], env=environment, stdout=subprocess.PIPE
        )
        return sinfo.communicate(timeout=60)[0].split().count(b"idle")

    until(lambda: idle_nodes() == len(hosts), lambda: (folder / "ctld.log").read_text())
    return environment
