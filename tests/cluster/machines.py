"""Machines made of namespaces, on a bridge. The caller must be root, in a network namespace of its own."""

import json
import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

NETWORK = "10.74.0"
MOST_MACHINES = 9
OTHER_NODES = f"ip saddr {NETWORK}.1-{NETWORK}.{MOST_MACHINES} iif eth0"
PATH = "/usr/local/bin:/usr/sbin:/usr/bin"


def run(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def eventually(what: str, attempt: Callable[[], T | None], seconds: float = 240) -> T:
    deadline = time.monotonic() + seconds
    while not (outcome := attempt()):
        assert time.monotonic() < deadline, f"it never happened that {what}"
        time.sleep(0.3)
    return outcome


def make_bridge() -> None:
    links = run("ip", "-oneline", "address")
    assert all(" lo " in line for line in links.splitlines()), "run this under `unshare --net`"
    for command in [
        "link set lo up",
        "link add hub type bridge",
        f"address add {NETWORK}.254/24 dev hub",
        "link set hub up",
    ]:
        run("ip", *command.split())


class Machine:
    """It has its own network, processes, /etc, /var/lib, /mnt and /usr/local/bin, and no systemd."""

    def __init__(self, number: int, directory: Path, binary: Path, disks: int) -> None:
        self.name, self.address, self.link = f"node{number}", f"{NETWORK}.{number}", f"to{number}"
        self.root = directory / self.name
        self.children: list[subprocess.Popen[bytes]] = []
        for folder in ["etc", "work", "lib", "bin", "mnt", *(f"mnt/disk{disk + 1}" for disk in range(disks))]:
            (self.root / folder).mkdir(parents=True)
        hosts = (f"{NETWORK}.{other} node{other}\n" for other in range(1, MOST_MACHINES + 1))
        (self.root / "etc/hosts").write_text("127.0.0.1 localhost\n" + "".join(hosts))
        shutil.copy(binary, self.root / "bin/tannery")
        (self.root / "bin/systemctl").symlink_to("/bin/true")
        # The first process reaps orphans, and ends the machine when this process closes its input.
        unshare = ["unshare", "--net", "--mount", "--ipc", "--pid", "--mount-proc", "--kill-child"]
        self.holder = subprocess.Popen([*unshare, "sh", "-c", "cat >/dev/null; exit"], stdin=subprocess.PIPE)
        children = Path(f"/proc/{self.holder.pid}/task/{self.holder.pid}/children")
        self.first = int(eventually("the machine is on", children.read_text))
        eventually("it has its processes", lambda: len(self.processes()) == 2)
        run("ip", "link", "add", self.link, "type", "veth", "peer", "name", "eth0", "netns", str(self.first))
        run("ip", "link", "set", self.link, "master", "hub", "up")
        self.shell(f"""
            ip link set lo up; ip address add {self.address}/24 dev eth0; ip link set eth0 up
            mount -t overlay -o lowerdir=/etc,upperdir={self.root}/etc,workdir={self.root}/work etc /etc
            mount --bind {self.root}/lib /var/lib; mount --bind {self.root}/bin /usr/local/bin
            mount --bind {self.root}/mnt /mnt; mount -t tmpfs shm /dev/shm""")
        self.heal()
        self.own = set(self.processes())

    def inside(self, script: str) -> list[str]:
        enter = ["nsenter", f"--target={self.first}", "--net", "--mount", "--ipc", "--pid"]
        return [*enter, "env", "-i", f"PATH={PATH}", "sh", "-ec", script]

    def shell(self, script: str) -> str:
        return run(*self.inside(script))

    def spawn(self, script: str, log: str) -> None:
        with (self.root / f"{log}.log").open("a") as output:
            self.children.append(subprocess.Popen(self.inside(script), stdout=output, stderr=output))

    def start(self, units: str = "tannery*") -> None:
        """Runs the installed units much as systemd would."""
        for unit in (self.root / "etc/systemd/system").glob(f"{units}.service"):
            keys = dict(re.findall(r"^(\w+)=(.*)$", unit.read_text(), re.MULTILINE))
            user = f"setpriv --reuid {keys['User']} --regid {keys['Group']} --clear-groups"
            loop = f"while :; do {user} {keys['ExecStart']} || :; sleep {keys['RestartSec']}; done"
            self.spawn(f"cd {keys['WorkingDirectory']}; umask {keys['UMask']}; {loop}", unit.stem)

    def processes(self, words: str = "") -> list[int]:
        """Those whose command begins with these words."""
        found = []
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if os.readlink(process / "ns/pid") == os.readlink(f"/proc/{self.first}/ns/pid") and (
                    (process / "cmdline").read_text().replace("\0", " ").startswith(words)
                ):
                    found.append(int(process.name))
        return found

    def signal(self, number: signal.Signals, words: str = "") -> bool:
        """Says whether there was a process to get it."""
        victims = set(self.processes(words)) - self.own
        for process in victims:
            with suppress(ProcessLookupError):
                os.kill(process, number)
        return bool(victims)

    def thaw(self) -> None:
        self.signal(signal.SIGCONT)
        # `nsenter` stops along with its child.
        for child in self.children:
            child.send_signal(signal.SIGCONT)

    def kill(self) -> None:
        eventually("all is killed", lambda: not self.signal(signal.SIGKILL))
        while self.children:
            child = self.children.pop()
            child.kill()
            child.wait()

    def drop(self, condition: str) -> None:
        """Drops the incoming packets that meet a condition of nftables."""
        self.shell(f"nft 'add rule ip own in {condition} drop'")

    def heal(self) -> None:
        chain = "add table ip own; add chain ip own in { type filter hook input priority 0; }"
        self.shell(f"nft 'flush ruleset; {chain}; add rule ip own in {OTHER_NODES} counter'")

    def bytes_from_nodes(self) -> int:
        rule = json.loads(self.shell("nft --json list chain ip own in"))["nftables"][2]["rule"]
        return int(rule["expr"][-1]["counter"]["bytes"])

    def close(self) -> None:
        self.kill()
        run("ip", "link", "delete", self.link)
        self.holder.kill()
        self.holder.wait()
