"""Reads the manual's pages: their links, their commands, and the output that they show."""

import json
import re
import subprocess
from dataclasses import dataclass
from urllib.parse import unquote

FENCE = re.compile(r"^( *)(```+|~~~+)(\S*)[^\n]*\n(.*?)^ *\2$", re.MULTILINE | re.DOTALL)
SHELLS = ("sh", "bash", "shell", "console")
OTHER_LANGUAGES = ("", "csv", "ini", "js", "json", "rust", "text", "toml", "xml", "yaml")
COMMAND = re.compile(r"^ *(\$|sudo|spokewise|curl|cargo|docker|coap-client\S*|mosquitto_\w+) ", re.MULTILINE)
TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z")
# This matches a session id that the hub chose, or a thumbprint.
MADE_UP = re.compile(r"\b(?=[a-z]+\d+[a-z]+\d)[a-z\d]{12}\b|\b[0-9A-Fa-f]{40}\b")


def pages(root):
    return [root / "README.md", root / "CONTRIBUTING.md", *sorted((root / "docs").rglob("*.md"))]


def anchors(page):
    found = []
    for title in re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), re.MULTILINE):
        slug = re.sub(r"[^\w\- ]", "", re.sub(r"\]\(.*?\)", "", title).lower()).replace(" ", "-")
        found.append(slug)
    return {f"{slug}-{n}" if (n := found[:at].count(slug)) else slug for at, slug in enumerate(found)}


def links(page):
    """Yields the file and the anchor of each relative link."""
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text()))
    for target in re.findall(r"(?:\]\(|^\[[^]]+\]: |(?:src|href)=\")([^)\s\"]+)", prose, re.MULTILINE):
        if not re.match(r"\w+:", target):
            path, _, anchor = unquote(target).partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def broken_links(root):
    return [
        f"{page.name}: {file.name}#{anchor}"
        for page in pages(root)
        for file, anchor in links(page)
        if not (file.is_relative_to(root) and file.exists()) or (anchor and anchor not in anchors(file))
    ]


@dataclass
class Command:
    text: str
    shown: str = ""

    @property
    def line(self):
        """Returns the command on one line, without its comment."""
        return " ".join(re.sub(r"\s+# .*", "", self.text).replace("\\\n", " ").split())


def _is_whole(text):
    checked = subprocess.run(["bash", "-n"], input=text, capture_output=True, text=True)
    return not (text.endswith("\\") or checked.stderr)


def _split(block, has_prompts):
    found, pending = [], []
    for line in block.splitlines():
        if not pending and has_prompts and not line.startswith("$ "):
            found[-1].shown += f"{line}\n"
        elif pending or (line.strip() and not line.startswith("#")):
            pending.append(line if pending else line.removeprefix("$ "))
            if _is_whole(text := "\n".join(pending)):
                found.append(Command(text))
                pending = []
    assert not pending, f"unfinished command: {pending}"
    return found


def blocks(text):
    """Yields each fenced block's language and content, and whether it directly follows another block."""
    end = None
    for fence in FENCE.finditer(text):
        content = re.sub(rf"^{fence[1]}", "", fence[4], flags=re.MULTILINE)
        yield fence[3], content, end is not None and not text[end : fence.start()].strip()
        end = fence.end()


def commands(text):
    found, previous = [], None
    for language, content, is_adjacent in blocks(text):
        if language in SHELLS:
            found += _split(content, content.startswith("$ "))
        else:
            assert language in OTHER_LANGUAGES, f"is a {language} block for a shell?"
            assert not COMMAND.search(content), f"commands belong in a sh or console block:\n{content}"
            if is_adjacent and previous in SHELLS and language in ("json", "text", ""):
                found[-1].shown += content
        previous = language
    return found


def _fits_text(shown, actual):
    shown = MADE_UP.sub("...", shown)
    shown, actual = (" ".join(TIME.sub("TIME", text).split()) for text in (shown, actual))
    return re.fullmatch(".*".join(re.escape(part.strip()) for part in shown.split("...")), actual) is not None


def _in_order(shown, actual, fits):
    rest = iter(actual)
    return all(any(fits(wanted, candidate) for candidate in rest) for wanted in shown)


def _fits_json(shown, actual):
    match shown, actual:
        case "...", _:
            return True
        case dict(), dict():
            return all(key in actual and _fits_json(value, actual[key]) for key, value in shown.items())
        case list(), list():
            return _in_order(shown, actual, _fits_json) and bool(shown or not actual)
        case str(), str():
            return _fits_text(shown, actual)
    return shown == actual and isinstance(shown, bool) == isinstance(actual, bool)


def _document(text):
    """Returns the text before some JSON, and that JSON without its ellipses.

    Returns None if there is no JSON.
    """
    if parts := re.fullmatch(r"([^{[\n]*)([{[].*)", text.strip(), re.DOTALL):
        try:
            return parts[1], json.loads(re.sub(r",\s*\.\.\.(?=\s*[]},])", "", parts[2]))
        except ValueError:
            pass
    return None


def _fits(shown, actual):
    if (wanted := _document(shown)) and (given := _document(actual)):
        return _fits_text(wanted[0], given[0]) and _fits_json(wanted[1], given[1])
    return _fits_text(shown, actual)


def gives(shown, output):
    """Returns whether the output contains all that is shown, in the same order."""
    lines = output.splitlines()
    if _document(shown):
        return any(_fits(shown, candidate) for candidate in (output, *lines))
    return _in_order([line for line in shown.splitlines() if line.strip() not in ("", "...")], lines, _fits)
