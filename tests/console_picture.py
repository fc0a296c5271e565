"""Remakes docs/images/console.png from the demo. It takes a minute, for the trend to fill."""

import tempfile

from harness.browser import Console, chromium, expect
from harness.hub import Hub
from harness.process import ROOT

PICTURE = ROOT / "docs" / "images" / "console.png"

with tempfile.TemporaryDirectory() as data, Hub(data, command="demo") as hub, chromium() as browser:
    with Console(browser, hub, 1280, 880) as console:
        console.open("sessions/plant")
        console.select("WheelLoader", "FrontLeft", "vibration_rms")
        console.page.wait_for_timeout(60_000)
        console.page.evaluate("document.activeElement.blur(); scrollTo(0, 0)")
        expect(console.value).to_be_visible()
        console.page.screenshot(path=PICTURE)
assert PICTURE.stat().st_size < 150_000, "the picture is too large for the README"
