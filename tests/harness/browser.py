"""Headless Chromium, and the console as a user works it.

With CONSOLE_FROM_DISK=1 the console's files come from hub/console/assets, so that a change to them
needs no build. With CONSOLE_PICTURES=FOLDER the tests leave screenshots there.
"""

import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlencode, urlsplit

from playwright.sync_api import expect, sync_playwright

from harness.process import ROOT

ASSETS = ROOT / "hub" / "console" / "assets"
# Chromium would otherwise look for updates and the like.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
]
# The timeout is long, since only a failing test waits for all of it.
PATIENCE = 30_000
# The browser logs each request that the hub refuses. The console is expected to handle those.
REFUSAL = re.compile(r"Failed to load resource")
expect.set_options(timeout=PATIENCE)


@contextmanager
def chromium():
    program = shutil.which("chromium")
    assert program, "chromium is not on PATH; tests/setup installs it"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        yield browser
        browser.close()


def aside(work, *arguments):
    """Runs work in another thread.

    asyncua's client needs that, as Playwright holds this thread's event loop.
    """
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work, *arguments).result()


class Console:
    """Drives one tab.

    It fails on exit after any page error, policy violation or request to another origin.
    """

    def __init__(self, browser, hub, width=1280, height=800, **options):
        self.hub, self.faults, self.requests = hub, [], []
        self.context = browser.new_context(viewport={"width": width, "height": height}, **options)
        self.context.set_default_timeout(PATIENCE)
        self.context.on("request", lambda request: self.requests.append(request))
        self.context.on("weberror", lambda fault: self.faults.append(fault.error.stack or str(fault.error)))
        self.context.on("console", self._note)
        self.context.add_init_script(
            "addEventListener('securitypolicyviolation', (e) => console.error('CSP', e.violatedDirective))"
        )
        if os.environ.get("CONSOLE_FROM_DISK"):
            self.context.route(re.compile(r"^http://[^/]+/(console/[\w-]+\.\w+)?$"), self._from_disk)
        self.page = self.context.new_page()

    def _note(self, message):
        if message.type == "error" and not REFUSAL.match(message.text):
            self.faults.append(message.text)

    def _from_disk(self, route):
        file = ASSETS / (urlsplit(route.request.url).path.removeprefix("/console")[1:] or "index.html")
        policy = self.hub.get("/").headers["Content-Security-Policy"]
        route.fulfill(path=file, headers={"Content-Security-Policy": policy})

    def open(self, place=""):
        self.page.goto(f"{self.hub.url}/{place and '#/' + place}")

    def open_node(self, session, path):
        self.open(f"sessions/{session.id}/?{urlencode({'at': path})}")

    def role(self, role, name=None):
        return self.page.get_by_role(role, name=name, exact=True)

    def press(self, name):
        self.role("button", name).click()

    def field(self, label):
        return self.page.get_by_label(label, exact=True)

    def card(self, title):
        return self.role("region", title)

    def select(self, *names):
        """Clicks each name in turn, down the tree."""
        for level, name in enumerate(names, 1):
            self.role("treeitem", name).and_(self.page.locator(f"[aria-level='{level}']")).click()
            expect(self.role("heading", name)).to_be_visible()

    @property
    def question(self):
        return self.role("alertdialog")

    def agree(self, action):
        self.question.get_by_role("button", name=action, exact=True).click()

    @property
    def value(self):
        """Locates the selected variable's value, but only while it is shown as live."""
        return self.card("Live value").locator(".figure:not(.stale) .value")

    def write(self, text):
        """Writes a value, and returns the element that shows the outcome."""
        self.card("Write").get_by_label("New value").fill(text)
        self.press("Write…")
        self.agree("Write")
        return self.card("Write").get_by_role("status")

    def changes(self):
        """Returns the bodies of all requests so far that were not reads."""
        return [request.post_data for request in self.requests if request.method != "GET"]

    def picture(self, name):
        if folder := os.environ.get("CONSOLE_PICTURES"):
            self.page.screenshot(path=Path(folder) / f"{name}.png")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.context.close()
        urls = [request.url.removeprefix("blob:") for request in self.requests]
        assert self.faults + [url for url in urls if not url.startswith(f"{self.hub.url}/")] == []
