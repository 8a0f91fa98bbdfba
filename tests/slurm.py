"""A Slurm cluster of one node, on loopback."""

import os
import shutil
import subprocess
from contextlib import ExitStack, contextmanager

from tests.helpers import background, free_port, need, wait_until

_CONFIGURATION = """ClusterName=tests
SlurmctldHost=localhost
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=2
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4
PartitionName=short Nodes=localhost Default=YES State=UP
"""


def queued(env):
    return subprocess.check_output(["squeue", "--noheader"], env=env, text=True).splitlines()


@contextmanager
def cluster(folder):
    """Yields the environment in which Slurm's commands find it."""
    need(shutil.which("slurmctld") and os.geteuid() == 0, "Slurm, and the right to run its daemons")
    (folder / "state").mkdir(parents=True)
    (key := folder / "munge.key").write_bytes(os.urandom(128))
    key.chmod(0o600)
    ports = free_port(), free_port()
    (folder / "slurm.conf").write_text(_CONFIGURATION.format(folder=folder, ports=ports))
    env = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
    files = (f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed"))
    munge = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files]
    # A daemon binds to the address of its host's name, so it gets a name of its own.
    renamed = ["unshare", "--uts", "sh", "-c", 'hostname localhost && exec "$@"', "sh"]
    with ExitStack() as stack:
        stack.enter_context(background(munge))
        wait_until((folder / "munge.socket").exists)
        for daemon in ("slurmctld", "slurmd"):
            process = stack.enter_context(background([*renamed, daemon, "-D"], env))
            sockets = wait_until(
                lambda own=process: [s for s in own.net_connections() if s.status == "LISTEN"]
            )
            assert {own.laddr.ip for own in sockets} == {"127.0.0.1"}
        state = ["sinfo", "--noheader", "--format=%t"]
        wait_until(lambda: subprocess.run(state, env=env, capture_output=True).stdout == b"idle\n")
        yield env
