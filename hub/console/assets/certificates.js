// The OPC UA trust list.

import { confirm } from "./dialog.js";
import { badge, button, card, download, facts, fill, h, hint, notice, update } from "./dom.js";
import { explain, get, repeat, send } from "./hub.js";
import { localTime } from "./values.js";

/**
 * @typedef {object} Certificate
 * @property {string} thumbprint
 * @property {"rejected" | "trusted" | "pinned"} standing
 * @property {string} subject
 * @property {string[]} hosts
 * @property {string} [applicationUri]
 * @property {string} [server]
 * @property {string} [notAfter]
 */

/** @type {Record<Certificate["standing"], [import("./dom.js").Tone, string]>} */
const STANDINGS = {
  rejected: ["bad", "Rejected"],
  trusted: ["good", "Trusted"],
  pinned: ["plain", "Pinned on first use"],
};

/** @param {AbortSignal} signal */
export function certificatesPage(signal) {
  const [list, trouble] = [h("div", { class: "stack" }), h("div", { role: "alert" })];
  const outcome = h("div", { role: "status", tabindex: -1 });

  async function load() {
    try {
      /** @type {Certificate[]} */
      const all = await get("certificates", { signal });
      const ordered = Object.keys(STANDINGS).flatMap((standing) =>
        all.filter((certificate) => certificate.standing === standing),
      );
      update(trouble);
      update(
        list,
        all.length > 0
          ? ordered.map(entry)
          : h("div", { class: "card empty" }, hint("The hub has met no certificate yet.")),
      );
    } catch (error) {
      update(trouble, notice("bad", "This list is not current.", explain(error)));
    }
  }

  /** @param {string} done @param {() => Promise<unknown>} work */
  async function act(done, work) {
    try {
      await work();
      fill(outcome, notice("good", done));
    } catch (error) {
      fill(outcome, notice("bad", "That failed.", explain(error)));
    }
    outcome.focus();
    await load();
  }

  /** @param {Certificate} certificate */
  function entry(certificate) {
    const route = `certificates/${encodeURIComponent(certificate.thumbprint)}`;
    async function trust() {
      const advice = notice(
        "warn",
        "Compare the thumbprint",
        "with the one that the device itself shows. Anyone can make a certificate with these names.",
      );
      if (!(await confirm("Trust this certificate?", "Trust", details(certificate), advice))) return;
      await act("Trusted. The next attempt to connect accepts it.", () => send(`${route}/trust`, { method: "POST" }));
    }
    async function forget() {
      const about = h("p", {}, "Its owner is then met as if for the first time. An open connection stays open.");
      if (!(await confirm("Forget this certificate?", "Forget", details(certificate), about))) return;
      await act("Forgotten.", () => send(route, { method: "DELETE" }));
    }
    const actions = h(
      "div",
      { class: "actions" },
      certificate.standing !== "trusted" &&
        button("Trust", trust, { class: certificate.standing === "rejected" && "primary" }),
      button("Forget", forget),
    );
    const title = h(
      "div",
      { class: "title" },
      h("h2", {}, certificate.subject),
      badge(...STANDINGS[certificate.standing]),
    );
    return h(
      "section",
      { class: "card", "aria-label": certificate.subject },
      h("div", { class: "page-head" }, title, actions),
      details(certificate),
    );
  }

  const fetchOwn = async () =>
    download(await (await send("certificates/own", { accept: "*/*" })).blob(), "spokewise.der");
  repeat(2000, signal, load);
  return h(
    "div",
    { class: "page narrow stack" },
    h(
      "div",
      {},
      h("h1", {}, "Certificates"),
      hint(
        "OPC UA servers and clients prove who they are with these. The hub refuses a rejected one until you trust it.",
      ),
    ),
    trouble,
    outcome,
    list,
    card(
      "The hub's own",
      hint("If a device distrusts the hub, add this to the device's list of trusted clients."),
      h(
        "div",
        {},
        button("Download certificate", () => act("The hub's certificate has been downloaded.", fetchOwn)),
      ),
    ),
  );
}

/** @param {Certificate} certificate */
const details = (certificate) =>
  facts([
    ["Thumbprint (SHA-1)", h("code", {}, certificate.thumbprint)],
    ["Application", certificate.applicationUri],
    ["Hosts", certificate.hosts.join(", ")],
    ["Pinned to", certificate.server],
    ["Valid until", certificate.notAfter && localTime(certificate.notAfter)],
  ]);
