"""The laboratory, as a user meets it."""

import random
import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from harness import Tab
from serving import Server

HOSTILE = "<b>bold</b><img src=x onerror=alert(1)>?a=1#%2F"


def queries_shown(tab: Tab) -> int:
    return int(tab["#headline strong"].inner_text().replace(",", ""))


def test_the_guide_shows_local_correction(server: Server, tab: Tab) -> None:
    tab.open(f"{server.url}/lab")
    tab.press("#step-store")
    expect(tab["#headline"]).to_have_text("A codeword of 261,120 positions")
    assert tab.pixels("silent") == 0

    tab["#step-damage"].click()
    with tab.provoking(401):
        tab.give_token("not the token")
        expect(tab["#token-refused"]).to_be_visible()
    tab.give_token(server.admin_token)
    tab.settle()
    expect(tab["#summary"]).to_contain_text("13,056 faults (5%)")
    assert tab.pixels("intact") == 19 * tab.pixels("silent") > 0
    assert tab.pixels("query") == 0

    tab.press("#step-read")
    expect(tab["#headline"]).to_have_text(re.compile(r"^[\d,]+ of 261,120 positions read$"))
    assert 95 < queries_shown(tab) <= 255
    assert tab.pixels("query") > queries_shown(tab)
    expect(tab["#result .value span"]).to_have_text(["Stored ✗ wrong", "Decoded ✓ right"])
    start = 8 * int(tab["#symbol"].input_value())
    word = tab.download("tannery-sample")[start : start + 8].decode()
    expect(tab["#result .good strong"]).to_have_text(word)
    expect(tab["#tree .vote"]).to_have_text(f"its hash accepts {word}")

    tab["#decoder"].select_option("adaptive")
    tab.press("#read")
    expect(tab["#result"]).to_contain_text("not verified")
    assert tab["#tree .vote"].all_inner_texts().count(f"votes {word}") >= 3
    tab["#tree button"].first.click()
    expect(tab["#tree .branch .vote"].first).to_be_visible()

    tab["#batch-size"].fill("12")
    tab.press("#batch-run")
    expect(tab[".run .legend"]).to_have_text("12 right")
    expect(tab[".run .bars span"].first).to_be_visible()

    tab["#decoder"].select_option("checksum")
    tab.press("#read")
    assert queries_shown(tab) == 1
    expect(tab["#verdict"]).to_have_text(f"The checksum decoder got it wrong: the message has “{word}”.")

    tab.press("#step-repair")
    expect(tab["#notice-text"]).to_contain_text("Repaired 13,056 symbols")
    assert tab.pixels("silent") == 0
    tab.press("#read")
    expect(tab["#result .value span"]).to_have_text(["Stored ✓ right", "Decoded ✓ right"])


def test_messages_are_stored_as_given_and_shown_as_text(server: Server, tab: Tab, tmp_path: Path) -> None:
    tab.open(f"{server.url}/lab")
    tab.press("#store")
    expect(tab["#notice-error"]).to_have_text("Type a message or choose a file first.")
    with tab.provoking(400):
        tab.store("n" * 1025, "text")
        expect(tab["#notice-error"]).to_have_text("An id has 1 to 1024 bytes, but this one has 1025.")

    tab.store(HOSTILE, "<i>first</i>")
    tab["#name"].fill(HOSTILE)
    tab["#text"].fill("<i>second</i>")
    tab["#store"].click()
    expect(tab["#question"]).to_contain_text(HOSTILE)
    tab.press("#confirm")
    tab.open(tab.page.url)
    expect(tab["#messages [aria-current=true]"]).to_have_text(HOSTILE)
    expect(tab["#summary"]).to_contain_text(HOSTILE)
    expect(tab["b, img[src=x]"]).to_have_count(0)
    assert tab.download(HOSTILE) == b"<i>second</i>"

    content = random.Random(1).randbytes(500_000)
    (tmp_path / "noise.bin").write_bytes(content)
    tab["#file"].set_input_files(tmp_path / "noise.bin")
    tab.press("#store")
    assert tab.download("noise.bin") == content

    tab.page.get_by_role("button", name="Delete noise.bin").click()
    tab.page.keyboard.press("Escape")
    tab.settle()
    expect(tab["#messages li"]).to_have_count(2)
    tab.page.get_by_role("button", name="Delete noise.bin").click()
    tab.press("#confirm")
    expect(tab["#messages li"]).to_have_count(1)
    expect(tab["#placeholder"]).to_be_visible()
    assert tab.page.request.get(f"{server.url}/v1/messages/noise.bin").status == 404


def test_an_id_cannot_reorder_the_text_around_it(server: Server, tab: Tab) -> None:
    tab.open(f"{server.url}/lab")
    tab.store("photo\u202egnp.exe", "text")
    expect(tab["#messages [aria-current=true]"]).to_have_text("photo\\u202egnp.exe")
    assert "\u202e" not in tab.page.content()


def test_later_codewords_have_their_own_length(server: Server, tab: Tab) -> None:
    content = random.Random(2).randbytes(7000)
    info = tab.page.request.put(f"{server.url}/v1/messages/long?symbol_size=1", data=content).json()
    last = tab.page.request.get(f"{server.url}/v1/messages/long/symbols/6999").json()
    assert last["codeword_length"] < info["code"]["length"]
    # A link of an earlier release.
    tab.page.goto(f"{server.url}/?message=long")
    expect(tab["#summary"]).to_contain_text("long")
    tab["#symbol"].fill("6999")
    tab.press("#read")
    expect(tab["#headline"]).to_contain_text(f"of {last['codeword_length']:,} positions read")
    expect(tab["#codeword"]).to_have_value(str(last["codeword"]))
    expect(tab["#result .value code"].last).to_have_text(content[-1:].hex())

    # The first admin request, made by a read: the fault map has to arrive before it goes on.
    headers = {"Authorization": f"Bearer {server.admin_token}"}
    tab.page.request.post(f"{server.url}/v1/admin/messages/long/corrupt", data={"count": 20}, headers=headers)
    tab["#read-damaged"].click()
    tab.give_token(server.admin_token)
    expect(tab["#verdict"]).to_contain_text("Corrected")


def test_faults_refusals_and_devices(server: Server, tab: Tab) -> None:
    tab.open_lab(server)
    tab.store("note", "hello")
    for kind, pattern, colour in [
        ("bitrot", "burst", "bitrot"),
        ("erase", "neighborhood", "erased"),
        ("silent", "forged", "silent"),
    ]:
        tab["#kind"].select_option(kind)
        tab["#pattern"].select_option(pattern)
        tab.press("#inject")
        assert tab.pixels(colour) > 0
        tab.press("#clear")
        assert tab.pixels(colour) == 0

    tab["summary"].click()
    tab["#budget"].fill("10")
    with tab.provoking(503):
        tab.press("#read")
        expect(tab["#verdict"]).to_contain_text("Refused")
    tab.press("#result button")
    expect(tab["#verdict"]).to_contain_text("the whole codeword was decoded")
    expect(tab["#result .good strong"].last).to_have_text("h")
    with tab.provoking(503):
        tab["#batch-size"].fill("4")
        tab.press("#batch-run")
        expect(tab[".run .legend"]).to_have_text("4 refused")
    tab["#budget"].fill("")

    switch = tab.page.get_by_role("switch", name="Device 3 online")
    switch.click()
    tab.press("#confirm")
    expect(switch).not_to_be_checked()
    expect(tab["#online"]).to_have_text("15 of 16 devices online")
    tab.press("#read")
    expect(tab["#result .value span"].last).to_have_text("Decoded ✓ right")
    switch.click()
    expect(tab["#online"]).to_have_text("16 of 16 devices online")


def test_the_keyboard_is_enough(server: Server, tab: Tab) -> None:
    keyboard = tab.page.keyboard

    tab.open(f"{server.url}/lab")
    tab.tab_to(tab["#text"])
    keyboard.insert_text("typed")
    tab.tab_to(tab["#name"])
    keyboard.insert_text("keys")
    keyboard.press("Enter")
    expect(tab["#summary"]).to_contain_text("keys")
    tab.tab_to(tab["#picture"])
    for key in ["ArrowRight", "ArrowDown", "Shift+ArrowRight"]:
        keyboard.press(key)
    expect(tab["#pointed"]).to_have_text("Position 272 at left vertex 1")
    keyboard.press("Enter")
    expect(tab["#tree .node"]).to_contain_text("Position 272")

    tab.tab_to(tab["#rate"])
    keyboard.press("ArrowLeft")
    tab.tab_to(tab["#inject"])
    keyboard.press("Enter")
    tab.give_token(server.admin_token)
    expect(tab["#summary"]).to_contain_text("(4.5%)")
    expect(tab["#inject"]).to_be_focused()


def test_a_dark_phone(server: Server, tab: Tab) -> None:
    tab.page.set_viewport_size({"width": 320, "height": 640})
    tab.open_lab(server)
    tab.store("w" * 200, "on a phone")
    tab.press("#inject")
    light = tab["body"].evaluate("body => getComputedStyle(body).backgroundColor")
    faults = tab.pixels("silent")
    tab.page.emulate_media(color_scheme="dark")
    expect(tab["body"]).not_to_have_css("background-color", light)
    tab["#picture"].hover()
    assert tab.pixels("silent") > 0.9 * faults > 0

    tab["#decoder"].select_option("adaptive")
    tab["#picture"].click(position={"x": 20, "y": 20})
    tab["#tree button"].first.click()
    tab["#batch-size"].fill("3")
    tab.press("#batch-run")
    expect(tab[".run"]).to_be_visible()
    assert tab.overflow() == 0


API_TOKEN = "a-token-for-this-test-only"


@pytest.mark.parametrize("server", [{"TANNERY_API_TOKEN": API_TOKEN}], indirect=True)
def test_a_server_with_an_api_token(server: Server, tab: Tab) -> None:
    with tab.provoking(401):
        tab.page.goto(f"{server.url}/lab")
        expect(tab["#token-title"]).to_have_text("This server needs a token")
    tab.give_token(API_TOKEN)
    tab.settle()
    tab.store("private", "secret text")
    tab.open(tab.page.url)
    assert tab.download("private") == b"secret text"

    with tab.provoking(401):
        tab["#inject"].click()
        expect(tab["#question"]).to_contain_text("Everyone who reads “private”")
        tab["#confirm"].click()
        expect(tab["#token-title"]).to_have_text("This needs the admin token")
    tab.give_token(server.admin_token)
    expect(tab["#notice-text"]).to_contain_text("Injected")
    expect(tab["#devices li"]).to_have_count(16)

    with tab.provoking(401):
        tab["#forget"].click()
        expect(tab["#token-title"]).to_have_text("This server needs a token")
