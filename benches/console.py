"""Measures the web console's tree with 10,000 children. The browser has no core to itself."""

import time
from pathlib import Path
from statistics import median

from harness.browser import Console, chromium
from harness.hub import Hub
from measure import MEASURED, RUNS, Figure
from rig import FastServer

CHILDREN = 10_000


def steps(tab: Console) -> dict[str, float]:
    def until_rows(attributes: str) -> float:
        # The script checks on every frame. A locator would check only now and then.
        selector = f"[role=treeitem][aria-level='2']{attributes}"
        tab.page.wait_for_function("(own) => document.querySelector(own)", arg=selector)
        return (time.perf_counter() - began) * 1000

    tab.role("treeitem", "Many").wait_for()
    began = time.perf_counter()
    tab.role("treeitem", "Many").click()
    times = {"To the first rows": until_rows(""), "To all": until_rows(f"[aria-setsize='{CHILDREN}']")}
    began = time.perf_counter()
    tab.field("Filter the tree").fill("v4321")
    return times | {"Filtering": until_rows("[aria-setsize='1']")}


def tree(scratch: Path) -> list[Figure]:
    with FastServer(many=CHILDREN) as server, Hub(scratch, prefix=MEASURED) as hub, chromium() as browser:
        session, runs = hub.session(server), []
        for _ in range(RUNS):
            with Console(browser, hub) as tab:
                tab.open(f"sessions/{session.id}")
                runs.append(steps(tab))
    return [Figure(f"{title}, ms", median(run[title] for run in runs)) for title in runs[0]]
