// Writes and calls. Each is confirmed first, is sent once, and has its true outcome reported.

import { confirm } from "./dialog.js";
import { button, card, facts, fill, h, hint, notice } from "./dom.js";
import { editor, kindOf } from "./editor.js";
import { asProblem, nodeRoute, send } from "./hub.js";
import { fault, isCompound, parse, pretty } from "./json.js";
import { addressesOf, profileOf } from "./protocols.js";
import { nameOf } from "./tree-model.js";
import { clock, isGood, shorten, spell } from "./values.js";

/** @import { Context } from "./session.js" */
/** @import { Node, Reading, Session } from "./types.js" */

/** @param {Session} session @param {number} status @param {any} answer @param {boolean} isCall */
function success(session, status, answer, isCall) {
  if (status === 202 && session.outbox) {
    return notice(
      "warn",
      "Only stored, not confirmed.",
      "It waits in the outbox, and is delivered when the device takes it.",
    );
  }
  if (status === 202) return notice("warn", "Accepted, not confirmed.", "The device has not said that it is done.");
  if (isCall) return notice("good", "Confirmed.", "The call has run.");
  if (typeof answer?.status === "string" && answer.status !== "Good") {
    return notice("warn", "Confirmed, with a remark.", `The device answered ${answer.status}, so check the value.`);
  }
  return notice("good", "Confirmed.", profileOf(session.provider)?.confirmation ?? "The device took it.");
}

/** @param {unknown} error */
function failure(error) {
  const { kind, status, message } = asProblem(error);
  if (kind === "unavailable" || kind === "overloaded")
    return notice("bad", "Not sent.", `Nothing was changed: ${message}`);
  if (kind === "invalid" || (status >= 400 && status < 500)) return notice("bad", "Refused.", message);
  return notice(
    "warn",
    "Outcome unknown.",
    `It may or may not have happened, so check before you repeat it: ${message}`,
  );
}

/**
 * A form that changes something at the device.
 * @param {Context} context
 * @param {Node} node
 * @param {"Write" | "Call"} verb
 * @param {() => {body: string, details: [string, import("./dom.js").Child][], summary: string} | undefined} prepare
 * @param {...import("./dom.js").Child} fields
 */
function changeForm(context, node, verb, prepare, ...fields) {
  const [outcome, isCall] = [h("div", { class: "stack outcome", role: "status" }), verb === "Call"];
  const submit = h("button", { class: "primary" }, `${verb}…`);
  const path = node.valuePath ?? node.path;

  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    const change = submit.ariaDisabled ? undefined : prepare();
    if (!change) return;
    const { session } = context.entry;
    const mayWait =
      !isCall &&
      session.outbox &&
      notice("warn", "This session has an outbox.", "If the device is away, the value is stored and written later.");
    const where = facts([
      ["Session", `${session.id} (${addressesOf(context.entry).join(", else ")})`],
      ["Path", h("code", {}, path)],
    ]);
    const what = facts(change.details);
    what.classList.add("comparison");
    if (!(await confirm(`${verb} ${nameOf(node)}?`, verb, where, what, mayWait))) return;
    submit.ariaDisabled = "true";
    fill(outcome, notice("plain", "Waiting for the answer…"));
    const sent = hint(`${change.summary} at ${clock(Date.now())}.`);
    try {
      const response = await send(nodeRoute(context.id, path), { method: "POST", body: change.body });
      const text = await response.text();
      const answer = fault(text) ? undefined : parse(text);
      fill(outcome, success(session, response.status, answer, isCall), isCall && outputs(node, answer?.outputs), sent);
    } catch (error) {
      fill(outcome, failure(error), sent);
    }
    submit.ariaDisabled = null;
    if (outcome.isConnected) outcome.scrollIntoView({ block: "nearest" });
    else report(`${verb} ${nameOf(node)}`, outcome);
  }

  return h(
    "form",
    { class: "stack", onsubmit },
    h("div", { class: `change ${verb.toLowerCase()}` }, ...fields, submit),
    outcome,
  );
}

/** Shows an outcome even if the user has left the page. @param {string} title @param {HTMLElement} outcome */
function report(title, outcome) {
  const late = card(
    title,
    outcome,
    h(
      "div",
      { class: "actions" },
      button("Dismiss", () => late.remove()),
    ),
  );
  late.role = "alert";
  document.getElementById("late")?.append(late);
}

/** @param {Node} node @param {unknown[] | undefined} values */
const outputs = (node, values = []) =>
  facts(
    values.map((value, index) => [node.outputs?.[index]?.name || `Output ${index + 1}`, data(spell({ value }, true))]),
  );

/** @param {string} text @param {string} [unit] */
const data = (text, unit) => [h("code", { class: "data" }, shorten(text, 20_000)), unit && ` ${unit}`];

/**
 * @param {Context} context
 * @param {Node} node
 * @param {() => Reading | undefined} current
 * @param {() => void} onEdit
 */
export function writeCard(context, node, current, onEdit) {
  const type = { dataType: node.dataType ?? "BaseDataType", valueRank: node.valueRank ?? -1 };
  const unit = node.unit?.symbol;
  const make = (/** @type {import("./editor.js").Kind} */ valueKind) =>
    editor(unit ? `New value in ${unit}` : "New value", valueKind, type);
  let kind = kindOf(type.dataType, type.valueRank);
  let value = make(kind);

  function prepare() {
    const [body, now] = [value.take(), current()];
    if (body === undefined) return undefined;
    const old = now
      ? [...data(kind === "text" ? JSON.stringify(now.value) : spell(now), unit), !isGood(now) && ` (${now.status})`]
      : "Not known";
    /** @type {[string, import("./dom.js").Child][]} */
    const details = [
      ["Current value", old],
      ["New value", data(body, unit)],
    ];
    return { body, details, summary: `${shorten(body, 80)} was submitted` };
  }

  const copy = button("Start from the current value", () => {
    const held = current()?.value;
    if (held !== undefined) value.input.value = isCompound(held) ? pretty(held) : JSON.stringify(held);
    value.input.focus();
    onEdit();
  });
  const form = changeForm(context, node, "Write", prepare, value.element, copy);
  copy.hidden = kind !== "json";
  form.addEventListener("input", onEdit);
  return {
    element: card("Write", form),
    draft: () => value.draft(),
    /** A value reveals its kind if its type's name does not. A field that is in use is not changed. @param {Reading} held */
    learn(held) {
      const better = kindOf(type.dataType, type.valueRank, held);
      if (better === kind || value.input.value !== "" || document.activeElement === value.input) return;
      const before = value.element;
      [kind, value] = [better, make(better)];
      before.replaceWith(value.element);
      copy.hidden = kind !== "json";
    },
  };
}

/**
 * @param {Context} context
 * @param {Node} node
 * @param {string | undefined} parent The path of the object under which it was selected.
 * @param {() => void} onEdit
 */
export function callCard(context, node, parent, onEdit) {
  const inputs = node.inputs ?? [];
  const names = inputs.map((input, index) => input.name || `Argument ${index + 1}`);
  const takesPayload = profileOf(context.entry.session.provider)?.hasPayloads && inputs.length === 1;
  const editors = inputs.map((input, index) =>
    takesPayload
      ? editor(names[index], "open", { dataType: "BaseDataType", valueRank: -1 })
      : editor(names[index], kindOf(input.dataType, input.valueRank), input),
  );
  const owners = node.references
    .filter((reference) => !reference.forward && reference.hierarchical)
    .map((reference) => reference.path);
  const object = owners.length > 1 && parent && owners.includes(parent) ? parent : undefined;

  /** @param {(string | undefined)[]} values */
  function bodyOf(values) {
    if (values.includes(undefined)) return undefined;
    const given = takesPayload ? values[0] : `[${values.join(",")}]`;
    return `{"call":{${object ? `"object":${JSON.stringify(object)},` : ""}"arguments":${given}}}`;
  }

  function prepare() {
    // It goes backwards, so that the first invalid field ends up with the focus.
    const values = editors
      .toReversed()
      .map((argument) => argument.take())
      .reverse();
    const body = bodyOf(values);
    /** @type {[string, import("./dom.js").Child][]} */
    const details = names.map((name, index) => [name, data(values[index] ?? "")]);
    if (object) details.unshift(["On", data(object)]);
    return body === undefined ? undefined : { body, details, summary: "The call was submitted" };
  }

  const fields = editors.length > 0 ? editors.map((argument) => argument.element) : hint("It takes no arguments.");
  const form = changeForm(context, node, "Call", prepare, fields);
  form.addEventListener("input", onEdit);
  return { element: card("Call", form), draft: () => bodyOf(editors.map((argument) => argument.draft())) };
}
