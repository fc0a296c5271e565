// Saves a changed session: says what the change will do, and makes it only to the session that was read.

import { confirm } from "./dialog.js";
import { count, h, notice } from "./dom.js";
import { Problem, get, send, sessionRoute } from "./hub.js";
import { parse } from "./json.js";
import { giveUp, holdings } from "./loss.js";
import { lookUp } from "./spec.js";

/** @import { Entry } from "./types.js" */
/** @import { Spec } from "./spec.js" */

export const fileWarning = () =>
  notice(
    "warn",
    "This session comes from the configuration file,",
    "which will undo any change when the hub next starts or reloads.",
  );

/**
 * Returns false if the user says no. A `Problem` with the status 412 says that someone else came first.
 * @param {Entry} old @param {string} body @param {() => void} onSend
 */
export async function save(old, body, onSend) {
  const [{ session, etag }, spec] = [old, parse(body)];
  const { sessions } = await get(`console/overview?id=${encodeURIComponent(session.id)}`);
  if (sessions[0]?.etag !== etag) {
    throw new Problem("conflict", sessions[0] ? "It has been changed." : "It does not exist any more.", 412);
  }
  const waiting = (await holdings(session))?.waiting ?? 0;
  const dropped = old.withheld.filter((place) => lookUp(spec, place) === undefined);
  const dropsGuard = dropped.some((place) => ["token", "consumer.users", "consumer.psk"].includes(place));
  const ask = (/** @type {import("./dom.js").Child[]} */ loss) =>
    confirm(
      `Change the session ${session.id}?`,
      dropped.length > 0 ? "Save without them" : "Save",
      h("p", {}, "It starts again with the new settings, and its consumers are cut off for a moment."),
      old.configured && fileWarning(),
      dropped.length > 0 && notice("bad", "These secrets will be dropped:", dropped.join(", ")),
      dropsGuard && notice("bad", "Consumers will no longer be asked for them."),
      waiting > 0 && spec?.outbox && fateOfWrites(count(waiting, "waiting write"), session, spec),
      ...loss,
    );
  const act = (/** @type {string} */ query) => {
    onSend();
    return send(sessionRoute(session.id) + query, { method: "PUT", body, ifMatch: etag });
  };
  if (session.outbox && !spec?.outbox) return giveUp(session, false, ask, act);
  return (await ask([])) && Boolean(await act(""));
}

/** @param {string} writes @param {Spec} before @param {Spec} after */
function fateOfWrites(writes, before, after) {
  const differs = (/** @type {string} */ key) => JSON.stringify(before[key]) !== JSON.stringify(after[key]);
  const kept = "Dead letters stay on the Outbox tab until you retry or discard them.";
  if (after.readOnly) return notice("warn", `${writes} will not be sent,`, `since it is read-only. ${kept}`);
  if (!["provider", "fallbacks", "allow"].some(differs)) {
    return notice("plain", `${writes} will still be sent`, "when the device is back.");
  }
  const rule = "If its device or register changes, or it is no longer allowed, a write becomes a dead letter.";
  return notice("warn", `${writes} may be held back.`, `${rule} ${kept}`);
}
