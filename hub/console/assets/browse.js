// The tree, and beside it the node that is selected.

import { fill, h, hint } from "./dom.js";
import { nodePanel } from "./node.js";
import { isFolder, trailOf } from "./tree-model.js";
import { Tree } from "./tree.js";

/**
 * @param {import("./session.js").Context} context
 * @param {string[]} firstTrail The paths that lead to the node to start with.
 * @param {AbortSignal} signal
 */
export function browseTab(context, firstTrail, signal) {
  const panel = h("section", { class: "panel", "aria-label": "Selected node", tabindex: -1 });
  const tree = new Tree(context.id, signal, (item, isByPointer) => {
    show(trailOf(item));
    tree.mark(item);
    const isBelow = panel.offsetTop > tree.element.offsetTop + tree.element.offsetHeight;
    if (isBelow && isByPointer && !isFolder(item)) panel.scrollIntoView();
  });
  let selection = new AbortController();
  signal.addEventListener("abort", () => selection.abort());

  /** @param {string[]} trail */
  function show(trail) {
    selection.abort();
    selection = new AbortController();
    const query = new URLSearchParams(trail.map((path) => ["at", path]));
    history.replaceState(null, "", `#/sessions/${context.id}/?${query}`);
    const open = (/** @type {string} */ child) => (go([...trail, child]), panel.focus());
    fill(panel, nodePanel(context, { trail, open, children: () => tree.model.childrenAt(trail) }, selection.signal));
  }

  /** @param {string[]} trail */
  async function go(trail) {
    show(trail);
    const shown = selection;
    const item = await tree.model.reveal(trail);
    if (!shown.signal.aborted) tree.mark(item);
  }

  const path = h("input", { class: "mono", placeholder: "/path", "aria-label": "Path to open", required: true });
  /** @param {Event} event */
  function onsubmit(event) {
    event.preventDefault();
    go([path.value.trim().replace(/^\/?/, "/").replace(/[?#]/g, encodeURIComponent)]);
  }
  tree.element.append(h("form", { class: "toolbar", onsubmit }, path, h("button", {}, "Open")));

  if (firstTrail.length > 0 && firstTrail.every((step) => step.startsWith("/"))) go(firstTrail);
  else {
    const advice = hint(
      "Open a folder to see its values. Select a value to plot it, write it, and get the commands that reach it.",
    );
    fill(panel, h("div", { class: "card empty" }, h("h2", {}, "Select something in the tree"), advice));
    // A session may consist of a single value, which has no row.
    const [{ root }, untouched] = [tree.model, selection.signal];
    tree.model.load(root).then(() => !isFolder(root) && !untouched.aborted && show([root.path]));
  }
  return h("div", { class: "browse" }, tree.element, panel);
}
