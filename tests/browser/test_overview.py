"""The store's first screen, on the day that a disk dies."""

import random
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pytest
from playwright.sync_api import expect

from harness import Tab
from serving import Server, serve


@pytest.fixture
def server(binary: Path, tmp_path: Path) -> Iterator[Server]:
    """Four devices in two zones, of which the last is on another file system."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as memory:
        devices = [*(str(tmp_path / f"data/disk{number}") for number in range(3)), memory]
        settings = {"TANNERY_DEVICES": ",".join(devices), "TANNERY_PARITY": "2", "TANNERY_ZONES": "a,a,b,b"}
        with serve(binary, tmp_path, **settings) as running:
            yield running


def put(server: Server, tab: Tab, name: str, size: int = 100_000) -> None:
    assert tab.page.request.put(f"{server.url}/v1/messages/{name}", data=random.randbytes(size)).ok


def simulate(server: Server, tab: Tab, device: int, **simulation: str | int) -> None:
    url = f"{server.url}/v1/admin/devices/{device}"
    assert tab.page.request.put(url, data=simulation, headers=server.as_admin).ok


def test_a_dead_disk_is_noticed_and_replaced_by_keyboard(server: Server, tab: Tab) -> None:
    put(server, tab, "m", 3 << 20)
    tab.open_store(server)
    verdict, row = tab["#overview-title"], tab["#devices tbody tr"].nth(1)
    expect(verdict).to_have_text("Your data is safe: any 2 devices, or any 1 of the 2 zones, may fail.")
    expect(tab["#space"]).to_contain_text("3.0 MiB of data takes 6.")
    expect(tab["#mending"]).to_contain_text("Nothing to mend")

    shutil.rmtree(server.data / "disk1")
    expect(verdict).to_contain_text("less protected: any 1 device may fail")
    expect(tab["#warnings"]).to_contain_text("Device 1 is offline")
    expect(tab["#mending"]).to_contain_text("1 object waiting")
    expect(row.locator(".badge.bad")).to_have_text("offline")
    expect(row).to_contain_text("has no device marker")
    expect(tab["#events li"].first).to_contain_text("A device is offline.")
    assert "`" not in tab["body"].inner_text()

    replace = tab.button("Replace device 1")
    tab.tab_to(replace)
    put(server, tab, "other")
    expect(tab["#mending"]).to_contain_text("2 objects waiting")
    expect(replace).to_be_focused()
    tab.page.keyboard.press("Enter")
    expect(tab["#question"]).to_contain_text("mount an empty disk")
    tab.page.keyboard.press("Enter")
    tab.settle()
    assert not (server.data / "disk1").exists(), "Enter alone must decline"

    # The rebuilding must outlast the time between two refreshes.
    for device in (0, 2, 3):
        simulate(server, tab, device, latency_ms=7000)
    replace.press("Enter")
    expect(tab["#question"]).to_be_visible()
    tab["#confirm"].press("Enter")
    expect(tab["#mending"]).to_contain_text("Rebuilding device 1")
    for device in (0, 2, 3):
        simulate(server, tab, device, latency_ms=0)
    tab.settle()
    expect(verdict).to_contain_text("Your data is safe")
    expect(row.locator("[data-heading=Errors]")).to_have_text("0")
    expect(tab["#events"]).to_contain_text("An empty disk was taken into use.")


def test_a_simulation_looks_different_and_can_be_ended(server: Server, tab: Tab) -> None:
    put(server, tab, "m")
    tab.open_store(server)
    for device in range(2):
        simulate(server, tab, device, state="offline")
    expect(tab["#overview-title"]).to_have_text("Your data is at risk: no device may fail.")
    simulate(server, tab, 2, state="offline")
    expect(tab["#overview-title"]).to_have_text("1 object cannot be read now.")
    expect(tab["#devices .simulated"]).to_have_text(["simulated: offline"] * 3)
    expect(tab["#devices .bad"]).to_have_count(0)
    expect(tab.button("Replace device 0")).to_have_count(0)
    for device in range(3):
        tab.button(f"End simulation of device {device}").click()
        tab.settle()
    expect(tab["#overview-title"]).to_contain_text("Your data is safe")


def test_a_drain_asks_first_and_a_refusal_gives_its_reason(server: Server, tab: Tab) -> None:
    put(server, tab, "m")
    tab.open_store(server)
    tab.button("Drain device 3").click()
    tab.press("#confirm")
    expect(tab["#notice-text"]).to_have_text("Device 3 is drained, and may be unplugged.")
    expect(tab["#overview-title"]).to_contain_text("only as safe as the one disk")
    with tab.provoking(409):
        tab.button("Drain device 2").click()
        tab.press("#confirm")
        expect(tab["#notice-error"]).to_contain_text("Device 2 cannot be drained")
    tab.button("Use again device 3").click()
    expect(tab["#devices .badge"]).to_have_text(["online"] * 4)


def test_a_server_that_stops_answering_is_not_called_safe(server: Server, tab: Tab) -> None:
    tab.open(server.url)
    expect(tab["#overview-title"]).to_contain_text("Your data is safe")
    expect(tab["#admin-only"]).to_be_hidden()
    with tab.provoking(502):
        tab.page.route("**/v1/status", lambda route: route.fulfill(status=502, body="Bad gateway"))
        expect(tab["#overview-title"]).to_have_text("The state of your data is unknown.")
        expect(tab["#safety-detail"]).to_contain_text("502")
        tab.page.unroute("**/v1/status")
    expect(tab["#overview-title"]).to_contain_text("Your data is safe")


def test_a_phone_shows_the_three_answers_at_once(server: Server, tab: Tab) -> None:
    put(server, tab, "m")
    tab.page.set_viewport_size({"width": 360, "height": 740})
    tab.open_store(server)
    tab.page.evaluate("scrollTo(0, 0)")
    for selector in ["#overview-title", "#space .figure", "#mending .figure"]:
        expect(tab[selector]).to_be_in_viewport(ratio=1)
    shutil.rmtree(server.data / "disk0")
    expect(tab.button("Replace device 0")).to_be_visible()
    tab.page.set_viewport_size({"width": 320, "height": 640})
    assert tab.overflow() == 0
