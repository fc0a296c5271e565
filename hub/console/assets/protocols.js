// The protocols that the hub offers, and the settings that have a field in the form.

import { get } from "./hub.js";

/**
 * @typedef {object} Field
 * @property {string} key Dots lead into objects.
 * @property {string} label
 * @property {"secret" | "number" | "list" | "lines" | "paths" | "flag" | "switch" | "json"} [kind] Else text.
 * @property {string} [example]
 * @property {string} [help]
 * @property {string} [scheme] Put before an address that has none.
 *
 * @typedef {object} Protocol
 * @property {string} title
 * @property {string} about
 * @property {Field[]} fields
 * @property {string} [exposesBy] The setting that lists what a provider exposes.
 * @property {string} [confirmation] What a confirmed write shows, if it is not the device that confirms it.
 * @property {boolean} [hasPayloads] A method takes one payload, and no list of arguments.
 */

/** @type {Record<string, Protocol>} */
export const PROVIDERS = {};
/** @type {Record<string, Protocol>} */
export const CONSUMERS = {};

/** Fills the two tables. No page is shown before this has succeeded. */
export async function loadProtocols() {
  const { providers, consumers } = await get("console/protocols");
  Object.assign(PROVIDERS, providers);
  Object.assign(CONSUMERS, consumers);
}

/** @type {Field[]} */
export const RULES = [
  { key: "id", label: "Name", example: "line1", help: "It is part of the endpoint. Leave it empty for a random one." },
  { key: "token", label: "Token for consumers", kind: "secret", help: "If there is one, consumers must present it." },
  { key: "readOnly", label: "Read-only", kind: "flag", help: "Refuses every write and call, from this console too." },
  {
    key: "outbox",
    label: "Keep writes while the device is away",
    kind: "switch",
    help: "They wait in an outbox and are delivered later. A late set-point moves machinery.",
  },
];

/** The hub takes a protocol's name in any letter case. @param {import("./types.js").Side} side */
export const protocolOf = (side) => side.protocol.toLowerCase();

/** @param {import("./types.js").Side} side */
export const titleOf = (side) => (PROVIDERS[protocolOf(side)] ?? CONSUMERS[protocolOf(side)])?.title ?? side.protocol;

/** @param {import("./types.js").Side} provider @returns {Protocol | undefined} */
export const profileOf = (provider) => PROVIDERS[protocolOf(provider)];

/** Returns the provider's address, and then those of its fallbacks. @param {import("./types.js").Entry} entry */
export const addressesOf = (entry) => entry.addresses.map((address) => address || "–");
