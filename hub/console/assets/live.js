// One variable's value as it changes. It looks current only while it is known to be.

import { badge, count, h, update } from "./dom.js";
import { nodeRoute, repeat } from "./hub.js";
import { watch } from "./stream.js";
import { Trend } from "./trend.js";
import { describeStatus, isGood, isUsable, localTime, magnitude, qualityBadge, shorten, spell } from "./values.js";

/** @import { Node, Reading } from "./types.js" */

const MAX_SHOWN_LENGTH = 20_000;
/** A longer text is shown small. */
const MAX_LARGE_LENGTH = 24;

/**
 * @param {string} id
 * @param {Node} node
 * @param {AbortSignal} signal
 * @param {(reading: Reading) => void} onValue Hears of each value that is shown as current.
 */
export function liveCard(id, node, signal, onValue) {
  const [figure, quality, remarks] = [
    h("div", { class: "figure" }),
    h("div", { role: "status" }),
    h("p", { class: "hint" }),
  ];
  const trend = new Trend();
  /** The last reading with a value, and when it came. @type {(Reading & {came: number}) | undefined} */
  let last;
  /** Why that one is not current. @type {{why: string, since: number, status?: string} | undefined} */
  let lapse;
  let [missed, isDrawDue] = [0, false];

  function draw() {
    isDrawDue = false;
    const text = last ? shorten(spell(last, true), MAX_SHOWN_LENGTH) : "–";
    const isLong = text.length > MAX_LARGE_LENGTH || text.includes("\n");
    figure.classList.toggle("stale", lapse !== undefined);
    update(
      figure,
      lapse && last && h("small", {}, "Last known"),
      h("bdi", { class: isLong ? "value long" : "value", tabindex: isLong && 0 }, text),
      last && node.unit && h("bdi", { class: "unit" }, node.unit.symbol),
    );
    if (lapse) update(quality, badge("bad", last ? "Not live" : "No value"));
    else
      update(quality, last ? [qualityBadge(last), " ", badge("plain", "Live")] : badge("plain", "Waiting for a value"));
    const stamp = last?.sourceTimestamp ?? last?.serverTimestamp;
    const time = last && (stamp ? `Time stamp ${localTime(stamp)}.` : `Received ${localTime(last.came)}.`);
    const status = lapse?.status && lapse.status !== lapse.why ? ` (${lapse.status})` : "";
    update(
      remarks,
      lapse &&
        h("span", { class: "text-bad" }, `Since ${localTime(lapse.since)}: ${lapse.why.replace(/\.$/, "")}${status}. `),
      time && h("span", { title: stamp }, time),
      missed > 0 && ` At least ${count(missed, "change")} came too fast to be shown.`,
    );
    if (last && !lapse) onValue(last);
  }

  /** @param {string} why @param {number} time @param {string} [status] */
  function lose(why, time, status) {
    lapse = { why, status, since: lapse?.since ?? time };
    trend.add(undefined, time);
    draw();
  }

  /** @param {Reading} change */
  function onChange(change) {
    // A stream may also report what lies under the variable.
    if (change.path !== node.valuePath && change.path !== node.path) return;
    missed += Number(change.missed ?? 0);
    if (!isUsable(change)) return lose(describeStatus(change), Date.now(), change.status);
    [last, lapse] = [{ ...change, came: Date.now() }, undefined];
    trend.add(isGood(change) ? magnitude(change) : undefined);
    if (!isDrawDue) requestAnimationFrame(draw);
    isDrawDue = true;
  }

  draw();
  watch(nodeRoute(id, node.valuePath ?? node.path), signal, onChange, lose);
  repeat(250, signal, () => trend.draw());
  const head = h("div", { class: "reading" }, figure, quality);
  return {
    element: h("section", { class: "card live", "aria-label": "Live value" }, head, remarks, trend.element),
    /** Returns the reading only while it is current. */
    current: () => (lapse ? undefined : last),
  };
}
