"""The API reference, and the headers of both pages."""

from playwright.sync_api import expect

from harness import Server, Tab


def test_the_reference_shows_the_whole_description(server: Server, tab: Tab) -> None:
    description = tab.page.request.get(f"{server.url}/openapi.json").json()
    routes = {f"{method.upper()} {path}" for path, item in description["paths"].items() for method in item}
    tab.open(server.url)
    tab.page.get_by_role("link", name="API reference").click()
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


def test_the_pages_have_a_strict_policy(server: Server, tab: Tab) -> None:
    required = {"default-src 'none'", "frame-ancestors 'none'", "require-trusted-types-for 'script'"}
    for path in ["/", "/docs", "/assets/main.js", "/assets/favicon.svg"]:
        response = tab.page.request.get(server.url + path)
        policy = response.headers["content-security-policy"]
        assert response.status == 200
        assert response.headers["cache-control"] == "no-cache"
        assert required <= set(policy.split("; "))
        assert "unsafe" not in policy
