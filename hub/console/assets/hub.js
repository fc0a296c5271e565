// Requests to the hub, and the management token that goes with them.

import { modal } from "./dialog.js";
import { complain, field, h } from "./dom.js";
import { parse } from "./json.js";

const TOKEN_KEY = "spokewise.token";
/** This is longer than the hub's usual deadline, so that the hub can give its reason. */
const TIMEOUT = 60_000;
/** The hub's root, also behind a proxy that puts it under a path. */
export const ROOT = new URL(".", location.href).href;

export class Problem extends Error {
  /**
   * @param {string} kind One of the hub's; or `unreachable`, or `foreign` for another's answer.
   * @param {string} detail
   */
  constructor(kind, detail, status = 0) {
    super(detail);
    this.kind = kind;
    this.status = status;
  }
}

/** @param {unknown} error */
export const asProblem = (error) =>
  error instanceof Problem ? error : new Problem("unreachable", "The hub does not answer.");

/** @param {unknown} error */
export const explain = (error) => asProblem(error).message;

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;
export const forgetToken = () => sessionStorage.removeItem(TOKEN_KEY);

/** A header takes bytes, and the hub reads them as UTF-8. @param {string} token */
const bearer = (token) => `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`;

/** A device's own 401 is passed on without this header. @param {Response} response */
const wantsToken = (response) => response.status === 401 && response.headers.has("WWW-Authenticate");

/** @type {Promise<void> | undefined} */
let asking;

/** Resolves once the hub has accepted a token, or the question was dismissed. */
function askForToken() {
  asking ??= new Promise((resolve) => {
    const input = h("input", { type: "password", autocomplete: "off", required: true, autofocus: true });
    const check = async (/** @type {Event} */ event) => {
      event.preventDefault();
      const token = input.value.trim();
      try {
        const response = await fetch(`${ROOT}console/overview?id=`, { headers: { Authorization: bearer(token) } });
        if (!response.ok) throw await problemOf(response);
      } catch (error) {
        const isWrong = explain(error).includes("management token");
        return complain(input, isWrong ? "The hub does not accept this token." : explain(error));
      }
      sessionStorage.setItem(TOKEN_KEY, token);
      dispatchEvent(new Event("tokenchange"));
      dialog.close();
    };
    const help = "It is the hub's token setting. Only this tab keeps it, until it is closed.";
    const reference = h("a", { class: "button", href: "#/api", onclick: () => dialog.close() }, "Only read the API");
    const actions = h("div", { class: "actions" }, reference, h("button", { class: "primary" }, "Sign in"));
    const form = h("form", { onsubmit: check }, field("Management token", input, help), actions);
    const dialog = modal("This hub needs its token", form);
    dialog.addEventListener("close", () => {
      asking = undefined;
      resolve();
    });
  });
  return asking;
}

/** @param {Response} response */
async function problemOf(response) {
  const text = await response.text();
  const isRelayed = response.headers.get("Content-Security-Policy") === "sandbox";
  if (isRelayed || !response.headers.get("Content-Type")?.startsWith("application/problem+json")) {
    return new Problem("foreign", `The answer was ${response.status}: ${text.slice(0, 300)}`, response.status);
  }
  const { kind, detail, nativeStatus } = JSON.parse(text);
  const native = nativeStatus && !detail.includes(nativeStatus) ? ` (${nativeStatus})` : "";
  return new Problem(kind, detail + native, response.status);
}

/**
 * @typedef {object} Options
 * @property {string} [method]
 * @property {string} [body] JSON text, which goes out as it is.
 * @property {string} [accept]
 * @property {string} [ifMatch] The ETag of what is to be changed.
 * @property {AbortSignal} [signal]
 * @property {number} [timeout] In milliseconds, for the whole answer; 0 for a stream.
 */

/**
 * Throws unless the answer is a success. A change is never sent twice.
 * @param {string} route Under the hub's root, and already encoded.
 * @param {Options} options
 * @returns {Promise<Response>}
 */
export async function send(route, options = {}) {
  const { method = "GET", body, accept = "application/json", signal, timeout = TIMEOUT } = options;
  // A browser resolves such segments, so a device's name could otherwise lead to another route.
  if (/(^|\/)(\.|%2e){1,2}(\/|$)|[\\#\t\r\n]/i.test(route.split("?")[0])) {
    throw new Problem("invalid", "A browser cannot ask for a path with a backslash, a # or a segment of dots.");
  }
  const token = sessionStorage.getItem(TOKEN_KEY);
  const headers = new Headers({ Accept: accept });
  if (token !== null) headers.set("Authorization", bearer(token));
  if (body !== undefined) headers.set("Content-Type", "application/json");
  if (options.ifMatch) headers.set("If-Match", options.ifMatch);
  const limits = AbortSignal.any([signal ?? [], timeout ? AbortSignal.timeout(timeout) : []].flat());
  const response = await fetch(ROOT + route, {
    method,
    body,
    headers,
    signal: limits,
    cache: "no-store",
    redirect: "error",
  });
  if (response.ok) return response;
  const problem = await problemOf(response);
  if (!wantsToken(response)) throw problem;
  if (sessionStorage.getItem(TOKEN_KEY) === token) await askForToken();
  if (method !== "GET" || sessionStorage.getItem(TOKEN_KEY) === token) throw problem;
  return send(route, options);
}

/** @param {string} route @param {Options} [options] */
export async function get(route, options) {
  return parse(await (await send(route, options)).text());
}

/** @param {string} id */
export const sessionRoute = (id) => `sessions/${encodeURIComponent(id)}`;

/** @param {string} id @param {string} path As the hub spelt it. */
export const nodeRoute = (id, path) => `${sessionRoute(id)}/nodes${path}`;

/**
 * A node with the first of its references.
 * @param {string} id @param {string} path @param {number} limit @param {AbortSignal} signal
 * @returns {Promise<import("./types.js").Node>}
 */
export const browse = (id, path, limit, signal) =>
  get(nodeRoute(id, `${path.replace(/\/$/, "")}/$browse?limit=${limit}`), { signal });

/** Ends early if the signal fires. @param {number} milliseconds @param {AbortSignal} signal */
export function pause(milliseconds, signal) {
  return new Promise((resolve) => {
    const end = () => {
      clearTimeout(timer);
      signal.removeEventListener("abort", end);
      resolve(undefined);
    };
    const timer = setTimeout(end, milliseconds);
    signal.addEventListener("abort", end);
  });
}

/**
 * Runs `work` again and again while the tab can be seen, until the signal fires.
 * @param {number} milliseconds @param {AbortSignal} signal @param {() => unknown} work
 */
export async function repeat(milliseconds, signal, work) {
  while (!signal.aborted) {
    if (!document.hidden) await work();
    await pause(document.hidden ? 250 : milliseconds, signal);
  }
}
