// The selected node: what it is, its value, and what can be done with it.

import { callCard, writeCard } from "./change.js";
import { button, download, facts, fill, h, hint, notice, update } from "./dom.js";
import { folderPanel } from "./folder.js";
import { asProblem, browse, explain, pause, send, sessionRoute } from "./hub.js";
import { liveCard } from "./live.js";
import { nameOf } from "./tree-model.js";
import { iconOf } from "./tree.js";
import { usageCard } from "./usage.js";
import { describeType } from "./values.js";

/** @import { Context } from "./session.js" */
/** @import { Node } from "./types.js" */

const REFERENCES = 1000;
/** The kinds of error that may be temporary. */
const OUTAGES = ["unavailable", "timeout", "unreachable", "overloaded"];

/**
 * @typedef {object} Place Where a node was selected.
 * @property {string[]} trail It ends with the node's path.
 * @property {(child: string) => void} open
 * @property {() => Promise<import("./tree-model.js").Item[]>} children
 */

/** @param {Context} context @param {Place} place @param {AbortSignal} signal */
export function nodePanel(context, place, signal) {
  const [path, panel] = [place.trail[place.trail.length - 1], h("div", { class: "stack" }, hint("Loading…"))];
  async function load() {
    while (!signal.aborted) {
      const node = await browse(context.id, path, REFERENCES, signal).catch(asProblem);
      if (signal.aborted) return;
      if (!(node instanceof Error)) return fill(panel, head(context.id, node), cards(context, node, place, signal));
      update(panel, h("code", {}, path), notice("bad", "This cannot be shown.", node.message));
      if (!OUTAGES.includes(node.kind)) return;
      await pause(1500, signal);
    }
  }
  load();
  return panel;
}

/** @param {string} id @param {Node} node */
function head(id, node) {
  const refusal = h("div", { role: "alert" });
  async function describeThing() {
    try {
      const response = await send(`${sessionRoute(id)}/td?path=${encodeURIComponent(node.path)}`, { accept: "*/*" });
      download(
        await response.blob(),
        `${nameOf(node)
          .replace(/[^\w-]+/g, "_")
          .slice(0, 80)}.td.json`,
      );
      fill(refusal);
    } catch (error) {
      fill(refusal, notice("bad", "There is no Thing Description.", explain(error)));
    }
  }
  const title = h("div", { class: "title" }, iconOf(node.nodeClass), h("h2", {}, h("bdi", {}, nameOf(node))));
  const thing = button("Thing Description", describeThing, {
    title: "Downloads a W3C Web of Things description of this node",
  });
  const rights = node.access && (node.access.includes("write") ? "Can be written" : "Read-only");
  return h(
    "div",
    { class: "node-head" },
    h("div", { class: "page-head" }, title, thing),
    node.description !== nameOf(node) && node.description && hint(h("bdi", {}, node.description)),
    facts([
      ["Path", h("code", {}, node.valuePath ?? node.path)],
      ["Type", node.dataType && describeType(node.dataType, node.valueRank ?? -1)],
      ["Access", rights],
    ]),
    refusal,
  );
}

/** @param {Context} context @param {Node} node @param {Place} place @param {AbortSignal} signal */
function cards(context, node, place, signal) {
  const onEdit = () => usage.draw();
  const isMethod = node.nodeClass === "Method";
  const isLocked = context.entry.session.readOnly;
  const call = isMethod && !isLocked ? callCard(context, node, place.trail.at(-2), onEdit) : undefined;
  const write = node.access?.includes("write") ? writeCard(context, node, () => live?.current(), onEdit) : undefined;
  /** @type {ReturnType<typeof liveCard> | undefined} */
  const live = node.valuePath ? liveCard(context.id, node, signal, (held) => write?.learn(held)) : undefined;
  const usage = usageCard(context, node, call ?? write);
  return [
    live?.element,
    write?.element,
    call?.element,
    isMethod && isLocked && notice("plain", "This session is read-only,", "so nothing can be called through it."),
    !live && !isMethod && folderPanel(context, place, signal),
    usage.element,
  ];
}
