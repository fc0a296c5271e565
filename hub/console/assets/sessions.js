// The list of sessions.

import { count, fill, h, hint, notice, table, update } from "./dom.js";
import { follow, outboxSummary, stateBadge, traffic } from "./overview.js";
import { addressesOf, titleOf } from "./protocols.js";

/** @import { Entry, Overview } from "./types.js" */

const HEADINGS = ["Session", "State", "Device", "Served as", "Traffic", "Outbox"];

/**
 * @param {boolean} isEntrance An empty hub then leads straight to the form.
 * @param {AbortSignal} signal
 */
export function sessionsPage(isEntrance, signal) {
  const search = h("input", { type: "search", placeholder: "Search", "aria-label": "Search the sessions" });
  const [summary, trouble, body, footer] = [hint(), h("div", { role: "alert" }), h("tbody"), h("div")];
  const list = h("div", { class: "card flush sessions", hidden: true }, table(HEADINGS, body));
  /** @type {Map<string, HTMLElement>} */
  let rows = new Map();
  /** @type {Entry[]} */
  let entries = [];

  /** @param {boolean} isLive */
  function draw(isLive) {
    rows = new Map(entries.map(({ session: { id } }) => [id, rows.get(id) ?? h("tr")]));
    const wanted = [...rows.values()];
    entries.forEach((entry, index) => update(wanted[index], cells(entry, isLive)));
    // Moving a row would take the focus from its link.
    [...body.children].forEach((row) => wanted.some((kept) => kept === row) || row.remove());
    wanted.forEach(
      (row, index) => body.children[index] === row || body.insertBefore(row, body.children[index] ?? null),
    );
    list.hidden = entries.length === 0;
    list.classList.toggle("outdated", !isLive);
  }

  /** @param {Overview} overview */
  function onAnswer({ total, down, matching, sessions }) {
    if (total === 0 && isEntrance) return location.replace("#/new?first");
    entries = sessions;
    update(trouble);
    fill(summary, count(total, "session"), down > 0 && `, ${down} down`);
    update(
      footer,
      total === 0 &&
        empty("There are no sessions", "A session connects to one device and serves it in another protocol."),
      total > 0 && matching === 0 && empty("No session matches", "The search looks at names, addresses and endpoints."),
      matching > sessions.length &&
        hint(`${sessions.length} of ${matching} are shown, those that are down first. Search to find another.`),
    );
    draw(true);
  }

  follow(
    () => ({ search: search.value.trim() }),
    signal,
    onAnswer,
    (reason) => {
      update(trouble, notice("bad", "This list is not current.", reason));
      draw(false);
    },
  );
  const create = h("a", { class: "button primary", href: "#/new" }, "New session");
  const head = h("div", { class: "page-head" }, h("div", {}, h("h1", {}, "Sessions"), summary), search, create);
  return h("div", { class: "page stack" }, head, trouble, list, footer);
}

/** @param {string} title @param {string} text */
const empty = (title, text) => h("div", { class: "card empty" }, h("h2", {}, title), hint(text));

/** @param {Entry} entry @param {boolean} isLive */
function cells(entry, isLive) {
  const { id, state, lastError, warnings = [], provider, consumer, endpoint, readOnly } = entry.session;
  const link = h("a", { href: `#/sessions/${id}` }, id);
  const contents = [
    [stateBadge(isLive ? state : undefined), lastError && h("small", { class: "text-bad" }, lastError)],
    [h("span", {}, titleOf(provider)), h("small", { class: "mono" }, addressesOf(entry)[0])],
    [h("span", {}, titleOf(consumer), readOnly && ", read-only"), h("small", { class: "mono" }, endpoint)],
    isLive ? traffic(entry) : [],
    outboxSummary(entry),
  ];
  if (warnings.length > 0) contents[0].push(h("small", { class: "text-warn" }, count(warnings.length, "warning")));
  return [
    h("th", { scope: "row" }, link),
    ...contents.map((content, index) => h("td", { "data-label": HEADINGS[index + 1] }, h("div", {}, content))),
  ];
}
