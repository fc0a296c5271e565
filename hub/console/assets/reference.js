// The API reference, made from the hub's own OpenAPI document.

import { button, fill, h, hint, notice, table } from "./dom.js";
import { explain, get } from "./hub.js";

/** @typedef {Record<string, any>} Json */
/** @import { Part } from "./dom.js" */

const METHODS = ["get", "head", "post", "put", "patch", "delete"];
/** The sections that most readers want come first. */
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
  const resolve = (/** @type {Json} */ json) =>
    json.$ref
      ? json.$ref
          .split("/")
          .slice(1)
          .reduce((/** @type {Json} */ at, /** @type {string} */ key) => at[key], api)
      : json;
  const operations = Object.entries(api.paths).flatMap(([path, item]) =>
    METHODS.filter((method) => item[method]).map((method) => ({
      ...item[method],
      path,
      method,
      parameters: [...(item.parameters ?? []), ...(item[method].parameters ?? [])].map(resolve),
    })),
  );
  const tagOf = (/** @type {Json} */ route) => route.tags?.[0] ?? "other";
  const tags = new Set([...FIRST_TAGS, ...operations.map(tagOf).sort()]);
  const group = (/** @type {string} */ title, /** @type {HTMLElement[]} */ entries) =>
    entries.length > 0 && h("section", {}, h("h2", {}, title), h("div", { class: "card flush" }, entries));
  const schemes = Object.values(api.components?.securitySchemes ?? {});
  return [
    hint(`${api.info.title} ${api.info.version}. `, prose(api.info.description)),
    ...schemes.map((scheme) => notice("plain", "Authorization: Bearer.", prose(scheme.description))),
    ...[...tags].map((tag) =>
      group(
        tag,
        operations.filter((route) => tagOf(route) === tag).map((route) => operation(route, resolve)),
      ),
    ),
    group(
      "Schemas",
      Object.entries(api.components?.schemas ?? {}).map(([name, definition]) => schema(name, definition)),
    ),
  ];
}

/** @param {Json} route @param {(route: Json) => Json} resolve */
function operation(route, resolve) {
  const body = route.requestBody && resolve(route.requestBody);
  const parameters = route.parameters.map((/** @type {Json} */ each) => [
    [h("code", {}, each.name), h("small", {}, ` in ${each.in}${each.required ? ", required" : ""}`)],
    typeOf(each.schema),
    prose(each.description),
  ]);
  const answers = Object.entries(route.responses ?? {}).map(([status, answer]) => [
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
      h("span", { class: `method ${route.method}` }, route.method.toUpperCase()),
      " ",
      h("code", {}, route.path),
      " ",
      h("span", { class: "muted" }, prose(route.summary)),
    ),
    h(
      "div",
      { class: "stack" },
      route.description && h("p", {}, prose(route.description)),
      grid(["Parameter", "Type", "Meaning"], parameters),
      body && grid(["Request body"], [[[...contents(body.content), ...prose(body.description)]]]),
      grid(["Answer", "Body", "Meaning"], answers),
    ),
  );
}

/** @param {string} name @param {Json} definition */
function schema(name, definition) {
  return h(
    "details",
    { id: `schema-${name}` },
    h("summary", {}, h("code", {}, name), " ", h("span", { class: "muted" }, prose(definition.description))),
    h(
      "div",
      { class: "stack" },
      definition.properties ? grid(["Field", "Type", "Meaning"], members(definition)) : h("p", {}, typeOf(definition)),
    ),
  );
}

/** A row for each field, and for those of the objects within it. @param {Json} definition @returns {Part[][][]} */
function members(definition, prefix = "") {
  return Object.entries(definition.properties ?? {}).flatMap(([name, member]) => [
    [
      [h("code", {}, prefix + name), definition.required?.includes(name) && h("small", {}, " required")],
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

/** @param {Json} [definition] @returns {Part[]} */
function typeOf(definition = {}) {
  if (definition.$ref) {
    const name = definition.$ref.split("/").pop();
    return [button(name, () => reveal(name), { class: "link" })];
  }
  /** @type {Json[] | undefined} */
  const parts = definition.oneOf ?? definition.anyOf ?? definition.allOf;
  if (parts)
    return parts.flatMap((part, index) => [index > 0 && (definition.allOf ? " and " : " or "), ...typeOf(part)]);
  if (definition.enum) return [definition.enum.map((/** @type {unknown} */ each) => JSON.stringify(each)).join(" | ")];
  if (definition.items) return ["list of ", ...typeOf(definition.items)];
  return [[definition.type ?? "any"].flat().join(" or "), definition.format && ` (${definition.format})`];
}

/** @param {string} name */
function reveal(name) {
  const details = document.getElementById(`schema-${name}`);
  details?.setAttribute("open", "");
  details?.querySelector("summary")?.focus();
  details?.scrollIntoView({ block: "start" });
}
