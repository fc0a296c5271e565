// A session's outbox: its waiting writes and its dead letters.

import { choose } from "./dialog.js";
import { badge, button, card, count, facts, fill, h, hint, notice, table, update } from "./dom.js";
import { explain, get, repeat, sessionRoute } from "./hub.js";
import { localTime } from "./values.js";

/**
 * @typedef {object} Letter
 * @property {number} number
 * @property {string} accepted
 * @property {string} operation
 * @property {string} path
 * @property {boolean} mayHaveArrived
 * @property {string} [device] The one that it was accepted for.
 * @property {boolean} [redirected] The session now leads to another device or register.
 * @property {string} [detail]
 * @property {string} [body]
 * @property {string} [bodyBase64]
 *
 * @typedef {object} Page
 * @property {Letter[]} letters
 * @property {number} total Of all pages.
 * @property {number} [last] The highest number of all pages.
 * @property {number | null} [next]
 * @property {string} [device] The one that a retry writes to.
 * @property {string} destination The hub's name for that device.
 *
 * @typedef {"Retry" | "Discard" | "Cancel"} Verb
 * @typedef {{route: string, title: string, noun: string, about: string, reason: string, verbs: Verb[]}} Kind
 * @typedef {{what: string, query: string, shown: Letter[], total: number}} Selection
 */

const MAX_BODY_LENGTH = 2000;
const DONE = { Retry: "Queued again", Discard: "Discarded", Cancel: "Cancelled" };

/** @type {Kind[]} */
const KINDS = [
  {
    route: "waiting",
    title: "Waiting writes",
    noun: "waiting write",
    about: "Writes that the hub accepted, and sends when the device is back.",
    reason: "Last attempt",
    verbs: ["Cancel"],
  },
  {
    route: "dead",
    title: "Dead letters",
    noun: "dead letter",
    about: "Writes that the hub accepted and has given up on. They stay until you retry or discard them.",
    reason: "Why it was given up",
    verbs: ["Retry", "Discard"],
  },
];

/** @param {import("./session.js").Context} context @param {AbortSignal} signal */
export function outboxTab(context, signal) {
  const [counts, trouble] = [h("div"), h("div", { role: "alert" })];
  const lists = KINDS.map((kind) => letterList(kind, context, signal, load));

  async function load() {
    try {
      update(counts, summarise(await get(`${sessionRoute(context.id)}/outbox`, { signal })));
      for (const list of lists) await list.load();
      update(trouble);
    } catch (error) {
      update(trouble, notice("bad", "The outbox cannot be read.", explain(error)));
    }
  }

  repeat(1000, signal, load);
  return h("div", { class: "stack" }, trouble, card("Outbox", counts), ...lists.map((list) => list.element));
}

/**
 * @param {Kind} kind @param {import("./session.js").Context} context @param {AbortSignal} signal
 * @param {() => Promise<void>} refresh
 */
function letterList(kind, context, signal, refresh) {
  const route = `${sessionRoute(context.id)}/outbox/${kind.route}`;
  const [list, outcome] = [h("div", { class: "stack" }), h("div", { role: "status", tabindex: -1 })];
  /** What is on the screen. Each action is bounded by it. @type {Page & {after: number}} */
  let page = { letters: [], total: 0, destination: "", after: 0 };
  let wantedAfter = 0;
  const isBarred = (/** @type {Verb} */ verb) => verb === "Retry" && context.entry.session.readOnly;

  async function load() {
    const after = wantedAfter;
    page = { ...(await get(`${route}?after=${after}`, { signal })), after };
    const isEmpty = page.letters.length === 0;
    update(
      list,
      isEmpty ? hint("There are none.") : listing(),
      (!isEmpty || after > 0) && actions(),
      !isEmpty && kind.verbs.some(isBarred) && hint("The session is read-only, so nothing can be retried."),
    );
  }

  /** @param {Verb} verb @param {Selection} selection */
  async function act(verb, selection) {
    const { device, destination } = page;
    const pronoun = selection.total === 1 ? "it" : "them";
    const choices = verb === "Cancel" ? ["Keep waiting", `Cancel ${pronoun}`] : ["Cancel", verb];
    if (!(await choose(`${verb} ${selection.what}?`, choices, ...consequences(verb, selection, device)))) return;
    // Only a user who was told of another device agrees to it.
    const isRedirected = selection.shown.some((letter) => letter.redirected);
    const to = verb === "Retry" && isRedirected ? `&to=${encodeURIComponent(destination)}` : "";
    try {
      const [method, path] = verb === "Retry" ? ["POST", `${route}/retry`] : ["DELETE", route];
      const done = await get(`${path}?${selection.query}${to}`, { method });
      const rest = done.count < selection.total && `${selection.total - done.count} had already left this list.`;
      const doubt = done.mayHaveArrived > 0 && `${done.mayHaveArrived} may have reached the device before.`;
      const title = `${DONE[verb]}: ${count(done.count, kind.noun)}.`;
      fill(outcome, notice(rest || doubt ? "warn" : "plain", title, rest, " ", doubt));
    } catch (error) {
      fill(outcome, notice("bad", "That failed.", explain(error)));
    }
    outcome.focus({ preventScroll: selection.total === 1 && !outcome.querySelector(".bad, .warn") });
    await refresh();
  }

  /** @param {Letter} letter */
  function row(letter) {
    const { number } = letter;
    const what = `${kind.noun} ${number}`;
    const selection = { what, query: `after=${number - 1}&through=${number}`, shown: [letter], total: 1 };
    const buttons = kind.verbs.map((verb) =>
      button(verb, () => act(verb, selection), { "aria-label": `${verb} ${what}`, disabled: isBarred(verb) }),
    );
    const marks = [
      letter.mayHaveArrived ? badge("warn", "May have arrived") : badge("plain", "Not carried out"),
      letter.redirected && badge("warn", "Meant for another place"),
    ];
    return h(
      "tr",
      {},
      h("td", {}, h("div", {}, h("div", {}, `#${number}`), localTime(letter.accepted))),
      h("td", {}, h("div", {}, h("code", {}, `${letter.operation} ${letter.path}`), bodyOf(letter))),
      h("td", {}, h("div", {}, h("div", { class: "badges" }, marks), letter.detail)),
      h("td", {}, h("div", { class: "actions" }, buttons)),
    );
  }

  const listing = () => table(["Accepted", "Write", kind.reason, "Action"], h("tbody", {}, page.letters.map(row)));

  /** @param {boolean} isAll Else only those on this page. @returns {Selection} */
  function several(isAll) {
    const { letters: shown, after, last } = page;
    const total = isAll ? page.total : shown.length;
    const query = isAll ? `through=${last}` : `after=${after}&through=${shown.at(-1)?.number}`;
    return { what: count(total, kind.noun), query, shown, total };
  }

  function actions() {
    const turn = (/** @type {string} */ label, /** @type {number} */ after) =>
      button(label, () => ((wantedAfter = after), outcome.focus(), refresh()), { "data-after": after });
    const scopes = page.total > page.letters.length ? [false, true] : [true];
    const buttons = kind.verbs.flatMap((verb) =>
      scopes.map((isAll) =>
        button(`${verb} ${isAll ? "all" : "this page"}`, () => act(verb, several(isAll)), {
          class: verb !== "Retry" && "danger",
          disabled: isBarred(verb),
        }),
      ),
    );
    return h(
      "div",
      { class: "actions" },
      page.after > 0 && turn("Oldest", 0),
      typeof page.next === "number" && turn("Newer", page.next),
      page.letters.length > 0 && buttons,
    );
  }

  return { load, element: card(kind.title, hint(kind.about), outcome, list) };
}

/** @param {Verb} verb @param {Selection} selection @param {string | undefined} device */
function consequences(verb, { shown, total }, device) {
  const only = total === 1 ? shown[0] : undefined;
  const some = (/** @type {Letter[]} */ letters) => (only ? "It" : `${letters.length} of those shown`);
  const doubtful = shown.filter((letter) => letter.mayHaveArrived);
  const redirected = shown.filter((letter) => letter.redirected);
  const meant = [...new Set(redirected.flatMap((letter) => (letter.device !== device && letter.device) || []))];
  const isRetry = verb === "Retry";
  return [
    facts([
      ["Path", only && h("code", {}, only.path)],
      ["Body", only && bodyOf(only)],
      ["It is written to", isRetry && device && h("code", {}, device)],
    ]),
    total > shown.length && notice("warn", `${total - shown.length} of them are on other pages.`),
    doubtful.length > 0 &&
      notice(
        "warn",
        `${some(doubtful)} may or may not have happened.`,
        isRetry ? "A retry may do it twice." : "It was sent and no answer came, so look at the device.",
      ),
    isRetry &&
      redirected.length > 0 &&
      notice(
        "bad",
        `${some(redirected)} had another device or register as the target.`,
        meant.length > 0 && `That was ${meant.join(", ")}.`,
      ),
    isRetry
      ? notice("warn", "An old value may overwrite a newer one.", "Retried writes are sent after those made since.")
      : h("p", {}, "The hub makes no further attempt, and this cannot be undone."),
  ];
}

/** @param {import("./types.js").Holdings} held */
const summarise = (held) =>
  facts([
    ["Waiting for the device", count(held.waiting, "write")],
    ["Given up on", count(held.deadLetters, "dead letter")],
    ["On disk", count(held.bytes, "byte")],
    ["Changes still to publish", held.publishBytes > 0 && count(held.publishBytes, "byte")],
  ]);

/** @param {Letter} letter */
function bodyOf({ body, bodyBase64 }) {
  const text = body ?? (bodyBase64 ? `In base64: ${bodyBase64}` : "No body");
  return h("code", { class: "data" }, text.length > MAX_BODY_LENGTH ? `${text.slice(0, MAX_BODY_LENGTH)}…` : text);
}
