// The form that creates a session, or changes one. Its fields and its JSON view edit one document.

import { button, complain, field, fill, h, hint, notice } from "./dom.js";
import { Problem, explain, get } from "./hub.js";
import { fault, parse } from "./json.js";
import { CONSUMERS, PROVIDERS, RULES, protocolOf } from "./protocols.js";
import { fileWarning, save } from "./saving.js";
import { fromText, locate, lookUp, masked, put, specOf, toText } from "./spec.js";

/** @import { Field, Protocol } from "./protocols.js" */
/** @import { Entry } from "./types.js" */
/** @typedef {{field: Field, input: HTMLInputElement | HTMLTextAreaElement}} Control */

/** @param {string} id @param {AbortSignal} signal */
export function changePage(id, signal) {
  const page = h("div");
  const fail = (/** @type {string} */ why) => fill(page, notice("bad", "The session cannot be changed.", why));
  get(`console/overview?id=${encodeURIComponent(id)}`, { signal }).then(
    ({ sessions: [old] }) => (old ? fill(page, formPage({ old }, signal)) : fail("It does not exist.")),
    (error) => fail(explain(error)),
  );
  return page;
}

/**
 * @param {{old?: Entry, isFirst?: boolean}} purpose
 * @param {AbortSignal} signal
 */
export function formPage({ old, isFirst }, signal) {
  /** @type {import("./spec.js").Spec} */
  let spec = old ? specOf(old.session) : { provider: firstOf(PROVIDERS), consumer: firstOf(CONSUMERS) };
  /** The controls, by their places in the document. @type {Map<string, Control>} */
  const controls = new Map();
  /** Set while the JSON view is shown. @type {((text: string) => string) | undefined} */
  let unmask;
  let isSending = false;
  const json = h("textarea", { class: "mono", rows: 18, spellcheck: "false" });
  const [body, refusal] = [h("div", { class: "stack" }), h("div", { role: "alert" })];
  const toggle = button("Edit as JSON", () => (unmask ? leaveJson() : showJson()));
  const label = old ? "Save changes" : "Create session";
  const submit = h("button", { class: "primary" }, label);

  /** @param {string} place @param {Field} setting */
  function control(place, setting) {
    const value = lookUp(spec, place);
    if (setting.kind === "flag" || setting.kind === "switch") {
      const box = h("input", { type: "checkbox", checked: Boolean(value) });
      const on = value || (setting.kind === "flag" ? true : {});
      box.addEventListener("change", () => put(spec, place, box.checked ? on : undefined));
      controls.set(place, { field: setting, input: box });
      return field(setting.label, box, setting.help);
    }
    const isLong = ["list", "lines", "paths", "json"].includes(setting.kind ?? "");
    const attributes = { placeholder: setting.example, spellcheck: "false", autocapitalize: "off" };
    const input = isLong
      ? h("textarea", { ...attributes, rows: 2, class: "mono" })
      : h("input", {
          ...attributes,
          type: setting.kind === "secret" ? "password" : "text",
          autocomplete: setting.kind === "secret" ? "new-password" : "off",
        });
    // A secret that the hub has, or one that is named, stays for as long as the field is empty.
    let kept = setting.kind === "secret" && (value?.$keep || value?.$secret) ? value : undefined;
    const text = kept ? "" : toText(setting, value);
    input.value = text ?? "Set in the JSON view";
    input.readOnly = text === undefined || (place === "id" && old !== undefined);
    input.addEventListener("input", () => {
      complain(input);
      if (!faultIn({ field: setting, input })) put(spec, place, fromText(setting, input.value) ?? kept);
    });
    controls.set(place, { field: setting, input });
    const help = h("span", {}, setting.help);
    if (kept) {
      const remove = () => {
        [kept, input.value, input.placeholder] = [undefined, "", ""];
        put(spec, place, undefined);
        fill(help, "It is dropped, unless you type a new one.");
        input.focus();
      };
      input.placeholder = kept.$secret ? `The named secret ${kept.$secret}` : "Unchanged";
      const removal = button("Remove", remove, { "aria-label": `Remove: ${setting.label}` });
      fill(help, "It is kept, unless you type a new one. ", removal);
    }
    const element = field(setting.label, input, help);
    element.classList.toggle("wide", setting.scheme !== undefined);
    return element;
  }

  /** @param {"provider" | "consumer"} side @param {string} title @param {Record<string, Protocol>} protocols */
  function section(side, title, protocols) {
    const fields = h("div", { class: "fields" });
    /** What was typed for each protocol, so that choosing another loses nothing. */
    const drafts = new Map([[protocolOf(spec[side]), spec[side]]]);
    /** @param {string} protocol */
    function choose(protocol) {
      spec[side] = drafts.get(protocol) ?? { protocol };
      drafts.set(protocol, spec[side]);
      [...controls.keys()].forEach((place) => place.startsWith(`${side}.`) && controls.delete(place));
      fill(
        fields,
        protocols[protocol]?.fields.map((setting) => control(`${side}.${setting.key}`, setting)),
      );
    }
    const choices = Object.entries(protocols).map(([protocol, profile]) => {
      const checked = protocol === protocolOf(spec[side]);
      const radio = h("input", { type: "radio", name: side, checked, onchange: () => choose(protocol) });
      return h("label", { class: "choice" }, radio, h("strong", {}, profile.title), " ", h("small", {}, profile.about));
    });
    choose(protocolOf(spec[side]));
    const error = h("div", { role: "alert", "data-side": side });
    return h(
      "fieldset",
      { class: "card" },
      h("legend", {}, title),
      h("div", { class: "choices" }, choices),
      error,
      fields,
    );
  }

  function showFields() {
    unmask = undefined;
    toggle.textContent = "Edit as JSON";
    const rules = h(
      "div",
      { class: "fields" },
      RULES.map((setting) => control(setting.key, setting)),
    );
    fill(
      body,
      section("provider", "1. Connect to", PROVIDERS),
      section("consumer", "2. Serve it as", CONSUMERS),
      h("fieldset", { class: "card" }, h("legend", {}, "3. Name and rules"), rules),
    );
  }

  /** Shows an error at the first field whose text has not reached the document. */
  function areFieldsValid() {
    const faulty = [...controls.values()].find(faultIn);
    if (faulty) complain(faulty.input, faultIn(faulty));
    return !faulty;
  }

  function showJson() {
    if (!areFieldsValid()) return;
    const secrets = [...controls].filter(([, entry]) => entry.field.kind === "secret").map(([place]) => place);
    ({ text: json.value, unmask } = masked(spec, secrets));
    toggle.textContent = "Edit as a form";
    const help = "Every setting in the manual can be given here. The form keeps those that it has no field for.";
    fill(body, h("div", { class: "card" }, field("Session as JSON", json, help)));
    complain(json);
  }

  function leaveJson() {
    const why = fault(json.value);
    if (why || !unmask) return complain(json, why);
    const edited = parse(unmask(json.value));
    if (![edited?.provider, edited?.consumer].every((side) => typeof side?.protocol === "string")) {
      return complain(json, "A session needs a provider and a consumer, each with a protocol.");
    }
    spec = edited;
    showFields();
  }

  /** Puts the hub's error at the field that it is about, or else as near as it can. @param {unknown} error */
  function place(error) {
    const detail = explain(error);
    const isRefusal = error instanceof Problem && error.status > 0;
    if (isRefusal && error.status === 412) {
      const title = /not exist/.test(detail) ? "been deleted" : "changed";
      const reload = button("Start again from how it is now", () => location.reload());
      const stale = notice("bad", `This session has ${title} since you opened it.`, "Nothing was saved. ", reload);
      return fill(refusal, stale).scrollIntoView({ block: "center" });
    }
    if (unmask && isRefusal) return complain(json, detail);
    const { place, words } = locate(detail);
    const faulty = [...controls].find(([key]) => `${place}.`.startsWith(`${key}.`))?.[1];
    if (faulty && isRefusal) return complain(faulty.input, words);
    const side = [...body.querySelectorAll("[data-side]")].find((element) =>
      place.startsWith(`${element.getAttribute("data-side")}`),
    );
    const title = isRefusal ? "The hub refused this." : "Look at the list of sessions before you try again.";
    fill(side ?? refusal, notice("bad", title, detail)).scrollIntoView({ block: "center" });
  }

  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (isSending) return;
    [refusal, ...body.querySelectorAll("[data-side]")].forEach((element) => fill(element));
    [json, ...[...controls.values()].map(({ input }) => input)].forEach((input) => complain(input));
    if (unmask && fault(json.value)) return complain(json, fault(json.value));
    if (!unmask && !areFieldsValid()) return;
    const text = unmask ? unmask(json.value) : JSON.stringify(spec);
    const onSend = () => void (submit.textContent = "Connecting…");
    isSending = true;
    try {
      if (!old) onSend();
      const { id } = old ? old.session : await get("sessions", { method: "POST", body: text });
      const isSaved = !old || (await save(old, text, onSend));
      if (isSaved && !signal.aborted) location.hash = `#/sessions/${id}`;
    } catch (error) {
      place(error);
    }
    [isSending, submit.textContent] = [false, label];
  }

  showFields();
  const title = old ? `Change ${old.session.id}` : isFirst ? "Connect your first device" : "New session";
  const about = "A session connects to one device and serves it in the protocol you choose. No tag list is needed.";
  const cancel = h("a", { class: "button", href: `#/sessions/${old?.session.id ?? ""}` }, "Cancel");
  return h(
    "form",
    { class: "page narrow stack", onsubmit, novalidate: true },
    h("div", { class: "page-head" }, h("div", {}, h("h1", {}, title), !old && hint(about)), toggle),
    old?.configured && fileWarning(),
    old &&
      old.withheld.length > 0 &&
      hint(`These secrets are kept for as long as their address stays: ${old.withheld.join(", ")}.`),
    body,
    refusal,
    h("div", { class: "actions sticky" }, !isFirst && cancel, submit),
  );
}

/** @param {Record<string, Protocol>} protocols */
const firstOf = (protocols) => ({ protocol: Object.keys(protocols)[0] });

/** @param {Control} control */
const faultIn = ({ field, input }) => (field.kind === "json" && input.value.trim() ? fault(input.value) : undefined);
