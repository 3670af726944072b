"""Four nodes of four disks, beside MinIO on the same machines: what a request costs all their processes.

Run it as root, with wrk and minio on the path:
    unshare --net python3 benches/cluster.py target/release/tannery
"""

import hashlib
import hmac
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import quote

sys.path.append(str(Path(__file__).parent.parent / "tests/cluster"))
from machines import Machine, eventually, make_bridge
from nodes import HOME, Cluster

SMALL, LARGE = 4 << 10, 16 << 20
SMALL_OBJECTS, LARGE_OBJECTS = 1000, 48
SMALL_CLIENTS_OF_A_NODE, LARGE_CLIENTS = 16, 8
SECONDS = 12

SCRIPT = """
local heads, turn, body = {{}}, 0, io.open("{body}", "rb"):read("*a")
for head in io.open("{heads}", "rb"):read("*a"):gmatch("(%Z+)%z") do heads[#heads + 1] = head end
function request() turn = turn % #heads + 1 return heads[turn] .. body end
function done(all) print("done", all.requests, all.errors.status + all.errors.timeout) end
"""


@dataclass
class Store:
    """S3 on some machines, through presigned URLs."""

    name: str
    machines: list[Machine]
    keys: tuple[str, str]
    directory: Path

    def url(self, machine: Machine, method: str, path: str) -> str:
        now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        scope, key = f"{now[:8]}/us-east-1/s3/aws4_request", f"AWS4{self.keys[1]}".encode()
        for part in scope.split("/"):
            key = hmac.digest(key, part.encode(), "sha256")
        query = f"X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={quote(f'{self.keys[0]}/{scope}', '')}"
        query += f"&X-Amz-Date={now}&X-Amz-Expires=3600&X-Amz-SignedHeaders=host"
        request = f"{method}\n{path}\n{query}\nhost:{machine.address}:9000\n\nhost\nUNSIGNED-PAYLOAD"
        text = f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
        return f"{path}?{query}&X-Amz-Signature={hmac.digest(key, text.encode(), 'sha256').hex()}"

    def call(self, turn: int, method: str, path: str, body: bytes | None = None) -> bytes | None:
        machine = self.machines[turn % len(self.machines)]
        connection = HTTPConnection(machine.address, 9000, timeout=300)
        with suppress(ConnectionError):
            connection.request(method, self.url(machine, method, path), body)
            answer = connection.getresponse()
            return answer.read() if answer.status == 200 else None
        return None

    def each(self, method: str, size: int, count: int, clients: int) -> int:
        body = random.Random(size).randbytes(size)

        def one(number: int) -> bool:
            answer = self.call(number, method, f"/box/{size}-{number}", body if method == "PUT" else None)
            return answer == (b"" if method == "PUT" else body)

        with ThreadPoolExecutor(clients) as pool:
            assert all(pool.map(one, range(count)))
        return count

    def flood(self, method: str) -> int:
        """Small requests for a while. Writes go to new names."""
        body, floods = self.directory / "body", []
        body.write_bytes(random.randbytes(SMALL if method == "PUT" else 0))
        for machine in self.machines:
            heads, script = (self.directory / f"{machine.name}.{ending}" for ending in ("heads", "lua"))
            names = (f"{machine.name}-{number}" for number in range(20 * SMALL_OBJECTS))
            if method == "GET":
                names = (f"{SMALL}-{number}" for number in random.sample(range(SMALL_OBJECTS), SMALL_OBJECTS))
            rest = f"HTTP/1.1\r\nHost: {machine.address}:9000\r\n"
            rest += f"Content-Length: {body.stat().st_size}\r\n\r\n\0"
            heads.write_text(
                "".join(f"{method} {self.url(machine, method, f'/box/{it}')} {rest}" for it in names)
            )
            script.write_text(SCRIPT.format(body=body, heads=heads))
            options = ["-t1", f"-c{SMALL_CLIENTS_OF_A_NODE}", f"-d{SECONDS}s", "--timeout=60s", f"-s{script}"]
            floods.append(["wrk", *options, f"http://{machine.address}:9000"])
        running = [subprocess.Popen(flood, stdout=subprocess.PIPE, text=True) for flood in floods]
        counts = [wrk.communicate()[0].split("done")[1].split() for wrk in running]
        assert all(errors == "0" for _, errors in counts), counts
        return sum(int(requests) for requests, _ in counts)

    def usage(self) -> Counter[str]:
        """The CPU milliseconds of each program with its ended children, and the bytes between nodes."""
        used: Counter[str] = Counter()
        for machine in self.machines:
            for process in machine.processes():
                with suppress(OSError):
                    name, fields = Path(f"/proc/{process}/stat").read_text().split("(", 1)[1].rsplit(")", 1)
                    used[name] += sum(map(int, fields.split()[11:15])) * 1000 // os.sysconf("SC_CLK_TCK")
            used["bytes"] += machine.bytes_from_nodes()
        return used

    def measure(self, row: str, work: Callable[[], int]) -> float:
        """Returns the CPU milliseconds of one of the things that `work` has counted."""
        before, start = self.usage(), time.monotonic()
        count = work()
        seconds, used = time.monotonic() - start, self.usage() - before
        crossed, cost = used.pop("bytes", 0) / count, used.total() / count
        shares = ", ".join(f"{name} {each / count:.2f}" for name, each in used.most_common(4))
        figures = f"{count / seconds:7.1f}/s {crossed:10.0f} B {cost:7.2f} ms"
        print(f"{self.name:8} {row:24} {figures} ({shares})", flush=True)
        return cost

    def measure_all(self, victim: Machine) -> dict[str, float]:
        def idle() -> int:
            time.sleep(SECONDS)
            return SECONDS

        eventually("there is a bucket", lambda: self.call(0, "PUT", "/box") is not None)
        self.measure("a second at rest", idle)
        self.each("PUT", SMALL, SMALL_OBJECTS, 64)
        reads = {
            "GET 16 MiB": lambda: sum(
                self.each("GET", LARGE, LARGE_OBJECTS, LARGE_CLIENTS) for _ in range(3)
            ),
            "GET 4 KiB": lambda: self.flood("GET"),
        }
        writes = {"PUT 16 MiB": lambda: self.each("PUT", LARGE, LARGE_OBJECTS, LARGE_CLIENTS)}
        rows = writes | reads | {"PUT 4 KiB": lambda: self.flood("PUT")}
        costs = {row: self.measure(row, work) for row, work in rows.items()}
        self.machines.remove(victim)
        victim.kill()
        time.sleep(SECONDS)
        degraded = {f"{row}, one down": work for row, work in reads.items()}
        return costs | {row: self.measure(row, work) for row, work in degraded.items()}


def measure_tannery(cluster: Cluster) -> dict[str, float]:
    cluster.set_up(4, 4)
    keys = cluster.settings["s3_access_key"], cluster.settings["s3_secret_key"]
    store = Store("Tannery", cluster.machines[:], keys, cluster.directory)
    # The last machine holds the parity, so that its loss would cost a read nothing.
    first, last = cluster.primary(), cluster.machines[-1]
    victim = next(machine for machine in cluster.machines if machine is not first)
    costs = store.measure_all(victim)
    sizes = (
        "SELECT sum(pg_total_relation_size(relid)) / (SELECT count(*) FROM messages) FROM pg_stat_user_tables"
    )
    psql = f"{HOME}/postgres-bin/psql --host {HOME} --port 7401 --username postgres --tuples-only tannery"
    print(f"The catalog has {float(first.shell(f'{psql} --command {sizes!r}')):.0f} B for each object.")

    def heal() -> int:
        cluster.command(first, "devices replace 15")
        return sum(shard.stat().st_size for shard in disk.rglob("*.shard")) >> 20

    disk, store.machines = last.root / "mnt/disk4/tannery", cluster.machines
    victim.start()
    eventually("all is spread", lambda: cluster.status(first).get("makeshift_blobs") == 0)
    cluster.await_health()
    disk.rename(disk.with_name("dead"))
    last.shell("install -d -o tannery /mnt/disk4/tannery")
    store.measure("healing 1 MiB of a disk", heal)
    return costs


def measure_minio(cluster: Cluster) -> dict[str, float]:
    keys = "a-key-for-the-benchmark", "a-secret-for-the-benchmark"
    settings = f"MINIO_ROOT_USER={keys[0]} MINIO_ROOT_PASSWORD={keys[1]} MINIO_BROWSER=off MINIO_UPDATE=off"
    disks = "http://node{1...4}:9000/mnt/disk{1...4}/minio"
    for machine in cluster.machines:
        machine.kill()
        # Without the last variable, it refuses directories on the system's own disk.
        server = f"HOME=/mnt {settings} MINIO_CI_CD=1 {shutil.which('minio')} server --quiet '{disks}'"
        machine.spawn(server, "minio")
    return Store("MinIO", cluster.machines[:], keys, cluster.directory).measure_all(cluster.machines[0])


def main() -> None:
    os.umask(0o022)
    make_bridge()
    with tempfile.TemporaryDirectory() as directory:
        cluster = Cluster(Path(directory), Path(sys.argv[1]).resolve())
        try:
            own, peer = measure_tannery(cluster), measure_minio(cluster)
        finally:
            cluster.close()
    for row in own:
        print(f"{row:24} {peer[row] / own[row]:5.2f} times MinIO's requests for each CPU second")


if __name__ == "__main__":
    main()
