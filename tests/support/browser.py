"""Pages in real headless Chromium, with a record of their errors and requests."""

import contextlib
import shutil
from urllib.parse import urlsplit

import pytest
from support.studies import in_ci


@contextlib.contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        (pytest.fail if in_ci() else pytest.skip)("no `chromium` program on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program)
        yield browser
        browser.close()


class Visit:
    def __init__(self, browser, address):
        self.errors, self._addresses = [], []
        self.page = page = browser.new_page(viewport={"width": 1100, "height": 900})
        page.set_default_timeout(120_000)
        page.on("console", lambda line: line.type == "error" and self.errors.append(line.text))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("dialog", lambda dialog: (self.errors.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: self._addresses.append(request.url))
        page.on("websocket", lambda socket: self._addresses.append(socket.url))
        page.goto(address)

    @property
    def hosts(self):
        """Each host and port that was asked for anything."""
        parts = [urlsplit(address) for address in self._addresses]
        return {part.netloc for part in parts if part.scheme not in ("data", "blob", "file")}

    def text(self, selector="body"):
        """With white space as a reader sees it."""
        return " ".join(" ".join(self.page.locator(selector).all_text_contents()).split())

    def labels(self, selector):
        """The texts in the figures under `selector`."""
        return self.page.locator(f"{selector} svg text").all_text_contents()
