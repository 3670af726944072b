import shutil
from pathlib import Path

import pytest

from store import BUCKET, Store, contents


def test_the_aws_cli_syncs_copies_and_empties(store: Store, tree: Path, tmp_path: Path) -> None:
    store.run("aws", "s3", "sync", tree, f"s3://{BUCKET}/tree")
    assert store.run("aws", "s3", "sync", tree, f"s3://{BUCKET}/tree") == ""
    store.run("aws", "s3", "mb", "s3://copies")
    store.run("aws", "s3", "cp", "--recursive", f"s3://{BUCKET}/tree", "s3://copies")
    store.run("aws", "s3", "sync", "s3://copies", tmp_path / "back")
    assert contents(tmp_path / "back") == contents(tree)
    store.run("aws", "s3", "rb", "--force", "s3://copies")
    assert "copies" not in store.run("aws", "s3", "ls")


def test_rclone_syncs_and_checks_awkward_names(store: Store, tree: Path, tmp_path: Path) -> None:
    remote, strictly = f"tannery:{BUCKET}/tree", ["--retries=1", "--low-level-retries=1"]
    (tree / "tab\tand\nline").write_text("control characters")
    store.run("rclone", "sync", *strictly, "--s3-upload-cutoff=8M", tree, remote)
    (tree / "empty").unlink()
    (tree / "percent%20%2F%").write_text("changed")
    store.run("rclone", "sync", *strictly, tree, remote)
    for depth in ([], ["--download"]):
        assert f" {len(contents(tree))} matching files" in store.run("rclone", "check", *depth, tree, remote)
    store.run("rclone", "sync", *strictly, remote, tmp_path / "back")
    assert contents(tmp_path / "back") == contents(tree)


def test_restic_restores_after_nine_devices_are_removed(store: Store, tree: Path, tmp_path: Path) -> None:
    store.run("restic", "init")
    store.run("restic", "backup", tree)
    # No write is taken with so few devices left, so restic cannot write its lock.
    for device in (0, 2, 3, 5, 7, 8, 11, 13, 14):
        shutil.rmtree(store.server.data / "devices" / f"{device:02}")
    assert "no errors were found" in store.run("restic", "--no-lock", "--no-cache", "check", "--read-data")
    store.run("restic", "--no-lock", "--no-cache", "restore", "latest", "--target", tmp_path / "back")
    assert contents(tmp_path / "back" / tree.relative_to("/")) == contents(tree)


@pytest.mark.skipif(not shutil.which("s5cmd"), reason="s5cmd is not installed")
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_s5cmd_syncs_copies_and_empties(store: Store, tree: Path, tmp_path: Path) -> None:
    # It downloads under a longer name first, which the file system would refuse.
    shutil.rmtree(tree / "long")
    s5cmd = ["s5cmd", "--retry-count=0", "--numworkers=8"]
    store.run(*s5cmd, "sync", "--part-size=8", f"{tree}/", f"s3://{BUCKET}/tree/")
    assert store.run(*s5cmd, "sync", f"{tree}/", f"s3://{BUCKET}/tree/") == ""
    store.run(*s5cmd, "cp", f"s3://{BUCKET}/tree/large", f"s3://{BUCKET}/copy")
    store.run(*s5cmd, "cp", f"s3://{BUCKET}/*", f"{tmp_path}/back/")
    assert contents(tmp_path / "back" / "tree") == contents(tree)
    assert (tmp_path / "back" / "copy").read_bytes() == (tree / "large").read_bytes()
    store.run(*s5cmd, "rm", f"s3://{BUCKET}/*")
    assert store.boto3().list_objects_v2(Bucket=BUCKET)["KeyCount"] == 0
