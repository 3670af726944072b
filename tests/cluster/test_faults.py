"""Clients on all nodes while machines fail. TANNERY_CLUSTER_SECONDS makes it a long run on four nodes."""

import os
import random
import shutil
import signal
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from history import Operation, is_linearizable
from machines import OTHER_NODES, Machine, eventually
from nodes import HOME, Cluster
from traffic import Traffic

# A fault lasts until the machines that it yields have read and written after this long.
LEAST_SECONDS = 7

Fault = Callable[[Cluster, Machine], AbstractContextManager[list[Machine]]]


def others(cluster: Cluster, *victims: Machine) -> list[Machine]:
    return [machine for machine in cluster.machines if machine not in victims]


@contextmanager
def kill(cluster: Cluster, victim: Machine) -> Iterator[list[Machine]]:
    victim.kill()
    yield others(cluster, victim)
    victim.start()


@contextmanager
def freeze(cluster: Cluster, victim: Machine) -> Iterator[list[Machine]]:
    for _ in range(2):
        victim.signal(signal.SIGSTOP)
    yield others(cluster, victim)
    # Patroni comes last, so that a former primary does not know it at first.
    for program in ["postgres", f"{HOME}/postgres-bin", "/usr/local/bin/tannery"]:
        victim.signal(signal.SIGCONT, program)
    time.sleep(2)
    victim.thaw()


@contextmanager
def cut_off(cluster: Cluster, victim: Machine) -> Iterator[list[Machine]]:
    """Clients still reach it."""
    victim.drop(OTHER_NODES)
    for machine in others(cluster, victim):
        machine.drop(f"ip saddr {victim.address}")
    yield others(cluster, victim)
    assert cluster.call(victim, "GET", "/readyz")[0] == 503
    for machine in cluster.machines:
        machine.heal()


@contextmanager
def deafen(cluster: Cluster, victim: Machine) -> Iterator[list[Machine]]:
    """Its own packets get through."""
    victim.drop(OTHER_NODES)
    yield others(cluster, victim)
    victim.heal()


@contextmanager
def hide_disks(cluster: Cluster, victim: Machine) -> Iterator[list[Machine]]:
    """It can call the others, and they cannot call it."""
    victim.drop("tcp dport 7400")
    yield cluster.machines
    victim.heal()


@contextmanager
def part_two(cluster: Cluster, victim: Machine) -> Iterator[list[Machine]]:
    other = others(cluster, victim, cluster.primary())[0]
    victim.drop(f"ip saddr {other.address}")
    yield others(cluster, victim, other)
    victim.heal()


@contextmanager
def lose_packets(cluster: Cluster, victim: Machine) -> Iterator[list[Machine]]:
    victim.drop(f"{OTHER_NODES} numgen random mod 100 < 5")
    yield cluster.machines
    victim.heal()


@contextmanager
def lose_disk(cluster: Cluster, victim: Machine) -> Iterator[list[Machine]]:
    disk = victim.root / "mnt/disk1"
    (disk / "tannery").rename(disk / "dead")
    yield cluster.machines
    shutil.rmtree(disk / "dead")
    victim.shell("install -d -o tannery /mnt/disk1/tannery")
    number = cluster.settings["devices"].index(f"tannery://{victim.name}:7400/mnt/disk1/tannery")
    cluster.command(others(cluster, victim)[0], f"devices replace {number}")


@contextmanager
def switch_over(cluster: Cluster, victim: Machine) -> Iterator[list[Machine]]:
    victim.shell(f"patronictl -c {HOME}/patroni.yml switchover --force")
    yield cluster.machines


@contextmanager
def restart_all(cluster: Cluster, _: Machine) -> Iterator[list[Machine]]:
    for machine in cluster.machines:
        cluster.restart_server(machine)
        cluster.await_health()
    yield cluster.machines


# Each with whether it strikes the machine that has the primary.
BRIEF: list[tuple[Fault, bool]] = [(kill, False), (freeze, True)]
ALL: list[tuple[Fault, bool]] = [
    *(
        (fault, is_primary)
        for fault in (kill, freeze, cut_off, deafen, part_two, lose_packets)
        for is_primary in (False, True)
    ),
    *((fault, False) for fault in (hide_disks, lose_disk, restart_all)),
    (switch_over, True),
]


def schedule(seconds: float | None, dice: random.Random) -> Iterator[tuple[Fault, bool]]:
    if seconds is None:
        yield from BRIEF
        return
    deadline = time.monotonic() + seconds
    while True:
        for step in dice.sample(ALL, len(ALL)):
            if time.monotonic() > deadline:
                return
            yield step


def test_every_history_is_linearizable_while_machines_fail(cluster: Cluster) -> None:
    seconds, seed = os.environ.get("TANNERY_CLUSTER_SECONDS"), random.randrange(1 << 32)
    shape = os.environ.get("TANNERY_CLUSTER_SHAPE", "4x4" if seconds else "3x2")
    cluster.set_up(*map(int, shape.split("x")))
    traffic, dice, pauses = Traffic(cluster, seed), random.Random(seed), defaultdict(list)
    try:
        for fault, is_primary in schedule(float(seconds) if seconds else None, dice):
            traffic.round += 1
            traffic.await_service(cluster.machines, time.monotonic() + 1)
            primary, start = cluster.primary(), time.monotonic()
            victim = primary if is_primary else dice.choice(others(cluster, primary))
            with fault(cluster, victim) as survivors:
                traffic.await_service(survivors, start + LEAST_SECONDS)
                pause = traffic.longest_pause(survivors, start, time.monotonic())
                eventually("they are ready", lambda: all(cluster.status(it).get("ready") for it in survivors))
            label = fault.__name__ + " (primary)" * is_primary
            pauses[label].append(round(pause, 1))
            cluster.await_health()
            print(f"{time.strftime('%X')} {label} of {victim.name}: a pause of {pause:.1f} s")
        traffic.stop()
        eventually("all is evened out", lambda: cluster.status(primary).get("makeshift_blobs") == 0)
        print(f"pauses in seconds: {dict(pauses)}")
        traffic.check(cluster.machines)
    finally:
        traffic.stop()


def test_the_checker_tells_right_from_wrong() -> None:
    def write(value: str | None, *times: float) -> Operation:
        return Operation(False, value, *times)

    def read(value: str | None, *times: float) -> Operation:
        return Operation(True, value, *times)

    for expected, history in [
        (True, [write("a", 0, 5), write("b", 1, 2), read("b", 3, 4), read("a", 6, 7)]),
        (True, [write("a", 0, 1), write("b", 2), read("a", 3, 4), read("b", 5, 6), write("c", 7)]),
        (True, [write("a", 0, 1), write(None, 2), read("a", 3, 4), read(None, 5, 6)]),
        (False, [write("a", 0, 1), write("b", 2, 3), read("a", 4, 5)]),
        (False, [write("a", 0, 1), write("b", 2), read("b", 3, 4), read("a", 5, 6)]),
        (False, [write("a", 0, 1), read(None, 2, 3), write(None, 4)]),
        (False, [write("a", 0, 1), write(None, 2), read(None, 3, 4), write("b", 5, 6), read(None, 7, 8)]),
        (False, [read("a", 0, 1), write("a", 2)]),
        (False, [read("a", 0, 1)]),
    ]:
        assert is_linearizable(history) == expected, history
