// Asks before a session or its outbox is given up, and lets the hub lose no more than was shown.

import { count, field, h, notice } from "./dom.js";
import { Problem, get, sessionRoute } from "./hub.js";

/** @import { Child } from "./dom.js" */
/** @import { Holdings, Session } from "./types.js" */

/** What a session's outbox holds now. @param {Session} session @returns {Promise<Holdings | undefined>} */
export const holdings = async (session) => session.outbox && get(`${sessionRoute(session.id)}/outbox`);

/**
 * Asks again with the new figures for as long as more arrives than was agreed to. Returns whether it was done.
 * @param {Session} session
 * @param {boolean} losesWrites Else only the changes to publish are given up.
 * @param {(loss: Child[]) => Promise<boolean>} ask
 * @param {(query: string) => Promise<unknown>} act
 */
export async function giveUp(session, losesWrites, ask, act) {
  for (let isAgain = false; ; isAgain = true) {
    const held = await holdings(session);
    const writes = held && losesWrites ? held.waiting + held.deadLetters : 0;
    const bytes = held?.publishBytes ?? 0;
    const unbounded = h("input", { type: "checkbox" });
    const isAgreed = await ask([
      isAgain && notice("warn", "Nothing was done,", "since more has reached the outbox in the meantime."),
      writes > 0 && notice("bad", `${count(writes, "undelivered write")} will be lost.`),
      bytes > 0 && notice("bad", `${count(bytes, "byte")} of changes still to publish will be lost.`),
      (isAgain || writes + bytes > 0) && field("Also lose what arrives until I confirm", unbounded),
    ]);
    if (!isAgreed) return false;
    const bounds = `${losesWrites ? `&maxWrites=${writes}` : ""}&maxPublishBytes=${bytes}`;
    try {
      await act(held ? `?force=true${unbounded.checked ? "" : bounds}` : "");
      return true;
    } catch (error) {
      if (!(error instanceof Problem && error.message.includes("more than was agreed"))) throw error;
    }
  }
}
