import shutil
from collections.abc import Iterator
from pathlib import Path

import pytest
from playwright.sync_api import Browser, expect, sync_playwright

from harness import Tab
from serving import Server, serve


@pytest.fixture(scope="session")
def browser() -> Iterator[Browser]:
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not installed; .ci/python installs it"
    expect.set_options(timeout=15_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def server(request: pytest.FixtureRequest, binary: Path, tmp_path: Path) -> Iterator[Server]:
    """An indirect parameter gives the server its variables."""
    with serve(binary, tmp_path, **getattr(request, "param", {})) as running:
        yield running


@pytest.fixture
def tab(browser: Browser, server: Server) -> Iterator[Tab]:
    """It needs the server so that it closes first, and never sees the server go."""
    with browser.new_context(viewport={"width": 1280, "height": 900}, reduced_motion="reduce") as context:
        opened = Tab(context.new_page())
        yield opened
    assert opened.errors == []
    assert opened.failed_statuses == []
