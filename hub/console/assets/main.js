// Chooses the page from the address after the #.

import { certificatesPage } from "./certificates.js";
import { cancelQuestions } from "./dialog.js";
import { fill, h, notice, update } from "./dom.js";
import { changePage, formPage } from "./form.js";
import { explain, forgetToken, hasToken, pause } from "./hub.js";
import { loadProtocols } from "./protocols.js";
import { referencePage } from "./reference.js";
import { sessionPage } from "./session.js";
import { sessionsPage } from "./sessions.js";

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const forget = /** @type {HTMLElement} */ (document.getElementById("forget-token"));
let visit = new AbortController();

/**
 * @param {string[]} segments
 * @param {URLSearchParams} query
 * @param {AbortSignal} signal Fires when the page is left.
 * @returns {[string, HTMLElement]} Its title and content.
 */
function page([section, id, tab], query, signal) {
  if (section === "api") return ["API", referencePage(signal)];
  if (section === "certificates") return ["Certificates", certificatesPage(signal)];
  if (section === "new") return ["New session", formPage({ isFirst: query.has("first") }, signal)];
  if (section === "sessions" && id && tab === "change") return [`Change ${id}`, changePage(id, signal)];
  if (section === "sessions" && id) return [id, sessionPage(id, tab, query.getAll("at"), signal)];
  if (section === "sessions" || !section) return ["Sessions", sessionsPage(!section, signal)];
  return ["Not found", h("h1", {}, "The console has no such page")];
}

function show() {
  visit.abort();
  visit = new AbortController();
  cancelQuestions();
  const [path, query] = location.hash.replace(/^#\/?/, "").split("?");
  const segments = path.split("/");
  const [title, content] = page(segments, new URLSearchParams(query), visit.signal);
  document.title = `${title} · Spokewise`;
  const section = ["api", "certificates"].includes(segments[0]) ? segments[0] : "sessions";
  for (const link of document.querySelectorAll(".top nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#/${section}` ? "page" : null;
  }
  fill(main, content);
  scrollTo(0, 0);
}

for (;;) {
  try {
    await loadProtocols();
    break;
  } catch (error) {
    update(main, notice("bad", "The console cannot start yet.", explain(error)));
    await pause(1000, visit.signal);
  }
}
addEventListener("hashchange", () => {
  show();
  main.focus({ preventScroll: true });
});
addEventListener("tokenchange", () => (forget.hidden = !hasToken()));
forget.hidden = !hasToken();
forget.addEventListener("click", () => {
  forgetToken();
  location.reload();
});
show();
