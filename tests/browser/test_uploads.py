"""A page of another site that uses a bucket directly, and an object that tries to be a page."""

import threading
from collections.abc import Iterator
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import boto3
import pytest
from botocore.config import Config
from playwright.sync_api import Browser, Page

from serving import Server, serve

ACCESS_KEY, SECRET_KEY = "key-of-this-test", "secret-of-this-test"

FETCH = """async ([url, options]) => {
    try {
        const answer = await fetch(url, options);
        return [answer.status, answer.headers.get("etag"), await answer.text()];
    } catch {
        return "blocked";
    }
}"""

BUILD_FORM = """({url, fields}) => {
    const form = Object.assign(document.createElement("form"), {action: url, method: "post"});
    form.enctype = "multipart/form-data";
    const add = (input) => form.append(Object.assign(document.createElement("input"), input));
    for (const [name, value] of Object.entries(fields)) add({type: "hidden", name, value});
    add({type: "file", name: "file"});
    add({type: "submit"});
    document.body.replaceChildren(form);
}"""


@pytest.fixture
def server(binary: Path, tmp_path: Path) -> Iterator[Server]:
    keys = {"TANNERY_S3_ACCESS_KEY": ACCESS_KEY, "TANNERY_S3_SECRET_KEY": SECRET_KEY}
    with serve(binary, tmp_path, TANNERY_DEVICES="4", TANNERY_S3_LISTEN="127.0.0.1:0", **keys) as running:
        yield running


@pytest.fixture
def s3(server: Server) -> Any:
    client = boto3.client(
        "s3",
        endpoint_url=server.s3_url,
        aws_access_key_id=ACCESS_KEY,
        aws_secret_access_key=SECRET_KEY,
        region_name="us-east-1",
        config=Config(signature_version="s3v4", proxies={}),
    )
    client.create_bucket(Bucket="box")
    return client


@pytest.fixture
def site(browser: Browser, tmp_path: Path) -> Iterator[Page]:
    """An empty page on an origin of its own."""
    (tmp_path / "site").mkdir()
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as host, browser.new_context() as context:
        threading.Thread(target=host.serve_forever, daemon=True).start()
        page = context.new_page()
        page.goto(f"http://127.0.0.1:{host.server_port}/")
        yield page
        host.shutdown()


def test_presigned_requests_work_from_the_origins_that_a_rule_names(s3: Any, site: Page) -> None:
    target = {"Bucket": "box", "Key": "note"}
    put = s3.generate_presigned_url("put_object", target | {"ContentType": "text/markdown"})
    upload = [put, {"method": "PUT", "body": "hello", "headers": {"content-type": "text/markdown"}}]
    download = [s3.generate_presigned_url("get_object", target), {"cache": "no-store"}]

    def allow(origin: str) -> None:
        rule = {"AllowedMethods": ["GET", "PUT"], "AllowedHeaders": ["*"], "ExposeHeaders": ["ETag"]}
        rules = [rule | {"AllowedOrigins": [origin]}]
        s3.put_bucket_cors(Bucket="box", CORSConfiguration={"CORSRules": rules})

    allow("https://elsewhere.example")
    assert site.evaluate(FETCH, upload) == "blocked"
    assert s3.list_objects_v2(Bucket="box")["KeyCount"] == 0

    allow(site.url.rstrip("/"))
    status, etag, _ = site.evaluate(FETCH, upload)
    assert (status, etag) == (200, s3.head_object(**target)["ETag"])
    assert site.evaluate(FETCH, download) == [200, etag, "hello"]

    s3.delete_bucket_cors(Bucket="box")
    assert site.evaluate(FETCH, download) == "blocked"


def test_a_form_uploads_what_its_policy_allows(s3: Any, site: Page) -> None:
    home = site.url
    redirect = {"success_action_redirect": home}
    conditions = [redirect, ["content-length-range", 1, 300_000]]
    post = s3.generate_presigned_post("box", "in/${filename}", Fields=redirect, Conditions=conditions)

    def submit(name: str, body: bytes) -> None:
        site.goto(home)
        site.evaluate(BUILD_FORM, post)
        site.set_input_files("[type=file]", {"name": name, "mimeType": "image/png", "buffer": body})
        with site.expect_navigation():
            site.click("[type=submit]")

    photo = bytes(range(250)) * 1200
    submit("café.png", photo)
    assert site.url.startswith(f"{home}?bucket=box&key=in%2Fcaf")
    assert s3.get_object(Bucket="box", Key="in/café.png")["Body"].read() == photo

    submit("large.png", photo + b"!")
    assert "EntityTooLarge" in site.content()
    assert s3.list_objects_v2(Bucket="box")["KeyCount"] == 1


def test_an_object_is_no_page_on_the_consoles_origin(s3: Any, server: Server, site: Page) -> None:
    s3.put_object(
        Bucket="box",
        Key="page.html",
        Body=b"<script>document.title = 'ran'</script>",
        ContentType="text/html",
    )
    site.set_extra_http_headers(server.as_admin)
    with site.expect_download():
        site.evaluate("url => { location.href = url; }", f"{server.url}/v1/messages/box%2Fpage.html")
    assert site.title() != "ran"
