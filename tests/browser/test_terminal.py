"""What the command line does only on a terminal, which Python can provide without unsafe code."""

import contextlib
import os
import pty
import random
import subprocess
import termios
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

from serving import Server


def on_terminal(binary: Path, *arguments: str, typed: bytes = b"") -> str:
    """Everything that the command sends to the screen."""
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    os.write(screen, typed)
    shown = b""
    with subprocess.Popen(
        [binary, *arguments], stdin=terminal, stdout=terminal, stderr=terminal, env={"TERM": "xterm"}
    ) as child:
        os.close(terminal)
        # Linux reports the end of a terminal as an error.
        with contextlib.suppress(OSError):
            while piece := os.read(screen, 4096):
                shown += piece
    os.close(screen)
    assert child.returncode == 0, shown
    return shown.decode()


def put(server: Server, path: str, body: bytes) -> None:
    request = Request(f"{server.url}/v1/{path}", body, server.as_admin, method="PUT")
    build_opener(ProxyHandler({})).open(request).close()


def test_get_draws_no_bar_over_its_output(binary: Path, server: Server, tmp_path: Path) -> None:
    put(server, "messages/m", b"no line break")
    assert on_terminal(binary, "get", "m", "--url", server.url) == "no line break"
    assert "left" in on_terminal(binary, "get", "m", str(tmp_path / "m"), "--url", server.url)


def test_a_repair_shows_an_estimate(binary: Path, server: Server) -> None:
    put(server, "messages/m?vertices=16&symbol_size=8", random.Random(1).randbytes(150_000))
    for device in range(16):
        put(server, f"admin/devices/{device}", b'{"latency_ms": 300}')
    shown = on_terminal(binary, "repair", "m", "--url", server.url, "--token", server.admin_token)
    assert "%, about " in shown
    assert shown.endswith("Found nothing to repair.\r\n")


def test_init_asks_for_the_parity_only_without_flags(binary: Path, tmp_path: Path) -> None:
    disks = [str(tmp_path / name) for name in "abcdefgh"]
    for disk in disks:
        os.mkdir(disk)
    shown = on_terminal(binary, "init", *disks[:4], "--dir", str(tmp_path / "asked"), typed=b"many\n1\n")
    assert shown.count("Which parity? [2]") == 2
    assert "parity = 1\n" in (tmp_path / "asked/tannery.toml").read_text()
    assert "Which" not in on_terminal(binary, "init", *disks[4:], "--dir", str(tmp_path / "told"), "--yes")
