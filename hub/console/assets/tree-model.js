// The part of an address space that has been opened, and the rows that it makes.

import { Problem, browse, explain, get, nodeRoute } from "./hub.js";

/** @import { Node, Reference } from "./types.js" */

/**
 * @typedef {object} Item One place in the tree. A node with two parents has two.
 * @property {number} key
 * @property {string} path
 * @property {string} name
 * @property {string} nodeClass
 * @property {Item} [parent]
 * @property {Item[]} [children] Absent until they have been asked for.
 * @property {boolean} isOpen
 * @property {Promise<void>} [loading]
 * @property {string} [trouble] Why the children are not all there.
 *
 * @typedef {{item: Item, level: number, position: number, siblings: number}} Row
 */

const PAGE = 2500;
const MAX_CHILDREN = 100_000;
const collator = new Intl.Collator("en", { numeric: true });
let lastKey = 0;

/** Orders folders, values, methods, and last OPC UA's standard top nodes, such as Server. @param {Item} item */
const rank = ({ parent, path, nodeClass }) =>
  !parent?.parent && /^\/0\/\d+$/.test(path) ? 2 : ["Variable", "Method"].indexOf(nodeClass);

/** Sorts children, since devices list them in no useful order. @param {Item} one @param {Item} other */
const inOrder = (one, other) => rank(one) - rank(other) || collator.compare(one.name, other.name);

/** @param {{displayName: string, browseName: string, path?: string}} node */
export const nameOf = (node) => node.displayName || node.browseName || (node.path ?? "");

/** @param {Node} node */
const childrenOf = (node) =>
  /** @type {(Reference & {path: string})[]} */ (
    node.references.filter((reference) => reference.forward && reference.hierarchical && reference.path)
  );

/** The paths that lead to an item. @param {Item} item @returns {string[]} */
export const trailOf = (item) => (item.parent ? [...trailOf(item.parent), item.path] : []);

/** @param {{nodeClass: string}} node */
export const isFolder = ({ nodeClass }) => nodeClass !== "Variable" && nodeClass !== "Method";

/** Most variables have no children, so one can be opened only once it is known to have some. @param {Item} item */
export const canOpen = (item) => (item.children && !item.trouble ? item.children.length > 0 : isFolder(item));

export class Model {
  /** @type {Item} */
  root = { key: 0, path: "/", name: "", nodeClass: "Object", isOpen: true };

  /** @param {string} id @param {AbortSignal} signal @param {() => void} onChange */
  constructor(id, signal, onChange) {
    this.id = id;
    this.signal = signal;
    this.onChange = onChange;
  }

  /** Fetches the children, unless they are there. @param {Item} item */
  async load(item) {
    await (item.children && !item.trouble ? item.loading : this.#reload(item));
  }

  /** Fetches all that is open again, and forgets what is closed. @param {Item} item */
  async refresh(item = this.root) {
    await this.#reload(item);
    for (const child of item.children ?? []) {
      if (child.isOpen) await this.refresh(child);
      else child.children = undefined;
    }
  }

  /** @param {Item} item */
  #reload(item) {
    item.loading ??= this.#fetch(item).finally(() => {
      item.loading = undefined;
      this.onChange();
    });
    this.onChange();
    return item.loading;
  }

  /** @param {Item} item */
  async #fetch(item) {
    const known = new Map(item.children?.map((child) => [child.path, child]));
    /** @type {Map<string, Item>} */
    const found = new Map();
    try {
      let page = await browse(this.id, item.path, PAGE, this.signal);
      item.nodeClass = page.nodeClass;
      for (let pages = 1; ; pages++) {
        for (const child of childrenOf(page)) {
          const { path, nodeClass } = child;
          const childItem = found.get(path) ?? known.get(path) ?? { key: ++lastKey, path, parent: item, isOpen: false };
          found.set(path, Object.assign(childItem, { name: nameOf(child), nodeClass }));
        }
        // The old children stay until the new list is complete.
        if (known.size === 0 || !page.next) item.children = [...found.values()].sort(inOrder);
        if (!page.next) break;
        if (pages * PAGE >= MAX_CHILDREN) throw new Problem("tooLarge", "Only the first 100,000 are shown.");
        this.onChange();
        page = await get(nodeRoute(this.id, page.next), { signal: this.signal });
      }
      item.trouble = undefined;
    } catch (error) {
      item.trouble = explain(error);
    }
  }

  /** Opens the way along these paths, and gives the item at its end if there is one. @param {string[]} trail */
  async reveal(trail) {
    let item = this.root;
    for (const path of trail) {
      await this.load(item);
      const child = item.children?.find((candidate) => candidate.path === path);
      if (!child) return undefined;
      [item.isOpen, item] = [true, child];
    }
    return item;
  }

  /** All the children of the node at a trail's end, also if the tree does not lead there. @param {string[]} trail */
  async childrenAt(trail) {
    const item = (await this.reveal(trail)) ?? {
      ...this.root,
      path: trail[trail.length - 1],
      children: undefined,
      loading: undefined,
    };
    await this.load(item);
    return item.children ?? [];
  }

  /** With a filter, lists the matching names, their ancestors, and what is open under them. @param {string} filter */
  rows(filter) {
    /** @type {Row[]} */
    const rows = [];
    /** @type {(parent: Item, level: number, wanted: string) => void} */
    const visit = (parent, level, wanted) => {
      /** @type {Row[]} */
      const shown = [];
      for (const item of parent.children ?? []) {
        const isMatch = wanted === "" || item.name.toLowerCase().includes(wanted);
        const row = { item, level, position: shown.length + 1, siblings: 0 };
        const length = rows.push(row);
        if (item.isOpen) visit(item, level + 1, isMatch ? "" : wanted);
        if (isMatch || rows.length > length) shown.push(row);
        else rows.pop();
      }
      for (const row of shown) row.siblings = shown.length;
    };
    visit(this.root, 1, filter.trim().toLowerCase());
    return rows;
  }
}
