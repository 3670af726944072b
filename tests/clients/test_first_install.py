"""From the binary to a restic backup, by the commands that `tannery init` prints."""

import os
import re
import signal
import socket
import subprocess
from pathlib import Path


def free_ports() -> list[str]:
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return [str(listener.getsockname()[1]) for listener in (first, second)]


def test_five_commands_end_in_a_backup_that_outlives_a_disk(binary: Path, tmp_path: Path) -> None:
    disks, work = [tmp_path / f"disk {number}" for number in range(4)], tmp_path / "Ann's files"
    for directory in [*disks, work]:
        directory.mkdir()
    (work / "letter").write_text("Dear future")
    api, s3 = free_ports()
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path)}
    init: list[str | Path] = [binary, "init", *disks, "--parity", "2", "--listen", api, "--s3-listen", s3]
    printed = subprocess.run(
        init, cwd=work, env=environment, check=True, capture_output=True, text=True
    ).stdout
    commands = re.findall(r"^  (\. .*|.* serve &|restic .*)$", printed, re.MULTILINE)
    assert len(commands) == 4

    script = "\n".join([*commands, "rm -r '../disk 0/tannery'", "restic dump latest letter > ../restored"])
    with subprocess.Popen(["sh", "-ec", script], cwd=work, env=environment, start_new_session=True) as shell:
        try:
            assert shell.wait(120) == 0
        finally:
            # The server is in the shell's group.
            os.killpg(shell.pid, signal.SIGKILL)
    assert (tmp_path / "restored").read_text() == "Dear future"
