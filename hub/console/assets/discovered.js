// What a provider has found: devices that announce themselves, or resources to expose.

import { confirm } from "./dialog.js";
import { badge, button, card, fill, h, hint, notice, table, update } from "./dom.js";
import { explain, get, nodeRoute, repeat, send, sessionRoute } from "./hub.js";
import { profileOf } from "./protocols.js";

/** @typedef {{path: string, exposed: boolean}} Candidate */
/** @import { Context } from "./session.js" */

const MAX_SHOWN = 200;

/** @param {Context} context @param {AbortSignal} signal */
export function discoveredTab(context, signal) {
  const exposeKey = profileOf(context.entry.session.provider)?.exposesBy;
  const filter = h("input", { type: "search", placeholder: "Filter", "aria-label": "Filter by name", oninput: draw });
  const [rows, footer, tools] = [h("tbody"), h("div"), h("div", { class: "actions" })];
  const [outcome, trouble] = [h("div", { role: "status", tabindex: -1 }), h("div", { role: "alert" })];
  /** @type {Candidate[] | undefined} */
  let candidates;
  const kind = exposeKey ? resources(context, act, exposeKey) : devices(context, act);

  /** @param {string} done @param {() => Promise<unknown>} work */
  async function act(done, work) {
    fill(outcome, hint("Working…"));
    outcome.focus();
    try {
      await work();
      fill(outcome, notice("good", done));
    } catch (error) {
      fill(outcome, notice("bad", "That failed.", explain(error)));
    }
  }

  function draw() {
    if (!candidates) return;
    const matching = candidates.filter((candidate) =>
      candidate.path.toLowerCase().includes(filter.value.toLowerCase()),
    );
    const row = (/** @type {Candidate} */ candidate) =>
      h(
        "tr",
        {},
        h("th", { scope: "row", class: "mono" }, candidate.path),
        kind.cells(candidate).map((cell) => h("td", {}, cell)),
      );
    update(rows, matching.slice(0, MAX_SHOWN).map(row));
    update(tools, kind.tools());
    update(
      footer,
      matching.length === 0 && hint(candidates.length === 0 ? "Nothing has been found yet." : "Nothing matches."),
      matching.length > MAX_SHOWN && hint(`${MAX_SHOWN} of ${matching.length} are shown. Filter to find another.`),
    );
  }

  repeat(1000, signal, async () => {
    try {
      candidates = await get(`${sessionRoute(context.id)}/candidates`, { signal });
      update(trouble);
      draw();
    } catch (error) {
      update(trouble, notice("bad", "This list is not current.", explain(error)));
    }
  });
  const bar = h("div", { class: "toolbar" }, filter, tools);
  return card(kind.title, hint(kind.about), bar, trouble, outcome, table(["Name", "State", "Action"], rows), footer);
}

/**
 * @typedef {(done: string, work: () => Promise<unknown>) => Promise<void>} Act
 *
 * @typedef {object} Kind
 * @property {string} title
 * @property {string} about
 * @property {() => import("./dom.js").Child} tools
 * @property {(candidate: Candidate) => import("./dom.js").Child[]} cells
 */

/** @param {Context} context @param {Act} act @returns {Kind} */
function devices(context, act) {
  const search = () =>
    act("A hello has been sent.", () => send(nodeRoute(context.id, "/Discover"), { method: "POST" }));
  /** @param {string} name */
  async function forget(name) {
    const about = h("p", {}, "Its points go, until it announces itself again. Only an absent device can be forgotten.");
    if (!(await confirm(`Forget ${name}?`, "Forget", about))) return;
    await act(`${name} is forgotten.`, () => send(nodeRoute(context.id, `/${name}`), { method: "DELETE" }));
  }
  return {
    title: "Discovered devices",
    about: "A device that announces itself is exposed at once, unless the hub has to refuse it.",
    tools: () => context.entry.session.provider.discover?.onRequest && button("Search now", search),
    cells({ path, exposed }) {
      if (!exposed) {
        const why = context.entry.session.warnings?.find((warning) => warning.includes(path));
        return [badge("bad", "Refused"), why];
      }
      const href = `#/sessions/${context.id}/?at=${encodeURIComponent(`/${path}`)}`;
      const open = h("a", { class: "button", href, "aria-label": `Browse ${path}` }, "Browse");
      const drop = button("Forget", () => forget(path), { "aria-label": `Forget ${path}` });
      return [badge("good", "Exposed"), h("div", { class: "actions" }, open, drop)];
    },
  };
}

/** @param {Context} context @param {Act} act @param {string} key The setting that lists them. @returns {Kind} */
function resources(context, act, key) {
  /** Returns `undefined` if everything is exposed. @returns {string[] | undefined} */
  const listed = () => context.entry.session.provider[key];

  /** @param {string} question @param {string} verb @param {(now: string[]) => string[] | null} change */
  async function expose(question, verb, change) {
    const about = h("p", {}, "The session starts again, with its secrets, and its consumers are cut off for a moment.");
    if (!(await confirm(question, verb, about))) return;
    await act("What the session exposes has been changed.", async () => {
      const { provider } = await get(sessionRoute(context.id));
      const body = JSON.stringify(change(provider[key] ?? []));
      await send(`console/${sessionRoute(context.id)}/expose`, { method: "PUT", body });
    });
  }

  /** @param {string} verb @param {string} path @param {(now: string[]) => string[]} change */
  const offer = (verb, path, change, label = verb) =>
    button(label, () => expose(`${verb} ${path}?`, verb, change), { "aria-label": `${verb} ${path}` });

  /** An entry may leave out the CSEBase's name, or have slashes around it. @param {string} entry @param {string} path */
  const means = (entry, path) =>
    [path, path.replace(/^[^/]+\//, "")].includes(entry.replace(/^\/|\/$/g, "")) || entry === path;

  return {
    title: "Discovered resources",
    about: "Consumers reach only what is exposed. Exposing a resource covers all that lies beneath it, now or later.",
    tools: () => listed() && button("Expose everything", () => expose("Expose every resource?", "Expose", () => null)),
    cells({ path, exposed }) {
      const state = exposed ? badge("good", "Exposed") : badge("plain", "Not exposed");
      if (!listed() && exposed) return [state, offer("Expose only", path, () => [path], "Expose only this")];
      // Naming this one would hide all the others.
      if (!listed()) return [state, "Another hub's, which is exposed only by name"];
      if (listed()?.some((entry) => means(entry, path))) {
        return [state, offer("Hide", path, (now) => now.filter((entry) => !means(entry, path)))];
      }
      return [
        state,
        exposed
          ? h("span", { class: "muted" }, "Covered by another entry")
          : offer("Expose", path, (now) => [...now, path]),
      ];
    },
  };
}
