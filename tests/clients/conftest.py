import os
import random
from collections.abc import Iterator
from pathlib import Path

import pytest

from serving import serve
from store import ACCESS_KEY, BUCKET, SECRET_KEY, Store
from tls import certify

AWKWARD_NAMES = [
    "with space/and+plus.txt",
    "percent%20%2F%",
    "a&b=<c>?#\"'",
    "ünïcödé/日本語/🙂",
    "back\\slash;~!$*()[]{}",
    " leading and trailing ",
    ".hidden/..dots../-dash",
    "long/" + "x" * 250,
]


@pytest.fixture
def scheme() -> str:
    """A test asks for TLS by giving this parameter the value "https"."""
    return "http"


@pytest.fixture
def store(binary: Path, tmp_path: Path, scheme: str) -> Iterator[Store]:
    """A server that seals, and has one bucket."""
    certificate, tls = None, {}
    if scheme == "https":
        certificate, key = certify(tmp_path)
        tls = {"TANNERY_TLS_CERTIFICATE": str(certificate), "TANNERY_TLS_KEY": str(key)}
    with serve(
        binary,
        tmp_path,
        TANNERY_KEY_FILE="key",
        TANNERY_S3_LISTEN="127.0.0.1:0",
        TANNERY_S3_ACCESS_KEY=ACCESS_KEY,
        TANNERY_S3_SECRET_KEY=SECRET_KEY,
        **tls,
    ) as server:
        store = Store(server, tmp_path, certificate)
        store.boto3().create_bucket(Bucket=BUCKET)
        yield store


@pytest.fixture
def tree(tmp_path: Path) -> Path:
    """Files with awkward names, an empty one, and one that clients send in parts."""
    root, draw = tmp_path / "tree", random.Random(1)
    sizes = {name: draw.randrange(1, 50_000) for name in AWKWARD_NAMES} | {"empty": 0, "large": 20_000_003}
    for name, size in sizes.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(draw.randbytes(size))
        # S3 has whole seconds, so a file from this one would seem newer than its object.
        os.utime(root / name, (1e9, 1e9))
    return root
