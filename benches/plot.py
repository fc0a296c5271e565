"""Draws the manual's plot from the last results."""

import json

from matplotlib.figure import Figure

from harness.process import ROOT
from measure import RESULTS

PICTURE = ROOT / "docs" / "images" / "performance.png"
COLOURS = {"Spokewise": "#1f5fd0", "Node-RED": "#b8423a", "Native client": "#8a94a3"}
# Each panel has a benchmark, the unit at the end of its figures' names, and a title.
PANELS = [
    ("reads", "a second", "HTTP reads a second, async-opcua server"),
    ("slow-reads", "a second", "HTTP reads a second, asyncua server"),
    ("sensors", "a second", "CoAP SenML writes a second"),
    ("mqtt", "a second", "Changes a second to MQTT"),
    ("latency", "median ms", "One caller's median in ms (less is better)"),
    ("rest", "MB", "Resident MB at rest (less is better)"),
]


def draw() -> None:
    picture = Figure(figsize=(10, 5.4), layout="constrained")
    for axes, (benchmark, unit, title) in zip(picture.subplots(3, 2).flat, PANELS, strict=True):
        results = json.loads((RESULTS / f"{benchmark}.json").read_text())
        values = {name: results[key] for name in COLOURS if (key := f"{name}, {unit}") in results}
        bars = axes.barh(list(values), list(values.values()), color=[COLOURS[name] for name in values])
        axes.bar_label(bars, [f"{float(f'{value:.2g}'):,g}" for value in values.values()], padding=4)
        axes.set_title(title, loc="left", fontsize=11, fontweight="bold")
        axes.set(xticks=[], xlim=(0, 1.2 * max(values.values())), ylim=(len(COLOURS) - 0.4, -0.6))
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
    picture.savefig(PICTURE, dpi=100, metadata={"Software": None})
