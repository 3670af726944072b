import json
import os
import shutil
import subprocess
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest

from store import BUCKET, Store, contents

# Midnight Commander has the same name.
VERSION = subprocess.run(["mc", "--version"], capture_output=True).stdout if shutil.which("mc") else b""

pytestmark = pytest.mark.skipif(b"MinIO" not in VERSION, reason="MinIO's mc is not installed")


def test_a_copy_keeps_the_mode_and_the_time(store: Store, tmp_path: Path) -> None:
    original, back = tmp_path / "original", tmp_path / "back"
    original.write_text("kept")
    original.chmod(0o640)
    os.utime(original, (1e9, 1e9))
    store.run("mc", "cp", "-a", original, f"tannery/{BUCKET}/first")
    store.run("mc", "cp", "-a", f"tannery/{BUCKET}/first", f"tannery/{BUCKET}/second")
    store.run("mc", "cp", "-a", f"tannery/{BUCKET}/second", back)
    assert (back.read_text(), back.stat().st_mode & 0o777, back.stat().st_mtime) == ("kept", 0o640, 1e9)


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_mirror_goes_there_and_back(store: Store, tree: Path, tmp_path: Path) -> None:
    store.run("mc", "mirror", "-a", tree, f"tannery/{BUCKET}/tree")
    store.run("mc", "mb", "tannery/copies")
    store.run("mc", "mirror", "-a", f"tannery/{BUCKET}/tree", "tannery/copies")
    store.run("mc", "mirror", "-a", "tannery/copies", tmp_path / "back")
    assert contents(tmp_path / "back") == contents(tree)


def test_a_set_up_script_makes_a_prefix_public_and_private_again(store: Store) -> None:
    store.boto3().put_object(Bucket=BUCKET, Key="site/k", Body=b"12345")
    store.run("mc", "anonymous", "set", "download", f"tannery/{BUCKET}/site")
    assert "download" in store.run("mc", "anonymous", "get", f"tannery/{BUCKET}/site")
    assert urlopen(f"{store.url}/{BUCKET}/site/k").read() == b"12345"
    store.run("mc", "anonymous", "set", "public", f"tannery/{BUCKET}")
    store.run("mc", "anonymous", "set", "none", f"tannery/{BUCKET}")
    store.run("mc", "anonymous", "set", "none", f"tannery/{BUCKET}/site")
    with pytest.raises(HTTPError, match="403"):
        urlopen(f"{store.url}/{BUCKET}/site/k")


def test_the_admins_commands_say_what_to_use_instead(store: Store) -> None:
    with pytest.raises(AssertionError, match="tannery users"):
        store.run("mc", "admin", "user", "list", "tannery")


def test_the_server_is_ready_and_a_bucket_is_private(store: Store) -> None:
    assert json.loads(store.run("mc", "ready", "--json", "tannery"))["healthy"]
    assert "Anonymous: Disabled" in store.run("mc", "stat", f"tannery/{BUCKET}")
    etag = store.boto3().put_object(Bucket=BUCKET, Key="k", Body=b"12345")["ETag"]
    described = json.loads(store.run("mc", "stat", "--json", f"tannery/{BUCKET}/k"))
    assert (described["size"], described["etag"]) == (5, etag.strip('"'))
