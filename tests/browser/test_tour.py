"""Signing in, the tour's later steps, and what the page shows of the store's health."""

from pathlib import Path

import pytest
from playwright.sync_api import Browser, expect

from harness import Tab, serve_on_terminal
from serving import Server


def test_the_link_signs_in_once_and_leaves_no_trace(browser: Browser, binary: Path, tmp_path: Path) -> None:
    with serve_on_terminal(binary, tmp_path) as link, browser.new_context() as context:
        tab = Tab(context.new_page())
        tab.open(link)
        assert "#" not in tab.page.url
        expect(tab["#devices tbody tr"]).to_have_count(16)
        token = (tmp_path / "terminal" / "admin-token").read_text().strip()
        assert token not in link + tab.page.evaluate("JSON.stringify(sessionStorage)")
        tab.open(f"{tab.page.url}lab")
        expect(tab["#devices li"]).to_have_count(16)

        second = Tab(context.new_page())
        second.open(link)
        expect(second["#notice-error"]).to_contain_text("works only once")
        expect(second["#devices tr"]).to_have_count(0)


def test_nine_devices_are_lost_and_one_lies(server: Server, tab: Tab) -> None:
    tab.open_lab(server)
    tab.press("#step-lose")
    expect(tab["#narration"]).to_contain_text("from the other 7, and every byte was right")
    expect(tab["#online"]).to_have_text("7 of 16 devices online")
    expect(tab["#messages li"]).to_contain_text("can lose 0 devices · degraded")
    assert tab.pixels("away") / tab.pixels("intact") == pytest.approx(9 / 7, rel=0.05)

    tab.page.get_by_role("switch", name="Device 9 online").click()
    tab.page.get_by_role("switch", name="Device 10 online").click()
    expect(tab["#summary"]).to_contain_text("unreadable")
    expect(tab["#trouble"]).to_contain_text("cannot be read now")
    tab.settle()

    tab.press("#step-lie")
    expect(tab["#narration"]).to_contain_text("every byte was right. A check of the codeword named device 0")
    expect(tab["#result .value span"].last).to_have_text("Decoded ✓ right")
    expect(tab["#devices li.simulated"]).to_contain_text(["caught in"])
    tab.press("#restore")
    expect(tab["#devices li:is(.unwell, .simulated)"]).to_have_count(0)
    assert tab.pixels("away") == tab.pixels("lying") == 0

    tab.page.get_by_role("button", name="Device 5 lies").click()
    tab.settle()
    assert tab.pixels("intact") / tab.pixels("lying") == pytest.approx(15, rel=0.1)
    tab.press("#step-seal")
    expect(tab["#narration"]).to_contain_text("The verified decoder answered “position”, which is right")
    expect(tab["#result .value span"]).to_have_text(["Stored ✗ wrong", "Decoded ✓ right"])


@pytest.mark.parametrize("server", [{"TANNERY_DEVICES": "8", "TANNERY_PARITY": "2"}], indirect=True)
def test_a_dead_disk_is_left_out_of_the_experiments(server: Server, tab: Tab) -> None:
    tab.open_lab(server)
    disk, aside = server.data / "devices/00", server.data / "aside"
    disk.rename(aside)
    switch = tab.page.get_by_role("switch", name="Device 0 online")
    switch.click()
    expect(tab["#notice-error"]).to_contain_text("really offline, so nothing was simulated")
    expect(switch).to_be_disabled()
    expect(tab["#devices li.unwell code"]).to_have_text("tannery devices replace 0")
    assert "`" not in tab["body"].inner_text()

    tab.press("#step-lose")
    expect(tab["#narration"]).to_contain_text("3 of the sample\u2019s 7 devices")
    expect(tab["#narration"]).to_contain_text("has the code ag16. Your own messages get another, 6+2")
    expect(tab["#devices li.simulated:not(.unwell)"]).to_have_count(3)
    tab.press("#restore")
    aside.rename(disk)
    tab.press("#show-devices")
    expect(tab["#online"]).to_have_text("8 of 8 devices online")


def test_the_tour_asks_before_it_touches_the_devices_of_other_messages(server: Server, tab: Tab) -> None:
    tab.open_lab(server)
    tab.store("mine", "text")
    tab["#step-lose"].click()
    expect(tab["#question"]).to_contain_text("every message")
    tab.page.keyboard.press("Escape")
    tab.settle()
    assert tab.page.request.get(f"{server.url}/v1/status").json()["devices_online"] == 16


@pytest.mark.parametrize("server", [{"TANNERY_KEY_FILE": "key"}], indirect=True)
def test_the_attack_fools_only_the_adaptive_decoder(server: Server, tab: Tab) -> None:
    tab.open_lab(server)
    tab.press("#step-attack")
    expect(tab["#narration"]).to_contain_text("The adaptive decoder was fooled")
    expect(tab["#result .value span"].last).to_have_text("Decoded ✗ wrong")

    tab.press("#step-seal")
    expect(tab["#summary"]).to_contain_text("· sealed")
    expect(tab["#result .value span"].last).to_have_text("Decoded ✓ right")
    tab.press("#audit")
    expect(tab["#audit-result"]).to_contain_text("Recoverable.")
    tab["#rate"].fill("40")
    tab.press("#inject")
    tab.press("#audit")
    expect(tab["#audit-result"]).to_contain_text("Uncertain.")


def test_health_follows_changes_made_elsewhere(server: Server, tab: Tab) -> None:
    tab.open_lab(server)
    tab.store("note", "hello")
    device = f"{server.url}/v1/admin/devices/2"
    tab.page.request.put(device, data={"state": "offline"}, headers=server.as_admin)
    expect(tab["#status"]).to_contain_text("1 message degraded", timeout=60_000)
    expect(tab["#devices li.simulated"]).to_contain_text("simulated: offline")
    assert tab.pixels("away") > 0


def test_a_laptop_shows_the_whole_picture_and_tidy_cards(server: Server, tab: Tab) -> None:
    # What a browser's own bars leave of 1366 by 768.
    tab.page.set_viewport_size({"width": 1366, "height": 650})
    tab.open_lab(server)
    tab.press("#step-store")
    tab.page.evaluate("scrollTo(0, 0)")
    for selector in ["#picture", "#steps", "#narration", "#result"]:
        expect(tab[selector]).to_be_in_viewport(ratio=1)
    heights = tab["#devices li"].evaluate_all("cards => cards.map((card) => card.offsetHeight)")
    assert max(heights) < 70
    assert tab["#devices li"].evaluate_all(
        "cards => cards.every((card) => card.scrollWidth <= card.clientWidth)"
    )
