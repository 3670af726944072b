"""The API reference, and the headers of all pages."""

import json

from playwright.sync_api import expect

from harness import Tab
from serving import Server


def test_the_reference_shows_the_whole_description(server: Server, tab: Tab) -> None:
    description = tab.page.request.get(f"{server.url}/openapi.json").json()
    routes = {f"{method.upper()} {path}" for path, item in description["paths"].items() for method in item}
    tab.open(server.url)
    tab.page.get_by_role("link", name="API").click()
    expect(tab["article"]).to_have_count(len(routes) + len(description["components"]["schemas"]))
    assert set(tab["code:has(.method)"].all_inner_texts()) == routes
    expect(tab["#post-v1-admin-messages-id-corrupt"]).to_contain_text("Needs the admin token")
    expect(tab["#post-v1-admin-messages-id-corrupt"]).to_contain_text("silent | bitrot | erase")

    tab["#filter"].fill("symbols/{index} max_queries")
    expect(tab["article"]).to_have_count(1)
    tab["article"].get_by_role("link", name="SymbolRead").click()
    expect(tab["#schema-SymbolRead"]).to_be_in_viewport()

    tab.page.set_viewport_size({"width": 320, "height": 640})
    assert tab.overflow() == 0


def test_the_example_answers_have_the_fields_of_real_ones(server: Server, tab: Tab) -> None:
    tab.page.request.put(f"{server.url}/v1/messages/m", data="text")
    tab.open(f"{server.url}/docs")
    for entry, path in [
        ("get-v1-messages-id-info", "messages/m/info"),
        ("get-v1-messages-id-symbols-index", "messages/m/symbols/0"),
        ("get-v1-status", "status"),
        ("post-v1-admin-messages-id-repair", "admin/messages/m/repair"),
        ("post-v1-admin-messages-id-audit", "admin/messages/m/audit"),
    ]:
        method = entry.split("-")[0]
        real = tab.page.request.fetch(f"{server.url}/v1/{path}", method=method, headers=server.as_admin)
        example = json.loads(tab[f"#{entry} .answer"].inner_text())
        assert set(example) == set(real.json()), entry
        assert "…" not in example.values(), entry
    expect(tab["article:has(.method):not(:has(.answer))"]).to_have_count(0)


def test_the_pages_have_a_strict_policy(server: Server, tab: Tab) -> None:
    required = {"default-src 'none'", "frame-ancestors 'none'", "require-trusted-types-for 'script'"}
    for path in ["/", "/lab", "/docs", "/assets/store.js", "/assets/favicon.svg"]:
        response = tab.page.request.get(server.url + path)
        policy = response.headers["content-security-policy"]
        assert response.status == 200
        assert response.headers["cache-control"] == "no-cache"
        assert required <= set(policy.split("; "))
        assert "unsafe" not in policy
