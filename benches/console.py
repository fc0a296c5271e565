"""The web console's tree at 10,000 children. The browser has no core to itself."""

import time
from pathlib import Path
from statistics import median

from harness.browser import Console, chromium
from harness.hub import Hub
from measure import MEASURED, RUNS, Figure
from rig import FastServer

CHILDREN = 10_000
IS_SHOWN = (
    "(name) => [...document.querySelectorAll('[role=treeitem] bdi')].some((own) => own.textContent === name)"
)


def tree(scratch: Path) -> list[Figure]:
    def steps(tab: Console) -> dict[str, float]:
        tab.open(f"sessions/{session.id}")
        tab.role("treeitem", "Many").wait_for()
        times = {}
        for title, act, awaited in (
            ("Opening the folder", tab.role("treeitem", "Many").click, "v0"),
            ("Going to its end", lambda: tab.role("tree").press("End"), f"v{CHILDREN - 1}"),
            ("Filtering it", lambda: tab.field("Filter the tree").fill("v4321"), "v4321"),
        ):
            began = time.perf_counter()
            act()
            tab.page.wait_for_function(IS_SHOWN, arg=awaited)
            times[title] = (time.perf_counter() - began) * 1000
        return times

    with FastServer(many=CHILDREN) as server, Hub(scratch, prefix=MEASURED) as hub, chromium() as browser:
        session, runs = hub.session(server), []
        for _ in range(RUNS):
            with Console(browser, hub) as tab:
                runs.append(steps(tab))
    return [Figure(f"{title}, ms", median(run[title] for run in runs)) for title in runs[0]]
