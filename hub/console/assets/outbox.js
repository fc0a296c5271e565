// A session's outbox and its dead letters.

import { confirm } from "./dialog.js";
import { button, card, count, facts, fill, h, hint, notice, table, update } from "./dom.js";
import { explain, get, repeat, send, sessionRoute } from "./hub.js";
import { localTime } from "./values.js";

/**
 * @typedef {object} Letter
 * @property {number} number
 * @property {string} accepted
 * @property {string} operation
 * @property {string} path
 * @property {string} detail
 * @property {string} [body]
 * @property {string} [bodyBase64]
 */

const MAX_BODY_LENGTH = 2000;

/** @param {import("./session.js").Context} context @param {AbortSignal} signal */
export function outboxTab(context, signal) {
  const route = `${sessionRoute(context.id)}/outbox`;
  const [counts, list, trouble] = [h("div"), h("div", { class: "stack" }), h("div", { role: "alert" })];
  const outcome = h("div", { role: "status", tabindex: -1 });
  let after = "";

  async function load() {
    try {
      /** @type {import("./types.js").Holdings} */
      const held = await get(route, { signal });
      const { letters, next } = await get(`${route}/dead${after}`, { signal });
      update(trouble);
      update(counts, summarise(held));
      update(
        list,
        letters.length > 0 ? [listing(letters), actions(next)] : [hint("There are none."), after && actions(next)],
      );
    } catch (error) {
      update(trouble, notice("bad", "The outbox cannot be read.", explain(error)));
    }
  }

  /** @param {"Retry" | "Discard"} verb @param {Letter} [letter] Else all of them. */
  async function sort(verb, letter) {
    const what = letter ? `dead letter ${letter.number}` : "all dead letters";
    const consequence =
      verb === "Retry"
        ? notice("warn", "An old value may overwrite a newer one.", "Retried writes are sent after those made since.")
        : h("p", {}, "What is discarded is never delivered, and cannot be brought back.");
    const details =
      letter &&
      facts([
        ["Path", h("code", {}, letter.path)],
        ["Body", bodyOf(letter)],
      ]);
    if (!(await confirm(`${verb} ${what}?`, verb, details, consequence))) return;
    const only = letter ? `?number=${letter.number}` : "";
    try {
      if (verb === "Retry") await send(`${route}/dead/retry${only}`, { method: "POST" });
      else await send(`${route}/dead${only}`, { method: "DELETE" });
      fill(outcome, notice("plain", `${verb === "Retry" ? "Queued again" : "Discarded"}: ${what}.`));
    } catch (error) {
      fill(outcome, notice("bad", "That failed.", explain(error)));
    }
    outcome.focus();
    await load();
  }

  /** @param {Letter[]} letters */
  function listing(letters) {
    const rows = letters.map((letter) => {
      const act = (/** @type {"Retry" | "Discard"} */ verb) =>
        button(verb, () => sort(verb, letter), { "aria-label": `${verb} dead letter ${letter.number}` });
      return h(
        "tr",
        {},
        h("td", {}, localTime(letter.accepted)),
        h("td", {}, h("div", {}, h("code", {}, `${letter.operation} ${letter.path}`), bodyOf(letter))),
        h("td", {}, letter.detail),
        h("td", {}, h("div", { class: "actions" }, act("Retry"), act("Discard"))),
      );
    });
    return table(["Accepted", "Write", "Why it was not delivered", "Action"], h("tbody", {}, rows));
  }

  /** @param {number | null | undefined} next */
  function actions(next) {
    const turn = (/** @type {string} */ label, /** @type {string} */ query) =>
      button(label, () => ((after = query), outcome.focus(), load()), { "data-query": query });
    return h(
      "div",
      { class: "actions" },
      after && turn("Oldest", ""),
      typeof next === "number" && turn("Newer", `?after=${next}`),
      button("Retry all", () => sort("Retry")),
      button("Discard all", () => sort("Discard"), { class: "danger" }),
    );
  }

  repeat(1000, signal, load);
  const about = hint("Writes that the hub accepted and could not deliver. They stay until you retry or discard them.");
  return h("div", { class: "stack" }, trouble, card("Outbox", counts), card("Dead letters", about, outcome, list));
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
