// A field for one typed value. What is typed becomes JSON text without ever being a JavaScript number.

import { complain, field, h } from "./dom.js";
import { fault, isCompound } from "./json.js";
import { describeType, isNumeric } from "./values.js";

/** @typedef {"boolean" | "number" | "text" | "json" | "open"} Kind */

const NUMBER = /^-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?$/;
const TEXT_TYPES = /^(String|DateTime|Guid|ByteString|XmlElement|(Expanded)?NodeId|QualifiedName|LocalizedText)$/;

/**
 * @param {string} type As declared.
 * @param {number} rank
 * @param {import("./types.js").Reading} [held] Tells what a type with a name of its own is made of.
 * @returns {Kind}
 */
export function kindOf(type, rank, held) {
  if (rank >= 0) return "json";
  if (type === "LocalizedText") return "text";
  if (isCompound(held?.value)) return "json";
  if (rank !== -1 || type === "BaseDataType" || held?.symbol) return "open";
  if (type === "Boolean") return "boolean";
  if (isNumeric(type)) return "number";
  if (TEXT_TYPES.test(type)) return "text";
  return held?.type && held.type !== type ? kindOf(held.type, rank) : "open";
}

/** @param {Kind} kind @param {string} typed @returns {{json: string, error?: undefined} | {json?: undefined, error: string}} */
function encode(kind, typed) {
  const text = typed.trim();
  if (kind === "text") return { json: JSON.stringify(typed) };
  if (text === "") return { error: kind === "boolean" ? "Choose a value." : "Type a value." };
  if (kind === "number" && /^(NaN|-?Infinity)$/.test(text)) return { json: `"${text}"` };
  if (kind === "number" && !NUMBER.test(text)) {
    return { error: "Type a number such as 42, -0.5 or 1e3, with a point for decimals and nothing between thousands." };
  }
  const error = fault(text);
  if (!error) return { json: text };
  return kind === "open" && !/^["[{]/.test(text) ? { json: JSON.stringify(text) } : { error };
}

/**
 * @param {string} label
 * @param {Kind} kind
 * @param {{dataType: string, valueRank: number, description?: string}} type
 */
export function editor(label, kind, { dataType, valueRank, description }) {
  const plain = { class: "mono", autocomplete: "off", autocapitalize: "off", spellcheck: "false" };
  const input =
    kind === "boolean"
      ? h("select", {}, h("option", { value: "" }, "Choose…"), h("option", {}, "true"), h("option", {}, "false"))
      : kind === "json"
        ? h("textarea", { ...plain, rows: 3, placeholder: valueRank >= 0 && "[1, 2, 3]" })
        : h("input", plain);
  input.addEventListener("input", () => complain(input));
  const form = { json: "as JSON", open: "as JSON or a bare word" }[/** @type {string} */ (kind)];
  const help = [describeType(dataType, valueRank), form && `, ${form}`, description && `. ${description}`];
  return {
    input,
    element: field(label, input, help),
    /** Returns the JSON text, if what was typed is valid. */
    draft: () => (input.value === "" ? undefined : encode(kind, input.value).json),
    /** Returns the JSON text, or else shows an error at the field. */
    take() {
      const { json, error } = encode(kind, input.value);
      complain(input, error);
      return json;
    },
  };
}
