"""A TLS proxy on loopback, as a deployment would have in front of the S3 port."""

import asyncio
import ssl
import subprocess
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit


async def relay(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
    with closing(sink), suppress(OSError):
        while data := await source.read(1 << 16):
            sink.write(data)
            await sink.drain()


@contextmanager
def terminate_tls(url: str, directory: Path) -> Iterator[tuple[str, Path]]:
    """Gives the proxy's URL and its certificate."""
    key, certificate = directory / "tls.key", directory / "tls.crt"
    names = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *names]
    subprocess.run([*make, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)

    async def connect(requests: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        answers, server = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
        await asyncio.gather(relay(requests, server), relay(answers, client))

    with asyncio.Runner() as runner:
        proxy, done = runner.run(asyncio.start_server(connect, "127.0.0.1", 0, ssl=context)), asyncio.Event()
        thread = threading.Thread(target=runner.run, args=[done.wait()])
        thread.start()
        try:
            yield f"https://127.0.0.1:{proxy.sockets[0].getsockname()[1]}", certificate
        finally:
            runner.get_loop().call_soon_threadsafe(done.set)
            thread.join()
            proxy.close()
