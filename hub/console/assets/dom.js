// Builds the page from elements and text nodes. Nothing here parses markup.

/** @typedef {Node | string | false | null | undefined} Part */
/** @typedef {Part | Part[]} Child */
/** @typedef {Record<string, string | number | boolean | undefined | ((event: any) => unknown)>} Attributes */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes A function is a listener, and `false` leaves one out.
 * @param {Child[]} children
 */
function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice("on".length), value);
    else if (value !== false && value !== undefined) element.setAttribute(name, value === true ? "" : `${value}`);
  }
  return fill(element, ...children);
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Attributes} attributes
 * @param {...Child} children
 */
export function h(tag, attributes = {}, ...children) {
  return build(document.createElement(tag), attributes, children);
}

/**
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {...Child} children
 */
export function svg(tag, attributes = {}, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * @template {Element} E
 * @param {E} element
 * @param {...Child} children
 */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat().flatMap((child) => (child ? [child] : [])));
  return element;
}

/**
 * Like `fill`, but leaves alone what would look the same, so that focus and selected text survive
 * a refresh. Listeners must therefore depend on nothing that the markup does not show.
 * @param {Element} element
 * @param {...Child} children
 */
export function update(element, ...children) {
  const wanted = [...fill(document.createElement("div"), ...children).childNodes];
  const present = [...element.childNodes];
  wanted.forEach((child, index) => {
    if (!present[index]) element.append(child);
    else if (!present[index].isEqualNode(child)) present[index].replaceWith(child);
  });
  present.slice(wanted.length).forEach((child) => child.remove());
}

let idsEver = 0;
export const newId = () => `e${++idsEver}`;

/**
 * @param {string} label
 * @param {() => unknown} onclick
 * @param {Attributes} attributes
 */
export const button = (label, onclick, attributes = {}) =>
  h("button", { type: "button", onclick, ...attributes }, label);

/** @typedef {"good" | "warn" | "bad" | "plain"} Tone */

/** @param {Tone} tone @param {string} text */
export const badge = (tone, text) => h("span", { class: `badge ${tone}` }, text);

/** @param {Tone} tone @param {string} title @param {...Child} detail */
export const notice = (tone, title, ...detail) =>
  h("div", { class: `notice ${tone}` }, h("strong", {}, title), " ", h("span", {}, ...detail));

/** @param {...Child} text */
export const hint = (...text) => h("p", { class: "hint" }, ...text);

/** @param {string} title @param {...Child} children */
export const card = (title, ...children) =>
  h("section", { class: "card", "aria-label": title }, h("h3", {}, title), ...children);

/** @param {[string, Child][]} pairs Those with no value are left out. */
export const facts = (pairs) =>
  h(
    "dl",
    { class: "facts" },
    pairs.map(([name, value]) => value && h("div", {}, h("dt", {}, name), h("dd", {}, value))).flat(),
  );

/** @param {string[]} headings @param {HTMLElement} body */
export const table = (headings, body) =>
  h(
    "table",
    {},
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        headings.map((text) => h("th", { scope: "col" }, text)),
      ),
    ),
    body,
  );

/**
 * A labelled control, with a place for its error.
 * @param {Child} label
 * @param {HTMLElement} control
 * @param {Child} [help]
 */
export function field(label, control, help) {
  const [id, helpId, errorId] = [newId(), newId(), newId()];
  control.id = id;
  control.setAttribute("aria-describedby", `${helpId} ${errorId}`);
  return h(
    "div",
    { class: "field" },
    h("label", { for: id }, label),
    control,
    h("p", { class: "hint", id: helpId }, help),
    h("p", { class: "error", id: errorId, role: "alert" }),
  );
}

/** Shows a field's error and goes there, or with no text clears it. @param {HTMLElement} control */
export function complain(control, text = "") {
  control.setAttribute("aria-invalid", `${text !== ""}`);
  control.closest(".field")?.querySelector(".error")?.replaceChildren(text);
  if (text) control.focus();
}

/** @param {number} number @param {string} noun */
export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

/** @param {Blob} content @param {string} name */
export function download(content, name) {
  const href = URL.createObjectURL(content);
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** @param {string} text @param {string} what For those who cannot see where the button stands. */
export function copyable(text, what) {
  const code = h("code", {}, text);
  const copy = button("Copy", async () => {
    getSelection()?.selectAllChildren(code);
    try {
      await navigator.clipboard.writeText(text);
      copy.textContent = "Copied";
    } catch {
      // Beyond loopback, only a page with TLS has the clipboard.
      copy.textContent = document.execCommand("copy") ? "Copied" : "Press Ctrl+C";
    }
    setTimeout(() => (copy.textContent = "Copy"), 2000);
  });
  copy.setAttribute("aria-label", `Copy ${what}`);
  return h("div", { class: "copyable" }, code, copy);
}
