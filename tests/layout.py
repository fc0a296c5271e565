"""Checks the rules of docs/architecture.md: imports point down, and no modules form a circle."""

import re
import sys
import tomllib
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MOST_LINES_IN_SRC = 5000
# Arrowhead's faces and connectors are built on the plain ones.
MAY_NAME_SPOKES = {"spokewise-arrowhead"}

Module = tuple[str, ...]


def crates() -> list[Path]:
    folders = [
        manifest.parent
        for level in ("lib", "hub", "spokes")
        for manifest in ROOT.glob(f"{level}/*/Cargo.toml")
    ]
    return sorted(folders)


def upward_imports() -> Iterator[str]:
    manifests = {folder: tomllib.loads((folder / "Cargo.toml").read_text()) for folder in crates()}
    levels = {manifest["package"]["name"]: folder.parent.name for folder, manifest in manifests.items()}
    for manifest in manifests.values():
        name = manifest["package"]["name"]
        allowed = {"lib", "hub"} if levels[name] == "hub" else {"lib"}
        if name in MAY_NAME_SPOKES:
            allowed.add("spokes")
        for other in [*manifest.get("dependencies", {}), *manifest.get("dev-dependencies", {})]:
            if levels.get(other, "lib") not in allowed:
                yield f"{name} must not depend on {other}"


def code_of(file: Path) -> str:
    """The file without its comments and its tests."""
    text = re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", file.read_text())[0]
    return re.sub(r"(?m)^\s*//.*$", "", text)


def expand(tree: str) -> list[Module]:
    """The paths of a `use` tree: `a::{b, c}` gives `a::b` and `a::c`."""
    tree = re.sub(r"\s+", "", re.sub(r"\s+as\s+\w+", "", tree))
    while group := re.search(r"([\w:]*)\{([^{}]*)\}", tree):
        items = ",".join(group[1] + item for item in group[2].split(",") if item)
        tree = tree[: group.start()] + items + tree[group.end() :]
    return [tuple(part for part in path.split("::") if part != "self") for path in tree.split(",") if path]


class Crate:
    def __init__(self, source: Path) -> None:
        self.paths: dict[Module, list[Module]] = {}
        for file in sorted(source.rglob("*.rs")):
            module = file.relative_to(source).with_suffix("").parts
            if "tests" in module:
                continue
            module = module[:-1] if module[-1] in ("mod", "lib", "main") else module
            code = code_of(file)
            used = [path for tree in re.findall(r"\buse\s+([\w:{},*\s]+);", code) for path in expand(tree)]
            inline = [tuple(path.split("::")) for path in re.findall(r"\b(?:crate|super)(?:::\w+)+", code)]
            self.paths[module] = used + inline

    def home(self, module: Module, path: Module) -> Module:
        """The module that defines what `path` names in `module`, through any re-exports."""
        for part in path:
            if part in ("crate", "super"):
                module = module[:-1] if part == "super" else ()
            elif (*module, part) in self.paths:
                module = (*module, part)
            else:
                imports = (used for used in self.paths[module] if used[-1:] == (part,) and used[0] != part)
                source = next((used for used in imports if used != path), None)
                return self.home(module, source) if source else module
        return module

    def circles(self) -> Iterator[str]:
        """Compares modules of one parent, each with all that is under it. Children may use their parent."""
        needs: dict[Module, dict[Module, Module]] = defaultdict(dict)
        for module, paths in self.paths.items():
            for path in paths:
                other = self.home(module, path)
                fork = next((i for i, (a, b) in enumerate(zip(module, other, strict=False)) if a != b), None)
                if fork is not None:
                    needs[module[: fork + 1]].setdefault(other[: fork + 1], path)
        while True:
            try:
                TopologicalSorter(needs).prepare()
                return
            except CycleError as error:
                circle = error.args[1][::-1]
                steps = list(zip(circle, circle[1:], strict=False))
                yield ", ".join(f"{'::'.join(a)} uses {'::'.join(b)} ({needs[a][b][-1]})" for a, b in steps)
                del needs[steps[0][0]][steps[0][1]]


def faults() -> Iterator[str]:
    yield from upward_imports()
    for folder in [*crates(), ROOT]:
        for circle in Crate(folder / "src").circles():
            yield f"{(folder / 'src').relative_to(ROOT)}: {circle}"
    lines = sum(len(file.read_text().splitlines()) for file in (ROOT / "src").rglob("*.rs"))
    if lines >= MOST_LINES_IN_SRC:
        yield f"src has {lines} lines; move what is not a command into hub"


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or None)
