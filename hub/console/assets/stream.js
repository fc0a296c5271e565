// A stream of changes that reconnects by itself, and reports when it is not current.

import { Problem, explain, pause, send } from "./hub.js";
import { parse } from "./json.js";

/** The hub sends at least a comment every two seconds. */
const SILENCE = 5000;
/** The provider may take the hub's whole deadline to start a watch. */
const START = 15_000;

/**
 * It uses fetch, since EventSource cannot send the token. A hidden tab gives its connection up,
 * because a browser allows only six to one host.
 * @param {string} route
 * @param {AbortSignal} signal
 * @param {(change: import("./types.js").Reading) => void} onChange
 * @param {(reason: string, lastHeard: number) => void} onLoss
 */
export async function watch(route, signal, onChange, onLoss) {
  let failures = 0;
  while (!signal.aborted) {
    const attempt = new AbortController();
    const giveUp = (/** @type {string} */ why) => attempt.abort(new Problem("unreachable", why));
    const expect = (/** @type {number} */ within) => setTimeout(giveUp, within, "The hub has fallen silent.");
    const onHidden = () => document.hidden && giveUp("Paused while this tab was hidden.");
    let [timer, lastHeard] = [expect(START), Date.now()];
    document.addEventListener("visibilitychange", onHidden);
    onHidden();
    try {
      const both = AbortSignal.any([signal, attempt.signal]);
      const response = await send(route, { accept: "text/event-stream", signal: both, timeout: 0 });
      await readEvents(response, onChange, () => {
        clearTimeout(timer);
        [timer, lastHeard, failures] = [expect(SILENCE), Date.now(), 0];
      });
    } catch (error) {
      if (!signal.aborted) onLoss(explain(attempt.signal.reason ?? error), lastHeard);
    }
    clearTimeout(timer);
    attempt.abort();
    document.removeEventListener("visibilitychange", onHidden);
    await pause(Math.min(250 * 2 ** failures++, 3000), signal);
    while (document.hidden && !signal.aborted) await pause(250, signal);
  }
}

/**
 * Ends only by throwing.
 * @param {Response} response
 * @param {(change: any) => void} onEvent
 * @param {() => void} onBytes
 */
async function readEvents(response, onEvent, onBytes) {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  /** @type {string[]} */
  let data = [];
  let isEnd = false;
  for (let chunk; (chunk = await reader?.read()) && !chunk.done;) {
    onBytes();
    const lines = (rest + chunk.value).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines) {
      if (line === "event: end") isEnd = true;
      else if (line.startsWith("data: ")) data.push(line.slice("data: ".length));
      else if (line === "" && data.length > 0) {
        const event = parse(data.join("\n"));
        if (isEnd) throw new Problem(event.kind, event.detail);
        data = [];
        onEvent(event);
      }
    }
  }
  throw new Problem("unreachable", "The hub closed the stream.");
}
