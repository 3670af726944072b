"""Clients that know of one server on loopback, and of nothing else."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import boto3
from botocore.config import Config

from serving import Server

ACCESS_KEY = "an-access-key-for-tests"
SECRET_KEY = "a-secret-key-for-tests"
BUCKET = "backups"


@dataclass(frozen=True)
class Store:
    server: Server
    home: Path
    certificate: Path | None

    @property
    def url(self) -> str:
        assert self.server.s3_url
        return self.server.s3_url

    def boto3(self, url: str | None = None, certificate: Path | None = None) -> Any:
        certificate = certificate or self.certificate
        return boto3.client(
            "s3",
            endpoint_url=url or self.url,
            aws_access_key_id=ACCESS_KEY,
            aws_secret_access_key=SECRET_KEY,
            region_name="us-east-1",
            verify=str(certificate) if certificate else None,
            # A retry would hide an error.
            config=Config(signature_version="s3v4", proxies={}, retries={"total_max_attempts": 1}),
        )

    def run(self, *command: str | Path) -> str:
        """Runs a client, set up as docs/s3.md says, and gives what it printed."""
        environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(self.home),
            "LC_ALL": "C.UTF-8",
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": self.url,
            "AWS_EC2_METADATA_DISABLED": "true",
            "RCLONE_CONFIG_TANNERY_TYPE": "s3",
            "RCLONE_CONFIG_TANNERY_PROVIDER": "Other",
            "RCLONE_CONFIG_TANNERY_ENDPOINT": self.url,
            "RCLONE_CONFIG_TANNERY_ACCESS_KEY_ID": ACCESS_KEY,
            "RCLONE_CONFIG_TANNERY_SECRET_ACCESS_KEY": SECRET_KEY,
            "RESTIC_REPOSITORY": f"s3:{self.url}/{BUCKET}/restic",
            "RESTIC_PASSWORD": "a password for tests",
            "MC_HOST_tannery": self.url.replace("://", f"://{ACCESS_KEY}:{SECRET_KEY}@"),
            "S3_ENDPOINT_URL": self.url,
        }
        if self.certificate:
            environment["SSL_CERT_FILE"] = str(self.certificate)
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr


def contents(root: Path) -> dict[Path, bytes]:
    return {path.relative_to(root): path.read_bytes() for path in root.rglob("*") if path.is_file()}
