"""Every face with every provider, with independent peers at both ends."""

import os
import re
from contextlib import ExitStack

import pytest

from conformance.faces import DOWN, FACES
from conformance.providers import PROVIDERS
from harness.process import ROOT, eventually


def read(consumer, _device):
    assert consumer.read() == 21.5


def browse(consumer, _device):
    assert consumer.browse() == "Variable"


def absent(consumer, _device):
    assert consumer.read("absent") == "absent"


def refused(consumer, _device):
    before = consumer.read("locked")
    assert consumer.write(5.5, "locked") == "refused"
    assert consumer.read("locked") == before != 5.5


def observe(consumer, device):
    consumer.change = consumer.watch()
    assert consumer.change() == 21.5
    device.put(30.5)
    assert consumer.change() == 30.5


def write(consumer, device):
    assert consumer.write(42.25) == "done"
    assert device.get() == consumer.read() == consumer.change() == 42.25


def down_and_back(consumer, device):
    device.kill()
    assert consumer.change() == DOWN
    consumer.session.reach("down")
    assert consumer.read() == consumer.write(7.5) == "down"
    device.start()
    eventually(lambda: consumer.change() == 21.5)
    consumer.session.reach("connected")
    assert device.get() == consumer.read() == 21.5


# In this order, since each leaves the pair as the next expects it.
CHECKS = [read, browse, absent, refused, observe, write, down_and_back]


@pytest.mark.parametrize("provider", PROVIDERS)
@pytest.mark.parametrize("face", FACES)
def test_pair(hub, tmp_path, face, provider):
    with ExitStack() as stack:
        device = provider(tmp_path)
        stack.callback(device.kill)
        consumer = face(hub, device, stack, tmp_path)
        for check in CHECKS:
            check(consumer, device)


def test_the_manuals_table_is_this_suite():
    """UPDATE_PAIRS=1 rewrites it."""
    notes = [(end, *note) for end in (*PROVIDERS, *FACES) for note in getattr(end, "notes", {}).items()]

    def cell(ends, check):
        marks = [
            f" ({number})"
            for number, note in enumerate(notes, 1)
            if note[0] in ends and note[1] == check.__name__
        ]
        return "yes" + "".join(marks)

    rows = [["Face", "Provider", *(check.__name__.replace("_", " ").capitalize() for check in CHECKS)]]
    rows.append(["---"] * len(rows[0]))
    rows += [
        [face.title, own.title, *(cell((face, own), check) for check in CHECKS)]
        for face in FACES
        for own in PROVIDERS
    ]
    lines = [f"| {' | '.join(row)} |" for row in rows] + [""]
    lines += [f"{number}. {text[0].upper()}{text[1:]}." for number, (_, _, text) in enumerate(notes, 1)]
    page = ROOT / "docs" / "pairs.md"
    current = re.sub(
        r"\| Face \|.*?(?=\n\n## )", "\n".join(lines), page.read_text(), count=1, flags=re.DOTALL
    )
    if os.environ.get("UPDATE_PAIRS"):
        page.write_text(current)
    assert "\n".join(lines) in page.read_text()
