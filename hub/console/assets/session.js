// One session: how it is doing, and its tabs.

import { browseTab } from "./browse.js";
import { confirm } from "./dialog.js";
import { discoveredTab } from "./discovered.js";
import { badge, button, card, copyable, facts, fill, h, hint, notice, update } from "./dom.js";
import { explain, send, sessionRoute } from "./hub.js";
import { pretty } from "./json.js";
import { giveUp } from "./loss.js";
import { outboxTab } from "./outbox.js";
import { follow, outboxSummary, stateBadge, traffic } from "./overview.js";
import { addressesOf, titleOf } from "./protocols.js";
import { specOf } from "./spec.js";

/** @import { Entry, Overview } from "./types.js" */

/**
 * @typedef {object} Context What a tab knows of its session.
 * @property {string} id
 * @property {Entry} entry It is kept current.
 * @property {string | null} coap The origin of the hub's shared CoAP listener, if it has one.
 */

const MAX_WARNINGS = 5;

/**
 * @param {string} id
 * @param {string | undefined} tab
 * @param {string[]} trail The paths that lead to the selected node.
 * @param {AbortSignal} signal
 */
export function sessionPage(id, tab = "", trail, signal) {
  const [state, summary] = [h("span", { class: "badges", role: "status" }), h("dl", { class: "facts summary" })];
  const [trouble, refusal] = [h("div", { class: "stack", role: "status" }), h("div", { role: "alert" })];
  const [tabs, content] = [h("nav", { class: "tabs", "aria-label": "Session" }), h("div", { class: "tab" })];
  const actions = h("div", { class: "actions" });
  /** @type {Context | undefined} */
  let context;

  /** @param {Overview} overview */
  function onAnswer({ sessions: [entry], coap }) {
    actions.hidden = summary.hidden = tabs.hidden = content.hidden = !entry;
    if (!entry) {
      update(state);
      return update(trouble, notice("bad", "There is no such session.", "It may have been deleted."));
    }
    const { session } = entry;
    update(state, stateBadge(session.state), session.readOnly && badge("plain", "Read-only"));
    update(summary, [...summarise(entry).children]);
    update(trouble, troubles(entry));
    update(tabs, links(entry, tab));
    if (context) return void (context.entry = entry);
    const current = (context = { id, entry, coap });
    const change = h("a", { class: "button", href: `#/sessions/${id}/change` }, "Change");
    fill(
      actions,
      change,
      button("Delete", () => remove(current.entry, refusal), { class: "danger" }),
    );
    const tabsByName = { outbox: outboxTab, discovered: discoveredTab, settings: settingsTab };
    const chosen = Object.entries(tabsByName).find(([name]) => name === tab)?.[1];
    fill(content, chosen ? chosen(current, signal) : browseTab(current, trail, signal));
  }

  follow(
    () => ({ id }),
    signal,
    onAnswer,
    (reason) => {
      update(state, stateBadge(undefined));
      if (context) update(summary, [...summarise({ ...context.entry, rates: undefined, held: null }).children]);
      update(trouble, notice("bad", "This page is not current.", reason));
    },
  );
  const head = h("div", { class: "page-head" }, h("div", { class: "title" }, h("h1", {}, id), state), actions);
  return h("div", { class: "page session stack" }, head, summary, refusal, trouble, tabs, content);
}

/** @param {Entry} entry */
function summarise(entry) {
  const { provider, consumer, endpoint, outbox } = entry.session;
  return facts([
    [`Device · ${titleOf(provider)}`, h("span", { class: "mono" }, addressesOf(entry)[0])],
    [`Served as · ${titleOf(consumer)}`, h("span", { class: "mono" }, endpoint || "Not yet")],
    ["Traffic", traffic(entry)],
    ["Outbox", outbox && outboxSummary(entry)],
  ]);
}

/** @param {Entry} entry */
function troubles({ session: { state, lastError, warnings = [] } }) {
  const review = /certificate/i.test(lastError ?? "") && h("a", { href: "#/certificates" }, "Review certificates");
  const title = state === "down" ? "Not connected. The hub keeps trying." : "Last error:";
  return [
    lastError && notice("bad", title, lastError, " ", review),
    ...warnings.slice(0, MAX_WARNINGS).map((text) => notice("warn", "Warning:", text)),
    warnings.length > MAX_WARNINGS && hint(`Settings lists all ${warnings.length} warnings.`),
  ];
}

/** @param {Entry} entry @param {string} current */
function links({ session, discovers }, current) {
  const link = (/** @type {string} */ tab, /** @type {string} */ label) =>
    h("a", { href: `#/sessions/${session.id}/${tab}`, "aria-current": tab === current && "page" }, label);
  return [
    link("", "Browse"),
    discovers && link("discovered", "Discovered"),
    session.outbox && link("outbox", "Outbox"),
    link("settings", "Settings"),
  ];
}

/** @param {Context} context */
function settingsTab({ entry: { session, withheld, configured } }) {
  const security = session.security === "None" ? "None: neither signed nor encrypted" : session.security;
  return card(
    "Settings",
    facts([
      ["Comes from", configured ? "The configuration file" : "The API or this console"],
      ["Security towards the device", security],
      ["Consumers need a token", session.protected ? "Yes" : "No"],
      ["Secrets, which are never shown", withheld.join(", ")],
    ]),
    copyable(pretty(specOf(session)), "the settings"),
    (session.warnings ?? []).slice(MAX_WARNINGS).map((text) => notice("warn", "Warning:", text)),
  );
}

/** @param {Entry} entry @param {HTMLElement} refusal */
async function remove({ session, etag, configured }, refusal) {
  const ask = (/** @type {import("./dom.js").Child[]} */ loss) =>
    confirm(
      `Delete the session ${session.id}?`,
      "Delete session",
      h("p", {}, "Its endpoint stops at once, for every consumer that uses it."),
      configured && hint("It is in the configuration file, so it returns when the hub next starts or reloads."),
      ...loss,
    );
  const act = (/** @type {string} */ query) =>
    send(sessionRoute(session.id) + query, { method: "DELETE", ifMatch: etag });
  fill(refusal);
  try {
    if (await giveUp(session, true, ask, act)) location.hash = "#/sessions";
  } catch (error) {
    fill(refusal, notice("bad", "Deleting failed.", explain(error)));
  }
}
