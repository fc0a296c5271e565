// Follows the sessions' states and counters.

import { badge, count, h } from "./dom.js";
import { explain, get, repeat } from "./hub.js";

/** @import { Entry, Overview, Session } from "./types.js" */

const POLL_INTERVAL = 1000;
const RATE_WINDOW = 5000;

/**
 * @param {() => Record<string, string>} query
 * @param {AbortSignal} signal
 * @param {(overview: Overview) => void} onAnswer Its entries get their rates from the second on.
 * @param {(reason: string) => void} onLoss
 */
export function follow(query, signal, onAnswer, onLoss) {
  /** @type {{time: number, entries: Map<string, Entry>}[]} */
  let past = [];
  repeat(POLL_INTERVAL, signal, async () => {
    /** @type {Overview} */
    let overview;
    try {
      overview = await get(`console/overview?${encodeQuery(query())}`, { signal, timeout: 5000 });
    } catch (error) {
      return signal.aborted || onLoss(explain(error));
    }
    const time = performance.now();
    past = past.filter((sample, index) => time - sample.time < RATE_WINDOW || index === past.length - 1);
    for (const entry of overview.sessions) {
      const { id } = entry.session;
      // Counters start again when a session is replaced.
      const first = past.find((sample) => (sample.entries.get(id)?.requests ?? Infinity) <= entry.requests);
      const before = first?.entries.get(id);
      if (!first || !before) continue;
      const rate = (/** @type {"requests" | "failures"} */ key) =>
        (Math.max(0, entry[key] - before[key]) * 1000) / (time - first.time);
      entry.rates = { requests: rate("requests"), failures: rate("failures") };
    }
    past.push({ time, entries: new Map(overview.sessions.map((entry) => [entry.session.id, entry])) });
    if (!signal.aborted) onAnswer(overview);
  });
}

/** To the hub a + is a plus sign, so URLSearchParams will not do. @param {Record<string, string>} query */
const encodeQuery = (query) =>
  Object.entries(query)
    .map(([key, value]) => `${key}=${encodeURIComponent(value)}`)
    .join("&");

/** @param {Session["state"] | undefined} state Unknown while the hub does not answer. */
export function stateBadge(state) {
  if (state === "connected") return badge("good", "Connected");
  if (state === "connecting") return badge("warn", "Connecting");
  return state === "down" ? badge("bad", "Down") : badge("plain", "Unknown");
}

/** @param {number} rate */
const perSecond = (rate) => rate.toLocaleString("en", { maximumFractionDigits: rate < 10 ? 1 : 0 });

/** @param {Entry} entry */
export function traffic({ rates, watchers }) {
  return [
    h("span", {}, `${rates ? perSecond(rates.requests) : "–"} requests/s`),
    rates && rates.failures > 0 && h("span", { class: "text-bad" }, `${perSecond(rates.failures)} failed/s`),
    watchers > 0 && h("span", { class: "muted" }, count(watchers, "watcher")),
  ];
}

/** @param {Entry} entry */
export function outboxSummary({ session, held }) {
  if (!session.outbox) return [h("span", { class: "muted" }, "None")];
  if (!held) return [h("span", { class: "muted" }, "Unknown")];
  return [
    h("span", { class: held.waiting > 0 && "text-warn" }, `${held.waiting.toLocaleString("en")} waiting`),
    held.deadLetters > 0 && h("span", { class: "text-bad" }, count(held.deadLetters, "dead letter")),
  ];
}
