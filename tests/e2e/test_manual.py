"""The manual's links lead somewhere, and its commands do what it shows. CONTRIBUTING.md has the rules."""

import os
import re
import tomllib

import pytest

from harness.isolation import isolated
from harness.manual import broken_links, commands, gives, pages
from harness.process import ROOT
from harness.shell import Shell
from harness.stage import Stage, foreign_hosts

PAGES = {str(page.relative_to(ROOT)): page for page in pages(ROOT)}
EXEMPTIONS = tomllib.loads((ROOT / "tests" / "manual-exemptions.toml").read_text())["exempt"]
EXEMPT = {(page, line) for own in EXEMPTIONS for page, lines in own["commands"].items() for line in lines}


def test_every_link_and_anchor_resolves():
    assert not (broken := broken_links(ROOT)), "\n".join(broken)


def test_the_readme_s_table_lists_every_page():
    table = PAGES["README.md"].read_text().split("\n## Manual\n")[1]
    assert [name for name in PAGES if f"]({name})" not in table] == ["README.md"]


def test_each_exemption_has_a_reason_and_is_still_needed():
    present = {(name, own.line) for name, page in PAGES.items() for own in commands(page.read_text())}
    assert EXEMPT - present == set() and all(own["reason"] for own in EXEMPTIONS)


@pytest.mark.timeout(600)
@isolated
def test_every_command_works_and_gives_what_is_shown(tmp_path):
    stage, faults, count = Stage(tmp_path), [], 0
    for name in os.environ.get("MANUAL_PAGES", "").split() or PAGES:
        runnable = [own for own in commands(PAGES[name].read_text()) if (name, own.line) not in EXEMPT]
        scene = stage.set_for(PAGES[name])
        with Shell(scene.variables, scene.opening) as shell:
            for command in runnable:
                text = scene.on_loopback(command.text)
                try:
                    assert not foreign_hosts(text), "its host is not among the stage's examples"
                    assert not re.search(r"\b(sudo|docker|kubectl|systemctl|cargo|apt)\b", command.line), (
                        "it would use this machine's own tools, and is not exempt"
                    )
                    shell.run(text, scene.on_loopback(command.shown))
                    count += 1
                except AssertionError as fault:
                    faults.append(f"{name}\n$ {command.text}\n{command.shown}but: {fault.args[0][:1500]}")
    if faults or not count:
        pytest.fail("\n\n".join(faults) or "no command was run")


@pytest.mark.parametrize(
    ("shown", "output", "is_given"),
    [
        ('{"a": 1, ...}', '{"b":2,"a":1}', True),
        ('{"a": 1, ...}', '{"a":2}', False),
        ('{"a": 1}', '{"a":true}', False),
        ('{"a": [], "b": "..."}', '{"a":[1],"b":2}', False),
        ('data: {"at": "2026-03-01T08:00:00Z"}', ':\ndata: {"at":"2027-01-01T00:00:00.5Z"}\n', True),
        ("21.5", "121.55", False),
        ("a  b ...\nc", "a b 1\nx\nc", True),
        ("c\na", "a\nc", False),
    ],
)
def test_shown_output_is_really_compared(shown, output, is_given):
    assert gives(shown, output) == is_given


def test_the_table_of_errors_has_each_kind_with_the_code_of_each_face():
    def table(path, function):
        body = (ROOT / path).read_text().split(f"fn {function}(")[1].split("\n}\n")[0]
        arms = re.findall(r"((?:ErrorKind::\w+(?: \| )?)+) => (.*),", body)
        return {kind: code for kinds, code in arms for kind in re.findall(r"::(\w+)", kinds)}

    http, coap = (
        table("lib/payload/src/document.rs", "error_status"),
        table("spokes/coap/src/registry.rs", "error_code"),
    )
    opcua, page = table("spokes/opcua/src/face/codes.rs", "of"), PAGES["docs/errors.md"].read_text()
    assert len(http) == len(re.findall(r"^\| `\w+` \| \d{3} ", page, re.MULTILINE))
    for kind, status in http.items():
        major, minor = re.findall(r"\d+", coap[kind].replace("BAD_REQUEST", "4, 0"))
        name = f"\n| `{kind[0].lower()}{kind[1:]}` |"
        assert f"{name} {status[1:4]} | {major}.{minor:0>2} | `{opcua[kind].split('::')[1]}` |" in page
        assert name in page.split("## Causes")[1]


def test_the_messages_that_the_page_of_errors_quotes_are_the_hub_s():
    sources = [
        file for folder in (".", "hub/*", "lib/*", "spokes/*") for file in ROOT.glob(f"{folder}/src/**/*.rs")
    ]
    code = "".join(re.sub(r"\\\n *", "", own.read_text()) for own in sources)
    tables = PAGES["docs/errors.md"].read_text().split("## A session is down")[1]
    quoted = re.findall(r"`(.+?)`", " ".join(re.findall(r"^\| (.*?) \|", tables, re.MULTILINE)))
    assert quoted and [own for own in quoted if own not in code] == []
