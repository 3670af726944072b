"""A server on a terminal, and a browser tab that records everything that goes wrong in it."""

import os
import pty
import re
import select
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import ConsoleMessage, Locator, Page, Request, Response, expect

from serving import Server


@contextmanager
def serve_on_terminal(binary: Path, directory: Path) -> Iterator[str]:
    """Gives the link that the server prints on a terminal."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("TANNERY_")}
    # Nobody drains the terminal afterwards, so the log must be short.
    environment["TANNERY_LOG"] = "error"
    command = [str(binary), "serve", "--data-dir", str(directory / "terminal"), "--listen", ":0"]
    screen, terminal = pty.openpty()
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=environment) as child:
        try:
            shown = ""
            while not (found := re.search(r"(http://\S+#sign-in=\w+)\s", shown)):
                assert select.select([screen], [], [], 60)[0], f"the server printed no link: {shown}"
                shown += os.read(screen, 4096).decode()
            yield found[1]
        finally:
            child.terminate()
            os.close(terminal)
    os.close(screen)


class Tab:
    def __init__(self, page: Page) -> None:
        self.page = page
        self.errors: list[str] = []
        self.failed_statuses: list[int] = []
        self._unanswered: set[Request] = set()
        page.on("console", self._note_message)
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("request", lambda request: self._unanswered.add(request))
        page.on("requestfailed", lambda request: self._unanswered.discard(request))
        page.on("response", self._note_response)

    def _note_message(self, message: ConsoleMessage) -> None:
        # Chromium logs every failed status, as well as every breach of the content security policy.
        is_status = re.match(r"Failed to load resource: .* status of", message.text)
        if message.type in ("error", "warning") and not is_status:
            self.errors.append(message.text)

    def _note_response(self, response: Response) -> None:
        self._unanswered.discard(response.request)
        if response.status >= 400:
            self.failed_statuses.append(response.status)

    def __getitem__(self, selector: str) -> Locator:
        return self.page.locator(selector)

    @contextmanager
    def provoking(self, status: int) -> Iterator[None]:
        """Requests fail with this status inside the block. Anywhere else, that fails the test."""
        yield
        deadline = time.monotonic() + 15
        while self._unanswered and time.monotonic() < deadline:
            self.page.wait_for_timeout(20)
        assert set(self.failed_statuses) == {status}
        self.failed_statuses.clear()

    def settle(self) -> None:
        self.page.wait_for_selector("[aria-disabled]", state="detached", timeout=120_000)

    def open(self, url: str) -> None:
        self.page.goto(url)
        self.settle()

    def press(self, selector: str) -> None:
        self[selector].click()
        self.settle()

    def give_token(self, token: str) -> None:
        expect(self["#token"]).to_be_focused()
        self.page.keyboard.insert_text(token)
        self.page.keyboard.press("Enter")

    def open_lab(self, server: Server) -> None:
        self.open(f"{server.url}/lab")
        self["#show-devices"].click()
        self.give_token(server.admin_token)
        self.settle()

    def open_store(self, server: Server, view: str = "Overview") -> None:
        self.open(server.url)
        self["#sign-in"].click()
        self.give_token(server.admin_token)
        self.settle()
        self.page.get_by_role("link", name=view, exact=True).click()

    def button(self, name: str) -> Locator:
        return self.page.get_by_role("button", name=name, exact=True)

    def submit(self) -> None:
        """Sends the form in the dialog that is open."""
        self["dialog[open] .primary"].click()

    def tab_to(self, target: Locator) -> None:
        for _ in range(80):
            self.page.keyboard.press("Tab")
            if target.and_(self[":focus"]).count():
                return
        raise AssertionError(f"Tab never reaches {target}")

    def store(self, name: str, text: str) -> None:
        self["#name"].fill(name)
        self["#text"].fill(text)
        self.press("#store")

    def download(self, name: str) -> bytes:
        with self.page.expect_download() as started:
            self.page.get_by_role("button", name=f"Download {name}", exact=True).click()
        return started.value.path().read_bytes()

    def pixels(self, colour: str) -> int:
        """How many pixels of the picture have exactly this colour of the style sheet."""
        script = """async (canvas, name) => {
            await new Promise(requestAnimationFrame);
            const wanted = parseInt(getComputedStyle(canvas).getPropertyValue(`--${name}`).slice(1), 16);
            const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
            copy.drawImage(canvas, 0, 0);
            const view = new DataView(copy.getImageData(0, 0, canvas.width, canvas.height).data.buffer);
            let count = 0;
            for (let at = 0; at < view.byteLength; at += 4) count += view.getUint32(at) >>> 8 === wanted;
            return count;
        }"""
        return int(self["#picture"].evaluate(script, colour))

    def overflow(self) -> int:
        return int(self["html"].evaluate("root => root.scrollWidth - root.clientWidth"))
