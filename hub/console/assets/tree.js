// The tree as a widget. Only the rows in view are in the page, and the focus stays on the tree
// itself, so that it survives them.

import { button, count, h, hint, notice, svg, update } from "./dom.js";
import { repeat } from "./hub.js";
import { Model, canOpen, isFolder } from "./tree-model.js";

/** @import { Item, Row } from "./tree-model.js" */

/** The height of a row in pixels, as in browse.css. */
const [ROW, INDENT] = [30, 16];
const SPARE_ROWS = 8;
const TYPING_PAUSE = 700;

/** @type {Record<string, string>} */
const ICONS = {
  Object: "M1.5 3.5h4.5l1.5 2h7v7.5h-13z",
  Variable: "M1 8.5h3l2-5 3.5 9 2-4h3.5",
  Method: "M4.5 2.5l8.5 5.5-8.5 5.5z",
};

/** @param {string} nodeClass */
export const iconOf = (nodeClass) =>
  svg(
    "svg",
    { class: `icon ${nodeClass}`, viewBox: "0 0 16 16", "aria-hidden": "true" },
    svg("path", { d: ICONS[nodeClass] ?? ICONS.Object }),
  );

export class Tree {
  /** @type {Row[]} */
  #rows = [];
  /** The elements that are in the page. @type {Map<Item, HTMLElement>} */
  #drawn = new Map();
  /** The item that has the keyboard focus. @type {Item | undefined} */
  #active;
  /** @type {Item | undefined} */
  #selected;
  #typed = { text: "", time: 0 };
  #canvas = h("div", { class: "rows", role: "none" });
  #view = h("div", { class: "tree", role: "tree", tabindex: 0, "aria-label": "Address space" }, this.#canvas);
  #filter = h("input", { type: "search", placeholder: "Filter what is open", "aria-label": "Filter the tree" });
  #status = h("div", { class: "tree-status", role: "status" });
  #onSelect;

  /** @param {string} id @param {AbortSignal} signal @param {(item: Item, isByPointer?: boolean) => void} onSelect */
  constructor(id, signal, onSelect) {
    this.model = new Model(id, signal, () => this.#layOut());
    this.#onSelect = onSelect;
    this.#view.addEventListener("scroll", () => this.#draw());
    this.#view.addEventListener("keydown", (event) => this.#onKey(event));
    this.#filter.addEventListener("input", () => ((this.#view.scrollTop = 0), this.#layOut()));
    this.#filter.addEventListener("keydown", (event) => {
      if (event.key !== "ArrowDown" && event.key !== "Enter") return;
      event.preventDefault();
      this.#view.focus();
    });
    const resizing = new ResizeObserver(() => this.#draw());
    resizing.observe(this.#view);
    signal.addEventListener("abort", () => resizing.disconnect());
    const bar = h(
      "div",
      { class: "toolbar" },
      this.#filter,
      button("Refresh", () => this.model.refresh()),
    );
    this.element = h("div", { class: "tree-pane" }, bar, this.#status, this.#view);
    // A device that connects later appears by itself.
    const { root } = this.model;
    repeat(1500, signal, () => (root.trouble || !root.children?.length) && this.model.refresh());
  }

  /** Marks an item as the selected one, and opens it if it is a folder. @param {Item | undefined} item */
  mark(item) {
    this.#selected = item;
    if (item) {
      item.isOpen ||= isFolder(item);
      if (item.nodeClass !== "Method") this.model.load(item);
    }
    this.#layOut();
    this.#moveTo(item);
  }

  /** @param {Item} item @param {boolean} isOpen */
  #setOpen(item, isOpen) {
    item.isOpen = isOpen;
    if (isOpen) this.model.load(item);
    this.#layOut();
  }

  #layOut() {
    const filter = this.#filter.value.trim().toLowerCase();
    this.#rows = this.model.rows(filter);
    if (this.#indexOf(this.#active) < 0) {
      this.#active = this.#rows.find(({ item }) => item.name.toLowerCase().includes(filter))?.item;
    }
    this.#canvas.style.height = `${this.#rows.length * ROW}px`;
    const { trouble, children } = this.model.root;
    const found = filter && `${count(this.#rows.length, "row")} for this filter. It searches only what is open.`;
    const state = children
      ? children.length === 0 && "Nothing is listed. If you know a path, open it below."
      : "Loading…";
    update(
      this.#status,
      trouble ? notice("warn", "Cannot browse.", trouble) : (state || found) && hint(state || found),
    );
    this.#draw();
  }

  /** @param {Item | undefined} item */
  #indexOf(item) {
    return this.#rows.findIndex((row) => row.item === item);
  }

  #draw() {
    const first = Math.max(0, Math.floor(this.#view.scrollTop / ROW) - SPARE_ROWS);
    const length = Math.ceil(this.#view.clientHeight / ROW) + 2 * SPARE_ROWS;
    const indexes = new Set([...Array.from({ length }, (_, offset) => first + offset), this.#indexOf(this.#active)]);
    const wanted = [...indexes].filter((index) => this.#rows[index]).sort((one, other) => one - other);
    const drawn = new Map(wanted.map((index) => [this.#rows[index].item, this.#row(this.#rows[index], index)]));
    // A row that stays is not touched, or a click on it could be lost.
    this.#drawn.forEach((element, item) => drawn.has(item) || element.remove());
    [...drawn.values()].forEach((element, index) => {
      const present = this.#canvas.children[index] ?? null;
      if (present !== element) this.#canvas.insertBefore(element, present);
    });
    this.#drawn = drawn;
    if (this.#active) this.#view.setAttribute("aria-activedescendant", `node${this.#active.key}`);
    else this.#view.removeAttribute("aria-activedescendant");
  }

  /** @param {Row} row @param {number} index */
  #row({ item, level, position, siblings }, index) {
    const onclick = (/** @type {MouseEvent} */ event) => {
      this.#active = item;
      const isTwisty = event.target instanceof Element && event.target.matches(".twisty") && canOpen(item);
      if (isTwisty) this.#setOpen(item, !item.isOpen);
      else this.#onSelect(item, true);
    };
    const element = this.#drawn.get(item) ?? h("div", { role: "treeitem", id: `node${item.key}`, onclick });
    Object.assign(element, {
      className: item === this.#active ? "active" : "",
      title: item.trouble ?? item.name,
      ariaLabel: item.name,
      ariaLevel: `${level}`,
      ariaPosInSet: `${position}`,
      ariaSetSize: `${siblings}`,
      ariaSelected: `${item === this.#selected}`,
      ariaExpanded: canOpen(item) ? `${item.isOpen}` : null,
      ariaBusy: item.loading ? "true" : null,
    });
    Object.assign(element.style, { top: `${index * ROW}px`, paddingLeft: `${(level - 1) * INDENT}px` });
    const size = item.isOpen && item.children && item.children.length > 20 && item.children.length.toLocaleString("en");
    const remark = item.loading && item.isOpen ? "loading…" : item.trouble ? "incomplete" : size;
    update(
      element,
      h("span", { class: "twisty" }),
      iconOf(item.nodeClass),
      h("bdi", {}, item.name),
      remark && h("small", { class: item.trouble ? "text-warn" : "muted" }, remark),
    );
    return element;
  }

  /** @param {Item | undefined} item */
  #moveTo(item) {
    const top = this.#indexOf(item) * ROW;
    if (top < 0) return;
    this.#active = item;
    const view = this.#view;
    view.scrollTop = Math.min(top, Math.max(view.scrollTop, top + ROW - view.clientHeight));
    this.#draw();
  }

  /** @param {KeyboardEvent} event */
  #onKey(event) {
    const item = this.#active;
    if (!item || event.ctrlKey || event.metaKey || event.altKey) return;
    const [rows, index, page] = [this.#rows, this.#indexOf(item), Math.floor(this.#view.clientHeight / ROW)];
    const step = (/** @type {number} */ by) =>
      this.#moveTo(rows[Math.max(0, Math.min(rows.length - 1, index + by))].item);
    /** @type {Record<string, () => unknown>} */
    const keys = {
      ArrowDown: () => step(1),
      ArrowUp: () => step(-1),
      PageDown: () => step(page),
      PageUp: () => step(-page),
      Home: () => step(-rows.length),
      End: () => step(rows.length),
      ArrowRight: () => (item.isOpen ? rows[index + 1]?.item.parent === item && step(1) : this.#setOpen(item, true)),
      ArrowLeft: () => (item.isOpen && canOpen(item) ? this.#setOpen(item, false) : this.#moveTo(item.parent)),
      Enter: () => this.#onSelect(item),
      " ": () => this.#onSelect(item),
    };
    if (Object.hasOwn(keys, event.key)) keys[event.key]();
    else if (event.key.length === 1) this.#seek(event, index);
    else return;
    event.preventDefault();
  }

  /** Goes to the next name that starts with what has just been typed. @param {KeyboardEvent} event @param {number} index */
  #seek({ key, timeStamp }, index) {
    const before = timeStamp - this.#typed.time < TYPING_PAUSE ? this.#typed.text : "";
    this.#typed = { text: before + key.toLowerCase(), time: timeStamp };
    const from = before ? index : index + 1;
    const order = [...this.#rows.slice(from), ...this.#rows.slice(0, from)];
    this.#moveTo(order.find(({ item }) => item.name.toLowerCase().startsWith(this.#typed.text))?.item);
  }
}
