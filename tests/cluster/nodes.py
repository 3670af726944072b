"""A cluster as `tannery init` sets it up, on such machines."""

import json
import shutil
import signal
import tomllib
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any

from machines import Machine, eventually, run

HOME = "/var/lib/tannery"
SERVER = "/usr/local/bin/tannery serve"


class Cluster:
    def __init__(self, directory: Path, binary: Path) -> None:
        self.directory, self.binary = directory, binary
        self.folders = directory / "folders"
        self.machines: list[Machine] = []
        self.settings: dict[str, Any] = {}

    def add_machine(self, disks: int) -> Machine:
        self.machines.append(Machine(len(self.machines) + 1, self.directory, self.binary, disks))
        return self.machines[-1]

    def set_up(self, nodes: int, disks: int) -> None:
        run(self.binary, "init", f"node{{1..{nodes}}}:/mnt/disk{{1..{disks}}}", "--dir", self.folders)
        for _ in range(nodes):
            self.install(self.add_machine(disks), self.folders)
        for machine in reversed(self.machines):
            machine.start()
        self.await_health()

    def install(self, machine: Machine, folders: Path) -> None:
        machine.shell(f"{folders}/{machine.name}/install")
        self.settings = tomllib.loads((folders / machine.name / "tannery.toml").read_text())

    def swap(self, dead: Machine, disks: int) -> Machine:
        """Puts an empty machine in another's place."""
        place = self.machines.index(dead)
        dead.close()
        shutil.rmtree(dead.root)
        self.machines[place] = Machine(place + 1, self.directory, self.binary, disks)
        return self.machines[place]

    def call(self, machine: Machine, method: str, path: str, body: bytes | None = None) -> tuple[int, bytes]:
        """The status is 0 if the request was not sent, and -1 if it got no whole answer."""
        connection, status = HTTPConnection(machine.address, 8080, timeout=60), 0
        try:
            connection.connect()
            status = -1
            connection.request(
                method, path, body, {"Authorization": f"Bearer {self.settings['admin_token']}"}
            )
            answer = connection.getresponse()
            return answer.status, answer.read()
        except (OSError, HTTPException) as error:
            return status, str(error).encode()
        finally:
            connection.close()

    def status(self, machine: Machine) -> dict[str, Any]:
        code, body = self.call(machine, "GET", "/v1/status")
        return dict(json.loads(body)) if code == 200 else {}

    def command(self, machine: Machine, arguments: str) -> str:
        return machine.shell(f". {HOME}/env; tannery {arguments}")

    def primary(self) -> Machine:
        members = eventually("there is a status", lambda: self.status(self.machines[0]))["catalog_members"]
        host = next(member["host"] for member in members if member["role"] == "primary")
        return next(machine for machine in self.machines if host.startswith(f"{machine.name}:"))

    def is_whole(self, machine: Machine) -> bool:
        """Whether it can lose any machine."""
        status = self.status(machine)
        return bool(
            status.get("ready")
            and status["devices_online"] == status["devices"]
            and status["zone_losses_tolerated"]
            and status["healing_blobs"] == 0
            and all(node["up"] and not node["unreached_by"] for node in status["nodes"])
            and all(member["role"] != "down" for member in status["catalog_members"])
        )

    def await_health(self) -> None:
        try:
            eventually("the cluster is whole", lambda: all(map(self.is_whole, self.machines)))
        except AssertionError as error:
            error.add_note(str([self.status(machine).get("warnings") for machine in self.machines]))
            raise

    def restart_server(self, machine: Machine) -> None:
        before = machine.processes(SERVER)
        machine.signal(signal.SIGTERM, SERVER)
        eventually("it runs again", lambda: machine.processes(SERVER) not in ([], before))
        eventually("it is ready", lambda: self.status(machine).get("ready"))

    def close(self) -> None:
        for machine in self.machines:
            machine.close()
            for data in ["lib", "mnt", "bin"]:
                shutil.rmtree(machine.root / data)
