// The values directly inside a folder, a page at a time. They are polled, since watching a
// folder would subscribe to everything under it.

import { badge, button, card, fill, h, hint, notice, table, update } from "./dom.js";
import { browse, explain, get, nodeRoute, repeat } from "./hub.js";
import { isUsable, localTime, qualityBadge, shorten, spell } from "./values.js";

/** @import { Context } from "./session.js" */
/** @import { Node, Reading } from "./types.js" */
/** @typedef {{path: string, name: string, element: HTMLElement, node?: Node, reading?: Reading}} Line */

const PAGE = 20;
const POLL_INTERVAL = 1000;
/** How late an answer may be before the values stop counting as current. */
const GRACE = 2000;
/** The console takes no more than this share of a session's `maxRate` from its consumers. */
const SHARE = 0.1;

/** @param {Context} context @param {import("./node.js").Place} place @param {AbortSignal} signal */
export function folderPanel(context, place, signal) {
  const panel = h("div", {}, hint("Loading…"));
  place.children().then((children) => {
    const variables = children.filter((child) => child.nodeClass === "Variable");
    if (signal.aborted) return;
    if (variables.length > 0) return fill(panel, valuesCard(context, variables, place.open, signal));
    fill(
      panel,
      notice("plain", "No values lie directly in here.", children.length > 0 && "Look further down the tree."),
    );
  });
  return panel;
}

/**
 * @param {Context} context
 * @param {{path: string, name: string}[]} variables
 * @param {(path: string) => void} open
 * @param {AbortSignal} signal
 */
function valuesCard(context, variables, open, signal) {
  const [body, range, trouble] = [h("tbody"), hint(), h("p", { class: "error", role: "status" })];
  const size = Math.min(PAGE, variables.length);
  const interval = Math.max(POLL_INTERVAL, (1000 * size) / (SHARE * (context.entry.session.maxRate ?? Infinity)));
  let [first, page] = [0, new AbortController()];
  signal.addEventListener("abort", () => page.abort());

  /** @param {number} by */
  function turn(by) {
    if (first + by < 0 || first + by >= variables.length) return;
    first += by;
    page.abort();
    page = new AbortController();
    const pageSignal = page.signal;
    /** @type {Line[]} */
    const lines = variables.slice(first, first + PAGE).map(({ path, name }) => ({ path, name, element: h("tr") }));
    const which =
      variables.length > PAGE
        ? `${first + 1} to ${first + lines.length} of ${variables.length.toLocaleString("en")}. `
        : "";
    fill(
      body,
      lines.map((line) => line.element),
    );
    let [answered, took, failure] = [0, 0, ""];
    const draw = () => {
      const isCurrent = !failure && Date.now() - answered < interval + took + GRACE;
      update(range, `${which}Read every ${Math.round((interval + took) / 1000)} s.`);
      lines.forEach((line) => update(line.element, cells(line, isCurrent, open)));
      update(trouble, failure);
    };
    repeat(500, pageSignal, draw);
    document.addEventListener("visibilitychange", draw, { signal: pageSignal });
    repeat(interval, pageSignal, async () => {
      try {
        await describe(context.id, lines, pageSignal);
        const asked = Date.now();
        await read(context.id, lines, pageSignal);
        [answered, took, failure] = [Date.now(), Date.now() - asked, ""];
      } catch (error) {
        failure = explain(error);
      }
      if (!pageSignal.aborted) draw();
    });
  }

  turn(0);
  const paging = variables.length > PAGE && [button("Previous", () => turn(-PAGE)), button("Next", () => turn(PAGE))];
  const list = h("div", { class: "values" }, table(["Name", "Value", "Quality", "Time"], body));
  return card("Values", trouble, list, h("div", { class: "toolbar" }, range, paging));
}

/** Browses each variable, since only its node says where its value is. @param {string} id @param {Line[]} lines @param {AbortSignal} signal */
async function describe(id, lines, signal) {
  const waiting = lines.filter((line) => !line.node);
  const work = async () => {
    for (let line; (line = waiting.shift()) && !signal.aborted;) {
      try {
        line.node = await browse(id, line.path, 1, signal);
      } catch (error) {
        line.reading = { status: "Bad", error: { detail: explain(error) } };
      }
    }
  };
  // Two at a time leave the browser's other connections free.
  await Promise.all([work(), work()]);
}

/** @param {string} id @param {Line[]} lines @param {AbortSignal} signal */
async function read(id, lines, signal) {
  const known = lines.filter((line) => line.node);
  if (known.length === 0) return;
  const query = known.map((line) => `path=${encodeURIComponent(line.node?.valuePath ?? line.path)}`).join("&");
  const { results } = await get(nodeRoute(id, `/$batch?${query}`), { signal });
  known.forEach((line, index) => (line.reading = results[index]));
}

/** @param {Line} line @param {boolean} isCurrent @param {(path: string) => void} open */
function cells({ path, name, node, reading }, isCurrent, open) {
  const hasValue = reading && isUsable(reading);
  const stamp = reading?.sourceTimestamp ?? reading?.serverTimestamp;
  const value = hasValue
    ? [h("bdi", {}, shorten(spell(reading), 80)), " ", h("bdi", { class: "muted" }, node?.unit?.symbol)]
    : "–";
  return [
    h(
      "th",
      { scope: "row" },
      button(name, () => open(path), { class: "link" }),
    ),
    h("td", { class: isCurrent ? "number" : "number stale" }, value),
    h("td", {}, reading && (isCurrent || !hasValue ? qualityBadge(reading) : badge("bad", "Not live"))),
    h("td", { class: "muted" }, hasValue && stamp && localTime(stamp)),
  ];
}
