"""Clients on all nodes that write, read and delete a few names, and note what they see."""

import hashlib
import itertools
import math
import random
import threading
import time
from collections import Counter, defaultdict
from dataclasses import dataclass

from history import Operation, is_linearizable
from machines import Machine, eventually
from nodes import Cluster

CLIENTS_OF_A_NODE = 3
NAMES = 6
REST_SECONDS = 0.5
SIZES = [100, 4000, 4000, 4000, 60_000, 300_000]


def content(value: str) -> bytes:
    """It begins with the value, which decides all of it."""
    digest = hashlib.shake_128(value.encode())
    return f"{value} ".encode() + digest.digest(SIZES[digest.digest(1)[0] % len(SIZES)])


@dataclass(frozen=True)
class Success:
    machine: str
    is_read: bool
    start: float
    end: float


class Traffic:
    def __init__(self, cluster: Cluster, seed: int) -> None:
        self.cluster = cluster
        # Each round has its own names, and leaves them behind for the last check.
        self.round = 0
        self.histories: dict[str, list[Operation]] = defaultdict(list)
        self.successes: list[Success] = []
        self.statuses: Counter[int] = Counter()
        self.wrongs: list[str] = []
        self.stopping = threading.Event()
        clients = itertools.product(range(len(cluster.machines)), range(CLIENTS_OF_A_NODE))
        self.threads = [
            threading.Thread(target=self.work, args=(place, f"{seed}-{place}-{number}"), daemon=True)
            for place, number in clients
        ]
        for thread in self.threads:
            thread.start()

    def work(self, place: int, client: str) -> None:
        dice = random.Random(client)
        for turn in itertools.count():
            if self.stopping.wait(dice.uniform(0, 2 * REST_SECONDS)) or place >= len(self.cluster.machines):
                return
            method = dice.choices(["GET", "PUT", "DELETE"], [10, 9, 1])[0]
            name = f"{self.round}-{dice.randrange(NAMES)}"
            self.request(self.cluster.machines[place], method, name, f"{client}-{turn}", dice.random() < 0.7)

    def request(self, machine: Machine, method: str, name: str, value: str = "", packs: bool = False) -> bool:
        is_read, written = method == "GET", value if method == "PUT" else None
        path = f"/v1/messages/{name}" + ("?pack=true" if written and packs else "")
        start = time.monotonic()
        status, body = self.cluster.call(machine, method, path, content(written) if written else None)
        end, is_done = time.monotonic(), 200 <= status < 300 or status == 404
        self.statuses[status] += 1
        found = body.split(b" ")[0].decode(errors="replace") if status == 200 and is_read else None
        if (found is not None and body != content(found)) or not (is_done or status in (-1, 0, 503)):
            self.wrongs.append(f"{method} {name} on {machine.name} got {status}: {body[:300]!r}")
        if method == "DELETE" and status == 404:
            self.histories[name].append(Operation(True, None, start, end))
        elif is_done or (status != 0 and not is_read):
            self.histories[name].append(
                Operation(is_read, found or written, start, end if is_done else math.inf)
            )
        if is_done and (is_read or written):
            self.successes.append(Success(machine.name, is_read, start, end))
        return is_done

    def await_service(self, machines: list[Machine], since: float) -> None:
        """Until each has served a read and a write that began after a time."""
        wanted = {(machine.name, is_read) for machine in machines for is_read in (False, True)}
        eventually(
            "they read and write",
            lambda: wanted <= {(it.machine, it.is_read) for it in self.successes[-500:] if it.start > since},
        )

    def longest_pause(self, machines: list[Machine], start: float, end: float) -> float:
        """The longest time in which one of them served nothing, or none of them a read, or none a write."""
        names = [machine.name for machine in machines]
        served = [it for it in self.successes if it.machine in names and start < it.end < end]
        kinds = [[it.end for it in served if it.is_read == is_read] for is_read in (False, True)]
        kinds += [[it.end for it in served if it.machine == name] for name in names]
        return max(b - a for times in kinds for a, b in itertools.pairwise([start, *sorted(times), end]))

    def stop(self) -> None:
        self.stopping.set()
        for thread in self.threads:
            thread.join()

    def check(self, machines: list[Machine]) -> None:
        """Reads every name once more on each machine, and judges all that was seen."""
        self.stop()
        for name, machine in itertools.product(list(self.histories), machines):
            assert any(self.request(machine, "GET", name) for _ in range(3)), f"{name} cannot be read"
        print(
            f"{len(self.histories)} names; answers by status: {dict(self.statuses)}", *self.wrongs, sep="\n"
        )
        assert not self.wrongs
        for name, history in self.histories.items():
            assert is_linearizable(history), f"{name}: {sorted(history, key=lambda it: it.start)}"
