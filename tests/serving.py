"""A pytest plugin that gives the tests in Python a real server."""

import json
import os
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest


@dataclass(frozen=True)
class Server:
    url: str
    admin_token: str
    data: Path
    s3_url: str | None

    @property
    def as_admin(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.admin_token}"}


def await_url(name: str, child: subprocess.Popen[bytes], log: Path, pattern: str, seconds: int) -> str:
    """Waits until a process has said in its log where it listens."""
    deadline = time.monotonic() + seconds
    while not (found := re.search(pattern, log.read_text())):
        assert child.poll() is None, f"{name} ended: {log.read_text()}"
        assert time.monotonic() < deadline, f"{name} did not start: {log.read_text()}"
        time.sleep(0.02)
    return found[1]


@contextmanager
def serve(binary: Path, directory: Path, **variables: str) -> Iterator[Server]:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("TANNERY_")}
    data, log = directory / "data", directory / "server.log"
    if "TANNERY_KEY_FILE" in variables:
        variables["TANNERY_KEY_FILE"] = str(directory / variables["TANNERY_KEY_FILE"])
        subprocess.run(
            [str(binary), "keygen", variables["TANNERY_KEY_FILE"]], check=True, capture_output=True
        )
    command = [str(binary), "serve", "--data-dir", str(data), "--listen", "127.0.0.1:0"]
    # A file, because a pipe that nobody drains would stall the server.
    with (
        log.open("w") as errors,
        subprocess.Popen(command, stderr=errors, env=environment | variables) as child,
    ):
        try:
            url = await_url("the server", child, log, r"listening on (https?://[\d.:]+)\s", seconds=30)
            s3 = re.search(r"serving S3 on (\S+)", log.read_text())
            yield Server(url, (data / "admin-token").read_text().strip(), data, s3[1] if s3 else None)
        finally:
            child.terminate()


@contextmanager
def provide(directory: Path, *people: dict[str, object]) -> Iterator[str]:
    """Runs an OpenID Connect provider that knows people with these claims, and gives its URL."""
    log = directory / "provider.log"
    command = ["oidc-provider-mock", "--port", "0", "--require-nonce", "true"]
    command += [f"--user-claims={json.dumps(claims)}" for claims in people]
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output) as child:
        try:
            yield await_url("the provider", child, log, r"running on (http://[\d.:]+)\s", seconds=60)
        finally:
            child.terminate()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--binary", type=Path, required=True, help="the tannery binary to test")


@pytest.fixture(scope="session")
def binary(request: pytest.FixtureRequest) -> Path:
    return Path(request.config.getoption("--binary")).resolve()
