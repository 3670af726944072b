"""Buckets, objects, versions and users."""

import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from harness import Tab
from serving import Server, serve

HOSTILE = "<img src=x onerror=alert(1)>`a`&b=#%2F.html"
PAGE = b"<script>document.title = 'ran'</script>"


@pytest.fixture
def server(binary: Path, tmp_path: Path) -> Iterator[Server]:
    with serve(
        binary,
        tmp_path,
        TANNERY_DEVICES="3",
        TANNERY_PARITY="1",
        TANNERY_S3_LISTEN="127.0.0.1:0",
        TANNERY_S3_ACCESS_KEY="key-of-this-test",
        TANNERY_S3_SECRET_KEY="secret-of-this-test",
    ) as running:
        yield running


def admin(server: Server, tab: Tab, line: str, **json: Any) -> Any:
    method, path = line.split()
    url = f"{server.url}/v1/admin/{path}"
    answer = tab.page.request.fetch(url, method=method, data=json or None, headers=server.as_admin)
    assert answer.ok, answer.text()
    return answer.json()


def put(server: Server, tab: Tab, name: str, body: bytes = b"text") -> None:
    url = f"{server.url}/v1/messages/{quote(name, safe='')}?pack=true"
    assert tab.page.request.put(url, data=body, headers=server.as_admin).ok


def upload(tab: Tab, name: str, body: bytes) -> None:
    tab["#upload"].click()
    tab["dialog[open] [type=file]"].set_input_files({"name": name, "mimeType": "text/html", "buffer": body})
    tab.submit()


def test_a_bucket_is_made_set_up_and_deleted(server: Server, tab: Tab) -> None:
    tab.open_store(server, "Buckets")
    expect(tab["#bucket-list"]).to_have_text("There are no buckets yet.")
    tab["#new-bucket"].click()
    name = tab.page.get_by_label("Name", exact=True)
    with tab.provoking(400):
        name.fill("Not A Name")
        tab.submit()
        expect(tab["dialog[open] [role=alert]"]).not_to_be_empty()
    name.fill("photos")
    tab.page.get_by_label("Versioning").select_option("enabled")
    tab.page.get_by_label("Quota", exact=True).fill("1.5")
    tab.submit()
    expect(tab["#bucket-list tbody"]).to_contain_text("0 bytes of 1.5 GiB")
    [bucket] = admin(server, tab, "GET buckets")["buckets"]
    assert (bucket["name"], bucket["versioning"], bucket["quota"]) == ("photos", "enabled", 3 << 29)

    tab["#new-bucket"].click()
    name.fill("photos")
    tab.submit()
    expect(tab["dialog[open] [role=alert]"]).to_have_text("There is already a bucket “photos”.")
    tab.page.keyboard.press("Escape")

    tab.button("Settings of photos").click()
    expect(tab.page.get_by_label("Quota", exact=True)).to_have_value("1536")
    tab.page.get_by_label("Quota", exact=True).fill("")
    tab.page.get_by_label("Versioning").select_option("suspended")
    tab.submit()
    expect(tab["#question"]).to_contain_text("Suspend versioning?")
    tab.press("#confirm")
    [bucket] = admin(server, tab, "GET buckets")["buckets"]
    assert (bucket["versioning"], bucket["quota"]) == ("suspended", None)
    expect(tab.button("Settings of photos")).to_be_focused()

    tab.button("Delete photos").click()
    tab.press("#confirm")
    expect(tab["#bucket-list"]).to_have_text("There are no buckets yet.")
    expect(tab["#buckets-title"]).to_be_focused()


def test_an_object_stays_text_and_bytes_and_its_versions_come_back(server: Server, tab: Tab) -> None:
    admin(server, tab, "PUT buckets/site", versioning="enabled")
    tab.open_store(server, "Buckets")
    tab.page.get_by_role("link", name="site").click()
    expect(tab["#object-list"]).to_have_text("There are none.")
    upload(tab, HOSTILE, PAGE)
    expect(tab["#object-list tbody th"]).to_have_text([HOSTILE])
    expect(tab["img[src=x]"]).to_have_count(0)
    with tab.page.expect_download() as started:
        tab.button(f"Download {HOSTILE}").click()
    assert started.value.path().read_bytes() == PAGE
    url = f"{server.url}/v1/messages/{quote('site/' + HOSTILE, safe='')}"
    direct = tab.page.request.get(url, headers=server.as_admin)
    assert direct.headers["content-disposition"] == "attachment"
    assert "sandbox" in direct.headers["content-security-policy"]

    second = random.Random(1).randbytes(2 << 20)
    upload(tab, HOSTILE, second)
    expect(tab["#question"]).to_contain_text(f"There is already an object “site/{HOSTILE}”")
    tab.press("#confirm")
    expect(tab["#object-list tbody"]).to_contain_text("2.0 MiB")
    tab.button(f"Delete {HOSTILE}").click()
    tab.press("#confirm")
    expect(tab["#object-list"]).to_have_text("There are none.")

    tab["#prefix"].fill(HOSTILE)
    tab["#prefix"].press("Enter")
    tab.page.get_by_role("link", name="Look for a deleted object").click()
    rows = tab["#version-list tbody tr"]
    expect(rows).to_contain_text(["mark of deletion", "2.0 MiB", f"{len(PAGE)} bytes"])
    with tab.page.expect_download() as started:
        rows.last.get_by_text("Download").click()
    assert started.value.path().read_bytes() == PAGE
    rows.first.get_by_text("Remove").click()
    tab.press("#confirm")
    tab["#back"].click()
    assert tab.download(HOSTILE) == second
    assert tab.page.title() == "Tannery"

    tab.page.get_by_role("link", name="Buckets").click()
    with tab.provoking(409):
        tab.button("Delete site").click()
        tab.press("#confirm")
    expect(tab["#notice-error"]).not_to_be_empty()


def test_a_long_list_is_fetched_and_shown_a_page_at_a_time(server: Server, tab: Tab) -> None:
    admin(server, tab, "PUT buckets/logs", quota=0)
    names = [f"{number:03}" for number in range(120)]
    for name in names:
        put(server, tab, f"logs/{name}")
    put(server, tab, "logs2/other")
    tab.open_store(server)
    tab.open("about:blank")
    lists: list[str] = []
    tab.page.on("request", lambda sent: lists.append(sent.url) if "/v1/messages?" in sent.url else None)
    tab.open(f"{server.url}/#view=objects&bucket=logs")
    shown = tab["#object-list tbody th"]
    expect(shown).to_have_text(names[:50])
    tab.tab_to(tab.button("Next"))
    for page in (names[50:100], names[100:]):
        tab.page.keyboard.press("Enter")
        expect(shown).to_have_text(page)
    expect(tab.button("Next")).to_be_disabled()
    tab.button("Previous").click()
    expect(shown).to_have_text(names[50:100])
    assert len(lists) == 4
    assert all("limit=50" in url for url in lists)

    tab["#prefix"].fill("11")
    tab["#prefix"].press("Enter")
    expect(shown).to_have_text(names[110:])
    tab.page.go_back()
    expect(shown).to_have_text(names[:50])


def test_a_user_gets_keys_once_and_rights_that_can_be_revoked(server: Server, tab: Tab) -> None:
    def user(name: str) -> Any:
        return next((user for user in admin(server, tab, "GET users")["users"] if user["name"] == name), None)

    def take_keys() -> list[str]:
        keys = [
            tab.page.get_by_label(label, exact=True).input_value() for label in ("Access key", "Secret key")
        ]
        tab.submit()
        tab.settle()
        assert keys[1] not in tab.page.content()
        return keys

    admin(server, tab, "PUT buckets/backups", quota=0)
    tab.open_store(server, "Users")
    tab["#new-user"].click()
    tab.page.keyboard.insert_text("nightly")
    tab.page.keyboard.press("Enter")
    first = take_keys()
    assert user("nightly")["access_key"] == first[0]

    tab.button("Allow nightly").click()
    tab.page.keyboard.insert_text("backups/db")
    tab.page.get_by_label("write").check()
    tab.submit()
    expect(tab["#user-list"]).to_contain_text("read, write in backups/db")
    rights = {"read": True, "write": True, "delete": False, "configure": False}
    assert user("nightly")["grants"] == [{"target": "backups/db", **rights}]
    tab.button("Revoke backups/db from nightly").click()
    tab.press("#confirm")
    assert user("nightly")["grants"] == []

    tab.button("New keys for nightly").click()
    tab["#confirm"].click()
    assert take_keys()[1] != first[1]
    tab.button("Delete nightly").click()
    tab.press("#confirm")
    assert user("nightly") is None

    tab.button("Allow public").click()
    tab.page.keyboard.insert_text("backups")
    tab.submit()
    expect(tab["#question"]).to_contain_text("without keys")
    assert user("public")["grants"] == []
    tab.press("#confirm")
    assert [grant["target"] for grant in user("public")["grants"]] == ["backups"]


def test_a_visitor_is_told_that_buckets_may_be_hidden(server: Server, tab: Tab) -> None:
    put(server, tab, "private/letter")
    tab.open(f"{server.url}/#view=objects")
    expect(tab["#object-list"]).to_have_text("There are none.")
    tab["#show-objects"].click()
    tab.give_token(server.admin_token)
    expect(tab["#object-list tbody th"]).to_have_text(["private/letter"])
    expect(tab["#objects-hidden"]).to_be_hidden()


def test_a_link_into_a_bucket_asks_for_a_token(server: Server, tab: Tab) -> None:
    put(server, tab, "private/letter")
    with tab.provoking(401):
        tab.page.goto(f"{server.url}/#view=objects&bucket=private")
        tab.give_token(server.admin_token)
        expect(tab["#object-list tbody th"]).to_have_text(["letter"])


def test_a_server_without_s3_keys_says_why_it_has_no_users(binary: Path, tab: Tab, tmp_path: Path) -> None:
    (tmp_path / "plain").mkdir()
    with serve(binary, tmp_path / "plain", TANNERY_DEVICES="2") as plain:
        with tab.provoking(409):
            tab.open_store(plain, "Users")
            expect(tab["#user-list"]).to_contain_text("S3")
        expect(tab["#new-user"]).to_be_hidden()


def test_every_view_fits_a_phone(server: Server, tab: Tab) -> None:
    bucket, key = "b" * 63, "k" * 300
    admin(server, tab, f"PUT buckets/{bucket}", quota=1 << 40)
    put(server, tab, f"{bucket}/{key}")
    tab.page.set_viewport_size({"width": 320, "height": 640})
    tab.open_store(server, "Users")
    for link, view in [
        ("Users", "user"),
        ("Buckets", "bucket"),
        (bucket, "object"),
        (f"Versions of {key}", "version"),
    ]:
        tab.page.get_by_role("link", name=link, exact=True).click()
        expect(tab[f"#{view}-list tbody tr"]).to_have_count(1)
        assert tab.overflow() == 0, view
