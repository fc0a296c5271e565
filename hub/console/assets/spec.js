// A session's settings as a document, and their conversion to and from form fields.

import { isCompound, parse, pretty } from "./json.js";

/** @import { Field } from "./protocols.js" */
/** @typedef {Record<string, any>} Spec */

/** What the hub adds when it shows a session. */
const REPORTED = ["endpoint", "state", "lastError", "security", "warnings", "protected", "configured"];

/** @param {import("./types.js").Session} session @returns {Spec} */
export const specOf = (session) =>
  parse(JSON.stringify(Object.fromEntries(Object.entries(session).filter(([key]) => !REPORTED.includes(key)))));

/** @param {Spec} spec @param {string} place Such as `provider.url`. @returns {any} */
export const lookUp = (spec, place) => place.split(".").reduce((above, key) => above?.[key], spec);

/**
 * `undefined` takes the setting out, and with it an object that it leaves empty.
 * @param {Spec} spec @param {string} place @param {unknown} value
 */
export function put(spec, place, value) {
  const [key, ...rest] = place.split(".");
  if (rest.length > 0) {
    if (!isCompound(spec[key])) spec[key] = {};
    put(spec[key], rest.join("."), value);
    if (Object.keys(spec[key]).length === 0) delete spec[key];
  } else if (value === undefined) delete spec[key];
  else spec[key] = value;
}

/** @param {unknown} value @param {(item: any) => boolean} isPlain @returns {value is any[]} */
const isListOf = (value, isPlain) => Array.isArray(value) && value.length > 0 && value.every(isPlain);

/**
 * A setting as its field's text; `undefined` if only the JSON view can show it.
 * @param {Field} field @param {unknown} value
 */
export function toText({ kind }, value) {
  if (value === undefined) return "";
  if (kind === "json") return pretty(value);
  if (kind === "list") return isListOf(value, (item) => typeof item === "string") ? value.join("\n") : undefined;
  if (kind === "paths") {
    const isBare = isListOf(value, (item) => typeof item?.path === "string" && Object.keys(item).length === 1);
    return isBare ? value.map((item) => item.path).join("\n") : undefined;
  }
  return typeof value === "string" || typeof value === "number" ? `${value}` : undefined;
}

/** Throws if the text should be JSON and is not. @param {Field} field @param {string} typed */
export function fromText({ kind, scheme }, typed) {
  const text = kind === "secret" || kind === "lines" ? typed : typed.trim();
  if (text === "") return undefined;
  const lines = text.split("\n").flatMap((line) => line.trim() || []);
  if (kind === "list") return lines;
  if (kind === "paths") return lines.map((path) => ({ path }));
  if (kind === "json") return parse(text);
  // The hub says what is wrong with any other text.
  if (kind === "number" && /^\d{1,9}$/.test(text)) return Number(text);
  return scheme && !text.includes("://") ? `${scheme}://${text}` : text;
}

/**
 * Returns the document with placeholders for typed secrets, and a function that restores them.
 * @param {Spec} spec @param {string[]} places
 */
export function masked(spec, places) {
  const shown = parse(JSON.stringify(spec));
  const hidden = places.filter((place) => typeof lookUp(spec, place) === "string");
  const standIn = (/** @type {string} */ place) => `(the ${place} from the form)`;
  const secrets = new Map(hidden.map((place) => [`"${standIn(place)}"`, JSON.stringify(lookUp(spec, place))]));
  hidden.forEach((place) => put(shown, place, standIn(place)));
  const unmask = (/** @type {string} */ text) =>
    text.replace(/"\(the [\w.]+ from the form\)"/g, (found) => secrets.get(found) ?? found);
  return { text: pretty(shown), unmask };
}

/**
 * The place that an error of the hub is about, such as `provider.url`, and the rest of its words.
 * @param {string} detail
 */
export function locate(detail) {
  const [prefix] = /^([\w.[\]]+: )*/.exec(detail) ?? [""];
  const rest = detail.slice(prefix.length);
  const missing = /^missing field `(\w+)`/.exec(rest)?.[1];
  const firstChoice = /^give one of (\w+)/.exec(rest)?.[1];
  const keys = [...prefix.replace(/\[\d+\]/g, "").split(/: |\./), missing ?? firstChoice].filter(Boolean);
  if (keys.length === 0 && /^the (id|session \S+ exists)/.test(rest)) keys.push("id");
  const words = missing ? "This is needed." : rest.replace(/; PUT \/sessions\/\S+ replaces it$/, "");
  return { place: keys.join("."), words };
}
