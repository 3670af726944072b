"""People sign in with their keys or through a provider, and see what they may."""

import json
from collections.abc import Iterator
from pathlib import Path

import pytest
from playwright.sync_api import expect

from harness import Tab
from serving import Server, provide, serve


@pytest.fixture
def server(binary: Path, tmp_path: Path) -> Iterator[Server]:
    with (
        provide(tmp_path, {"sub": "kim", "policy": ["consoleAdmin"]}) as provider,
        serve(
            binary,
            tmp_path,
            TANNERY_DEVICES="3",
            TANNERY_PARITY="1",
            TANNERY_AUDIT_LOG=str(tmp_path / "audit"),
            TANNERY_S3_LISTEN="127.0.0.1:0",
            TANNERY_S3_ACCESS_KEY="key-of-this-test",
            TANNERY_S3_SECRET_KEY="secret-of-this-test",
            TANNERY_OIDC_ISSUER=provider,
            TANNERY_OIDC_CLIENT_ID="tannery",
            TANNERY_OIDC_CLIENT_SECRET="secret-of-the-client",
        ) as running,
    ):
        yield running


def test_a_user_sees_their_buckets_and_what_is_public(server: Server, tab: Tab) -> None:
    for line, body in [
        ("PUT admin/buckets/own", {}),
        ("PUT admin/buckets/others", {}),
        ("PUT messages/own%2Fk", {}),
        ("POST admin/users", {"name": "ann", "access_key": "ann", "secret_key": "anns-secret"}),
        ("POST admin/users/ann/allow", {"target": "own", "read": True}),
        ("POST admin/users/public/allow", {"target": "own/site/", "read": True}),
    ]:
        method, path = line.split()
        url = f"{server.url}/v1/{path}"
        assert tab.page.request.fetch(url, method=method, data=json.dumps(body), headers=server.as_admin).ok
    tab.open(server.url)
    tab["#sign-in"].click()
    tab["#own-access-key"].fill("ann")
    tab["#own-secret-key"].fill("anns-secret")
    tab.button("Use these keys").click()
    expect(tab["#signed-in-as"]).to_have_text("ann")
    expect(tab["#views a:visible"]).to_have_text(["Buckets"])
    expect(tab["#bucket-list tbody th"]).to_have_text(["ownpublicAnybody may read own/site/*"])
    assert "anns-secret" not in tab.page.evaluate("JSON.stringify(sessionStorage)")
    tab.page.get_by_role("link", name="own", exact=True).click()
    assert tab.download("k") == b"{}"


def test_the_provider_signs_an_admin_in_whom_the_audit_log_names(
    server: Server, tab: Tab, tmp_path: Path
) -> None:
    # The provider's page would fetch its style from elsewhere.
    tab.page.route(lambda url: not url.startswith("http://127.0.0.1:"), lambda route: route.fulfill(body=""))
    tab.page.route("**/favicon.ico", lambda route: route.fulfill(body=""))
    tab.open(server.url)
    tab["#sign-in"].click()
    tab.button("Use single sign-on").click()
    tab.button("kim").click()
    expect(tab["#signed-in-as"]).to_have_text("oidc:kim")
    expect(tab["#admin-only"]).to_be_visible()
    assert "code" not in tab.page.url
    tab.page.get_by_role("link", name="Buckets", exact=True).click()
    tab["#new-bucket"].click()
    tab.page.get_by_label("Name", exact=True).fill("made")
    tab.submit()
    expect(tab["#bucket-list tbody th"]).to_have_text(["made"])
    last = json.loads((tmp_path / "audit").read_text().splitlines()[-1])
    assert (last["user"], last["bucket"]) == ("oidc:kim", "made")
