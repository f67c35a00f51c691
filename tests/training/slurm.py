"""A private Slurm of one node on loopback, with four files that it takes for GPUs."""

import contextlib
import getpass
import os
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from tests.training.processes import free_port

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")
_CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={home}/munge
StateSaveLocation={home}
SlurmdSpoolDir={home}
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
GresTypes=gpu
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 Gres=gpu:4
PartitionName=all Nodes=localhost Default=YES
"""


@contextlib.contextmanager
def private_slurm():
    """Yields the environment that its commands need."""
    # Not under pytest's folders: a socket's path must be short.
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as daemons:
        home, host = Path(scratch), socket.gethostname().split(".")[0]
        ports, user = (free_port(), free_port()), getpass.getuser()
        config = _CONFIG.format(home=home, host=host, ports=ports, user=user)
        (home / "slurm.conf").write_text(config)
        (home / "gres.conf").write_text(f"Name=gpu File={home}/gpu[0-3]\n")
        for index in range(4):
            (home / f"gpu{index}").symlink_to(os.devnull)
        (home / "key").touch(0o600)
        (home / "key").write_bytes(os.urandom(128))
        environment = {"SLURM_CONF": str(home / "slurm.conf")}
        options = {"env": os.environ | environment, "cwd": home}
        log = daemons.enter_context((home / "log").open("w"))

        def start(*words):
            daemon = subprocess.Popen(words, stdout=log, stderr=log, **options)
            daemons.enter_context(daemon)
            daemons.callback(daemon.terminate)

        def wait_until(ready):
            deadline = time.monotonic() + 60
            while not ready():
                assert time.monotonic() < deadline, (home / "log").read_text()
                time.sleep(0.2)

        def ask(*words):
            return subprocess.run(words, capture_output=True, text=True, **options).stdout.strip()

        files = [f"--{name}-file={home}/{name}" for name in ("key", "pid", "seed")]
        start("munged", "--foreground", f"--socket={home}/munge", "--force", *files)
        wait_until((home / "munge").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "localhost")
        wait_until(lambda: ask("sinfo", "--noheader", "--format=%t") == "idle")
        try:
            yield environment
        finally:
            ask("scancel", "--user", user)
            wait_until(lambda: not ask("squeue", "--noheader"))
