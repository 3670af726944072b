"""The nginx block of docs/deployment.md, as it stands there."""

import io
import os
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

from store import BUCKET, Store
from tls import certify

pytestmark = pytest.mark.skipif(not shutil.which("nginx"), reason="nginx is not installed")

MANUAL = Path(__file__).parents[2] / "docs" / "deployment.md"


@pytest.fixture
def client(store: Store, tmp_path: Path) -> Iterator[Any]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    block, (certificate, key) = MANUAL.read_text().split("```nginx")[1].split("```")[0], certify(tmp_path)
    for written, here in {
        "listen 443": f"listen 127.0.0.1:{port}",
        "http://127.0.0.1:9000": store.url,
        "/etc/tannery/fullchain.pem": str(certificate),
        "/etc/tannery/privkey.pem": str(key),
    }.items():
        assert written in block
        block = block.replace(written, here)
    user = "user root;" if os.geteuid() == 0 else ""
    paths = "".join(f"{kind}_temp_path tmp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    # The block must hold even where the rest of the file turns on a cache.
    shared = f"access_log off; {paths} proxy_cache_path cache keys_zone=all:1m; proxy_cache all;"
    settings = f"{user} daemon off; pid nginx.pid; events {{}} http {{ {shared} {block} }}"
    (tmp_path / "nginx.conf").write_text(settings)
    with subprocess.Popen(["nginx", "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]) as nginx:
        try:
            while not (tmp_path / "nginx.pid").exists():
                assert nginx.poll() is None
                time.sleep(0.02)
            yield store.boto3(f"https://127.0.0.1:{port}", certificate)
        finally:
            nginx.terminate()


def test_signed_requests_pass_unchanged(client: Any) -> None:
    metadata = {"a.b": "dot", "a_b": "underscore"}
    for key in ("a//b", "a/../b", "a+b c%2F", "é" * 512):
        client.put_object(Bucket=BUCKET, Key=key, Body=key.encode(), Metadata=metadata)
        assert client.head_object(Bucket=BUCKET, Key=key)["Metadata"] == metadata
        assert client.get_object(Bucket=BUCKET, Key=key)["Body"].read() == key.encode()


def test_large_bodies_pass(client: Any) -> None:
    large, fetched = os.urandom(17_000_000), io.BytesIO()
    client.upload_fileobj(io.BytesIO(large), BUCKET, "k")
    client.download_fileobj(BUCKET, "k", fetched)
    assert fetched.getvalue() == large
