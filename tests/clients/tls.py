"""A certificate for a server on loopback."""

import subprocess
from pathlib import Path


def certify(directory: Path) -> tuple[Path, Path]:
    """Gives a self-signed certificate and its key."""
    key, certificate = directory / "tls.key", directory / "tls.crt"
    names = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *names]
    subprocess.run([*make, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    return certificate, key
