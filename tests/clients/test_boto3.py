import io
import random
import urllib.request
from collections.abc import Iterator
from typing import Any

import pytest
from botocore.exceptions import ClientError

from store import BUCKET, Store

LARGE = random.Random(1).randbytes(17_000_001)

KEYS = ["a//b", "/lead", "a/./b", "a/../b", "..", "dir/", "a+b c%2F", "\x01\r\n\u202e", "<&>", "é" * 512]

over_both = pytest.mark.parametrize("scheme", ["http", "https"])


@pytest.fixture
def client(store: Store, scheme: str) -> Iterator[Any]:
    """Over TLS, boto3 sends its checksums in trailers."""
    client, sent = store.boto3(), set()
    client.meta.events.register("before-send", lambda request, **_: sent.update(request.headers))
    yield client
    assert ("X-Amz-Trailer" in sent) == (scheme == "https")


@over_both
def test_every_legal_key_is_kept_as_it_is(client: Any) -> None:
    for key in KEYS:
        client.put_object(Bucket=BUCKET, Key=key, Body=key.encode())
    for operation in ("list_objects", "list_objects_v2"):
        pages = client.get_paginator(operation).paginate(Bucket=BUCKET, PaginationConfig={"PageSize": 3})
        assert list(pages.search("Contents[].Key")) == sorted(KEYS, key=str.encode)
    for key in KEYS:
        assert client.get_object(Bucket=BUCKET, Key=key)["Body"].read() == key.encode()


@over_both
@pytest.mark.parametrize("size", [0, 1000, len(LARGE)])
def test_a_transfer_keeps_bytes_checksum_and_metadata(client: Any, size: int) -> None:
    described = {"ContentType": "text/plain", "ContentEncoding": "br", "Metadata": {"note": "<a> & 'b'"}}
    client.upload_fileobj(io.BytesIO(LARGE[:size]), BUCKET, "k", ExtraArgs=dict(described))
    head = client.head_object(Bucket=BUCKET, Key="k", ChecksumMode="ENABLED")
    assert {field: head[field] for field in described} == described
    assert head["ChecksumCRC32"]
    assert head["ETag"].endswith('-3"') == (size == len(LARGE))
    fetched = io.BytesIO()
    client.download_fileobj(BUCKET, "k", fetched)
    assert fetched.getvalue() == LARGE[:size]


def test_an_answer_before_the_body_does_not_spoil_the_next(store: Store) -> None:
    client = store.boto3()
    client.put_object(Bucket=BUCKET, Key="empty", Body=b"")
    assert client.put_object(Bucket=BUCKET, Key="k", Body=b"after an empty one")["ETag"]
    with pytest.raises(ClientError, match="NoSuchBucket"):
        client.put_object(Bucket="absent", Key="k", Body=b"refused")
    assert client.put_object(Bucket=BUCKET, Key="k", Body=b"after a refusal")["ETag"]


def test_a_presigned_url_does_only_what_it_was_made_for(store: Store) -> None:
    client, opener = store.boto3(), urllib.request.build_opener(urllib.request.ProxyHandler({}))
    put, get = (
        client.generate_presigned_url(operation, {"Bucket": BUCKET, "Key": "k"})
        for operation in ("put_object", "get_object")
    )
    opener.open(urllib.request.Request(put, b"hello", method="PUT"))
    with pytest.raises(OSError, match="403"):
        opener.open(urllib.request.Request(get, b"other", method="PUT"))
    assert opener.open(get).read() == b"hello"


def test_what_is_lacking_is_not_implemented(store: Store) -> None:
    with pytest.raises(ClientError, match="NotImplemented"):
        store.boto3().put_bucket_website(Bucket=BUCKET, WebsiteConfiguration={})
