import os
from collections.abc import Iterator
from pathlib import Path

import pytest

from machines import make_bridge
from nodes import Cluster


@pytest.fixture(scope="session", autouse=True)
def bridge() -> None:
    # Other accounts must be able to enter the machines' /mnt and /var/lib.
    os.umask(0o022)
    make_bridge()


@pytest.fixture
def cluster(binary: Path, tmp_path: Path) -> Iterator[Cluster]:
    """It has no machines yet. Their logs stay in pytest's temporary directory."""
    cluster = Cluster(tmp_path, binary)
    yield cluster
    cluster.close()
