"""The procedures of docs/cluster.md. They take some minutes, and so run only on request."""

import os
import re
import shutil
import signal
import time

import pytest

from machines import Machine, eventually
from nodes import HOME, SERVER, Cluster
from traffic import Traffic, content

pytestmark = pytest.mark.skipif(
    "TANNERY_CLUSTER_PROCEDURES" not in os.environ, reason="TANNERY_CLUSTER_PROCEDURES is not set"
)

REBUILD = f"runuser -u tannery -- tannery rebuild-catalog --config {HOME}/tannery.toml"


def next_round(traffic: Traffic, machines: list[Machine]) -> None:
    traffic.round += 1
    traffic.await_service(machines, time.monotonic() + 2)


def test_nodes_are_replaced_added_and_retired_while_clients_go_on(cluster: Cluster) -> None:
    cluster.set_up(3, 2)
    traffic = Traffic(cluster, 1)
    try:
        next_round(traffic, cluster.machines)
        fresh = cluster.swap(cluster.primary(), 2)
        first, second = (machine for machine in cluster.machines if machine is not fresh)
        next_round(traffic, [first, second])
        cluster.install(fresh, cluster.folders)
        fresh.start()
        eventually("it is up", lambda: cluster.status(fresh).get("ready"))
        next_round(traffic, cluster.machines)
        for number, device in enumerate(cluster.settings["devices"]):
            if f"//{fresh.name}:" in device:
                cluster.command(first, f"devices replace {number}")
        cluster.await_health()

        grown = cluster.directory / "grown"
        first.shell(f"tannery init node4:/mnt/disk{{1..2}} --extend {HOME}/tannery.toml --dir {grown}")
        added = cluster.add_machine(2)
        cluster.install(added, grown)
        added.start()
        for machine in cluster.machines[:3]:
            cluster.install(machine, grown)
            cluster.restart_server(machine)
        cluster.command(first, "devices add")
        cluster.await_health()
        cluster.command(first, "migrate")
        next_round(traffic, cluster.machines[:3])
        assert any((added.root / "mnt").rglob("*.shard"))

        cluster.command(second, "devices drain 6 7")
        cluster.machines.pop().close()
        for machine in cluster.machines:
            machine.shell(f"sed -i '/node4:7400/d' {HOME}/tannery.toml")
            cluster.restart_server(machine)
        cluster.await_health()
        assert cluster.status(first)["warnings"] == []

        # The replacement must count in etcd, and hold its share of the data.
        victim = second if cluster.primary() is second else first
        victim.kill()
        left = [machine for machine in cluster.machines if machine is not victim]
        next_round(traffic, left)
        traffic.check(left)
    finally:
        traffic.stop()


@pytest.mark.parametrize(("nodes", "disks"), [(3, 2), (4, 4)])
def test_losing_the_catalog_and_a_node_loses_nothing(cluster: Cluster, nodes: int, disks: int) -> None:
    cluster.set_up(nodes, disks)
    traffic, (gone, *left) = Traffic(cluster, 2), cluster.machines
    try:
        next_round(traffic, cluster.machines)
        gone.kill()
        next_round(traffic, left)
    finally:
        traffic.stop()
    # A deletion of the last two seconds may come undone, but no write may be lost.
    time.sleep(3)
    assert traffic.request(left[0], "PUT", "last", "last")
    for machine in left:
        machine.kill()
        machine.shell(f"rm -rf {HOME}/postgres {HOME}/etcd")
        machine.shell(f"cd {HOME}; [ ! -e etcd.env ] || sed -Ei 's|{gone.name}=[^,]*,||' etcd.env")
        machine.start("tannery-*" if machine is left[0] else "tannery*")
    log = left[1].root / "tannery.log"
    eventually("the others wait", lambda: "run `tannery rebuild-catalog`" in log.read_text())
    left[0].shell(REBUILD)
    left[0].start("tannery")
    eventually("they are ready", lambda: all(cluster.status(machine).get("ready") for machine in left))
    traffic.check(left)


def test_one_machine_grows_into_a_cluster(cluster: Cluster) -> None:
    old = cluster.add_machine(2)
    old.shell(f"tannery init /mnt/disk1 /mnt/disk2 --dir {HOME} --listen 0.0.0.0:8080")
    cluster.settings["admin_token"] = (old.root / "lib/tannery/admin-token").read_text().strip()
    old.spawn(f"exec {SERVER} --config {HOME}/tannery.toml", "alone")
    eventually("it is ready", lambda: cluster.status(old).get("ready"))
    names = [f"old-{number}" for number in range(12)]
    for number, name in enumerate(names):
        assert (
            cluster.call(
                old, "PUT", f"/v1/messages/{name}?pack={str(number % 2 == 0).lower()}", content(name)
            )[0]
            == 201
        )
    cluster.command(old, "users add kim")

    extend = f"--extend {HOME}/tannery.toml --host node1 --dir {cluster.folders}"
    advice = old.shell(f"tannery init node{{2..3}}:/mnt/disk{{1..2}} {extend}")
    assert REBUILD in advice
    old.signal(signal.SIGTERM, SERVER)
    eventually("it has stopped", lambda: not old.processes(SERVER))
    for machine in [old, cluster.add_machine(2), cluster.add_machine(2)]:
        cluster.install(machine, cluster.folders)
        machine.start("tannery-*" if machine is old else "tannery*")
    log = cluster.machines[1].root / "tannery.log"
    eventually("the others wait", lambda: "the catalog is new" in log.read_text())
    old.shell(REBUILD)
    old.start("tannery")
    eventually("it answers", lambda: cluster.status(old))
    cluster.command(old, "devices add")
    cluster.command(old, "migrate")
    cluster.await_health()

    old.kill()
    shutil.rmtree(old.root / "mnt/disk1")
    other = cluster.machines[1]
    eventually(
        "it is ready",
        lambda: cluster.status(other).get("ready") and cluster.status(other)["devices_online"] == 4,
    )
    for name in names:
        assert cluster.call(other, "GET", f"/v1/messages/{name}") == (200, content(name))
    assert re.search(r"\bkim\b", cluster.command(other, "users"))
