// The API reference, made from the hub's own OpenAPI document.

import { button, fill, h, hint, notice, table } from "./dom.js";
import { explain, get } from "./hub.js";

/** @typedef {Record<string, any>} Json */
/** @import { Part } from "./dom.js" */

const METHODS = ["get", "head", "post", "put", "patch", "delete"];
/** What most readers come for goes first. */
const FIRST_TAGS = ["sessions", "data", "nodes", "outbox", "certificates", "status"];

/** @param {AbortSignal} signal */
export function referencePage(signal) {
  const content = h("div", { class: "stack" });
  get("openapi.json", { signal }).then(
    (api) => fill(content, render(api)),
    (error) => fill(content, notice("bad", "The description cannot be read.", explain(error))),
  );
  const source = h("a", { class: "button", href: "openapi.json", download: "openapi.json" }, "Download OpenAPI");
  const head = h("div", { class: "page-head" }, h("h1", {}, "API reference"), source);
  return h("div", { class: "page narrow reference stack" }, head, content);
}

/** Text in which backticks mark code. @param {string} [text] */
const prose = (text = "") => text.split("`").map((part, index) => (index % 2 ? h("code", {}, part) : part));

/** @param {Json} api */
function render(api) {
  const resolve = (/** @type {Json} */ own) =>
    own.$ref
      ? own.$ref
          .split("/")
          .slice(1)
          .reduce((/** @type {Json} */ at, /** @type {string} */ key) => at[key], api)
      : own;
  const operations = Object.entries(api.paths).flatMap(([path, item]) =>
    METHODS.filter((method) => item[method]).map((method) => ({
      ...item[method],
      path,
      method,
      parameters: [...(item.parameters ?? []), ...(item[method].parameters ?? [])].map(resolve),
    })),
  );
  const tagOf = (/** @type {Json} */ own) => own.tags?.[0] ?? "other";
  const tags = new Set([...FIRST_TAGS, ...operations.map(tagOf).sort()]);
  const group = (/** @type {string} */ title, /** @type {HTMLElement[]} */ entries) =>
    entries.length > 0 && h("section", {}, h("h2", {}, title), h("div", { class: "card flush" }, entries));
  const schemes = Object.values(api.components?.securitySchemes ?? {});
  return [
    hint(`${api.info.title} ${api.info.version}. `, prose(api.info.description)),
    ...schemes.map((own) => notice("plain", "Authorization: Bearer.", prose(own.description))),
    ...[...tags].map((tag) =>
      group(
        tag,
        operations.filter((own) => tagOf(own) === tag).map((own) => operation(own, resolve)),
      ),
    ),
    group(
      "Schemas",
      Object.entries(api.components?.schemas ?? {}).map(([name, own]) => schema(name, own)),
    ),
  ];
}

/** @param {Json} own @param {(own: Json) => Json} resolve */
function operation(own, resolve) {
  const body = own.requestBody && resolve(own.requestBody);
  const parameters = own.parameters.map((/** @type {Json} */ each) => [
    [h("code", {}, each.name), h("small", {}, ` in ${each.in}${each.required ? ", required" : ""}`)],
    typeOf(each.schema),
    prose(each.description),
  ]);
  const answers = Object.entries(own.responses ?? {}).map(([status, answer]) => [
    [status === "default" ? "Any other" : status],
    contents(resolve(answer).content),
    prose(resolve(answer).description),
  ]);
  return h(
    "details",
    {},
    h(
      "summary",
      {},
      h("span", { class: `method ${own.method}` }, own.method.toUpperCase()),
      " ",
      h("code", {}, own.path),
      " ",
      h("span", { class: "muted" }, prose(own.summary)),
    ),
    h(
      "div",
      { class: "stack" },
      own.description && h("p", {}, prose(own.description)),
      grid(["Parameter", "Type", "Meaning"], parameters),
      body && grid(["Request body"], [[[...contents(body.content), ...prose(body.description)]]]),
      grid(["Answer", "Body", "Meaning"], answers),
    ),
  );
}

/** @param {string} name @param {Json} own */
function schema(name, own) {
  return h(
    "details",
    { id: `schema-${name}` },
    h("summary", {}, h("code", {}, name), " ", h("span", { class: "muted" }, prose(own.description))),
    h(
      "div",
      { class: "stack" },
      own.properties ? grid(["Field", "Type", "Meaning"], members(own)) : h("p", {}, typeOf(own)),
    ),
  );
}

/** A row for each field, and for those of the objects within it. @param {Json} own @returns {Part[][][]} */
function members(own, prefix = "") {
  return Object.entries(own.properties ?? {}).flatMap(([name, member]) => [
    [
      [h("code", {}, prefix + name), own.required?.includes(name) && h("small", {}, " required")],
      typeOf(member),
      [
        ...prose(member.description ?? member.oneOf?.find((/** @type {Json} */ each) => each.description)?.description),
        member.default !== undefined && ` Default: ${JSON.stringify(member.default)}.`,
      ],
    ],
    ...members(member.items ?? member, `${prefix}${name}${member.items ? "[]" : ""}.`),
  ]);
}

/** @param {string[]} headings @param {Part[][][]} rows */
const grid = (headings, rows) =>
  rows.length > 0 &&
  table(
    headings,
    h(
      "tbody",
      {},
      rows.map((cells) =>
        h(
          "tr",
          {},
          cells.map((cell) => h("td", {}, cell)),
        ),
      ),
    ),
  );

/** @param {Json} [content] */
const contents = (content = {}) =>
  Object.entries(content).map(([media, { schema }]) => {
    const isTyped = schema && Object.keys(schema).length > 0;
    return h("p", {}, isTyped && [...typeOf(schema), " as "], h("code", {}, media));
  });

/** @param {Json} [own] @returns {Part[]} */
function typeOf(own = {}) {
  if (own.$ref) {
    const name = own.$ref.split("/").pop();
    return [button(name, () => reveal(name), { class: "link" })];
  }
  /** @type {Json[] | undefined} */
  const parts = own.oneOf ?? own.anyOf ?? own.allOf;
  if (parts) return parts.flatMap((part, index) => [index > 0 && (own.allOf ? " and " : " or "), ...typeOf(part)]);
  if (own.enum) return [own.enum.map((/** @type {unknown} */ each) => JSON.stringify(each)).join(" | ")];
  if (own.items) return ["list of ", ...typeOf(own.items)];
  return [[own.type ?? "any"].flat().join(" or "), own.format && ` (${own.format})`];
}

/** @param {string} name */
function reveal(name) {
  const details = document.getElementById(`schema-${name}`);
  details?.setAttribute("open", "");
  details?.querySelector("summary")?.focus();
  details?.scrollIntoView({ block: "start" });
}
