// The curl, coap-client and mosquitto commands that reach a node.

import { protocolOf } from "./protocols.js";
import { fromUser } from "./shell.js";
import { put, specOf } from "./spec.js";

/** @import { Variable, Word } from "./shell.js" */
/** @import { Entry, Node, Side } from "./types.js" */

/**
 * @typedef {{title: string, words: Word[]}} Command
 *
 * @typedef {object} Face The session that the commands go through.
 * @property {string} id
 * @property {string} endpoint
 * @property {Side} consumer
 * @property {boolean} isProtected
 *
 * @typedef {object} Tool Each gives the words of one command.
 * @property {(path: string) => Word[]} read
 * @property {(path: string, body: string | Variable) => Word[]} post
 * @property {(path: string) => Word[] | undefined} watch
 *
 * @typedef {object} Environment
 * @property {string} root The hub's URL, with its last slash.
 * @property {string | null} coap
 * @property {string} broker For an MQTT session that is yet to be made.
 * @property {boolean} hasToken
 */

const TOKEN = fromUser("SESSION_TOKEN");
/** The secrets that are objects or lists. Their variables hold JSON. */
const COMPOUND_SECRETS = /\.(headers|psk|bindTokens)$/;

/** @param {Face} face @returns {Tool} */
function curl({ endpoint, isProtected }) {
  /** @type {Word[]} */
  const token = isProtected ? ["-H", ["Authorization: Bearer ", TOKEN]] : [];
  return {
    read: (path) => ["curl", ...token, endpoint + path],
    // -i shows the status, which alone tells a confirmed write from a stored one.
    post: (path, body) => [
      "curl",
      "-i",
      ...token,
      endpoint + path,
      "-H",
      "Content-Type: application/json",
      "--data-raw",
      body,
    ],
    watch: (path) => ["curl", "-N", ...token, endpoint + path, "-H", "Accept: text/event-stream"],
  };
}

/** @param {Face} face @returns {Tool} */
function coapClient({ endpoint, isProtected }) {
  const client = endpoint.startsWith("coaps:")
    ? ["coap-client-openssl", "-u", fromUser("PSK_IDENTITY"), "-k", fromUser("PSK_KEY")]
    : ["coap-client-notls"];
  // As an option of its own, the token needs no percent-encoding.
  /** @type {Word[]} */
  const token = isProtected ? ["-O", ["15,token=", TOKEN]] : [];
  /** @param {string} path */
  function target(path) {
    const [, origin, whole] = /^(\w+:\/\/[^/]+)(.*)$/.exec(endpoint + path) ?? ["", endpoint, path];
    // The client silently cuts a long path short, but not one that is given as options.
    if (whole.length < 90) return [origin + whole];
    const segments = whole.split("/").slice(1).map(decodeURIComponent);
    return [
      ...segments.flatMap((segment) => ["-O", `11,${/^0x|\p{C}/u.test(segment) ? hex(segment) : segment}`]),
      origin,
    ];
  }
  return {
    read: (path) => [...client, ...token, ...target(path)],
    // The client percent-decodes its payload.
    post: (path, body) => [
      ...client,
      "-m",
      "post",
      "-t",
      "json",
      "-e",
      typeof body === "string" ? body.replaceAll("%", "%25") : body,
      ...token,
      ...target(path),
    ],
    watch: (path) => [...client, "-s", "60", "-w", ...token, ...target(path)],
  };
}

/** @param {string} text */
const hex = (text) =>
  `0x${[...new TextEncoder().encode(text)].map((byte) => byte.toString(16).padStart(2, "0")).join("")}`;

/** @param {Side} consumer @returns {string[]} */
const publishedBy = ({ publish = [] }) => publish.map((/** @type {string} */ link) => link.split("?")[0]);

/** @param {Face} face @returns {Tool} */
function mosquitto({ id, consumer, isProtected }) {
  const [, secure, host, port] = /^mqtt(s?):\/\/\[?(.*?)\]?(?::(\d+))?\/?$/i.exec(consumer.broker) ?? [
    "",
    "",
    consumer.broker,
  ];
  const prefix = (consumer.prefix ?? `spokewise/${id}`).replace(/\/+$/, "");
  const isOld = consumer.version === "3.1.1";
  /** @type {Word[]} */
  const broker = [
    ...["-h", host, "-p", port ?? (secure ? "8883" : "1883")],
    ...(secure ? ["--cafile", fromUser("BROKER_CA_FILE")] : []),
    ...(consumer.username ? ["-u", consumer.username, "-P", fromUser("BROKER_PASSWORD")] : []),
  ];
  /** @param {string} verb @param {string} path @returns {Word[]} */
  function request(verb, path) {
    const topic = `${prefix}/${verb}${path}`;
    /** @type {Word[]} */
    const route = isOld
      ? ["-V", "311", "-t", isProtected ? [`${topic}?token=`, TOKEN] : topic, "-e", `${prefix}/reply${path}`]
      : [
          "-t",
          topic,
          "-e",
          `answers/${id}`,
          ...(isProtected ? ["-D", "publish", "user-property", "token", TOKEN] : []),
        ];
    return ["mosquitto_rr", ...broker, "-W", "15", ...route];
  }
  const published = publishedBy(consumer);
  return {
    read: (path) => [...request("get", path), "-n"],
    post: (path, body) => [...request("post", path), "-m", body],
    watch(path) {
      if (published.length === 0) return undefined;
      // The provider decides which topics a published folder has.
      return ["mosquitto_sub", ...broker, "-v", "-t", `${prefix}/data${published.includes(path) ? path : ""}/#`];
    },
  };
}

const TOOLS = { http: curl, coap: coapClient, mqtt: mosquitto };

/** @param {string} text */
const digest = (text) =>
  [...text].reduce((sum, character) => (sum * 31 + character.charCodeAt(0)) % 36 ** 4, 0).toString(36);

/**
 * A session like this one that speaks another protocol, under the same rules, and the command that creates it.
 * @param {Entry} entry @param {keyof TOOLS} protocol @param {string} path @param {Environment} environment
 * @returns {[Face, Command]}
 */
function sibling({ session, withheld }, protocol, path, { root, coap, broker, hasToken }) {
  const consumer = protocol === "mqtt" ? { protocol, broker, publish: [path] } : { protocol };
  const settings = { ...specOf(session), consumer, outbox: undefined };
  const secrets = withheld.filter((place) => !place.startsWith("consumer."));
  // The id depends on the settings. Otherwise a write could use an older session with another device.
  const id = `${session.id.slice(0, 50)}-${protocol}-${digest(JSON.stringify([settings, secrets]))}`;
  const spec = { ...settings, id };
  const mark = `secret${Math.random().toString(36).slice(2)}`;
  secrets.forEach((place, index) => put(spec, place, `${mark}${index}`));
  const body = JSON.stringify(spec)
    .split(new RegExp(`"${mark}(\\d+)"`))
    .flatMap((part, index) => {
      if (index % 2 === 0) return [part];
      const place = secrets[Number(part)];
      const name = place.replace(/[A-Z]/g, "_$&").replaceAll(".", "_").toUpperCase();
      return COMPOUND_SECRETS.test(place)
        ? [fromUser(`${name}_JSON`)]
        : ['"', place === "token" ? TOKEN : fromUser(name), '"'];
    });
  /** @type {Word[]} */
  const token = hasToken ? ["-H", ["Authorization: Bearer ", fromUser("SPOKEWISE_TOKEN")]] : [];
  const endpoint = protocol === "coap" ? `${coap}/s/${id}` : `${root}s/${id}`;
  return [
    { id, endpoint, consumer, isProtected: session.protected },
    { title: "Create the session, once", words: ["curl", ...token, `${root}sessions`, "--data-raw", body] },
  ];
}

/**
 * @param {Entry} entry
 * @param {Node} node
 * @param {keyof TOOLS} protocol
 * @param {{body: string | undefined} | undefined} change Absent if the node takes none.
 * @param {Environment} environment
 * @returns {Command[]}
 */
export function commandsFor(entry, node, protocol, change, environment) {
  const { session } = entry;
  const [path, isMethod] = [node.valuePath ?? node.path, node.nodeClass === "Method"];
  const [face, creation] =
    protocolOf(session.consumer) === protocol
      ? [{ ...session, isProtected: session.protected }]
      : sibling(entry, protocol, path, environment);
  const tool = TOOLS[protocol](face);
  const [watch, body] = [
    !isMethod && tool.watch(path),
    change?.body ?? fromUser(isMethod ? "CALL_JSON" : "VALUE_JSON"),
  ];
  const isWhole = protocol === "mqtt" && !publishedBy(face.consumer).includes(path);
  return [
    creation,
    node.valuePath
      ? { title: "Read", words: tool.read(path) }
      : { title: "Browse", words: tool.read(`${path.replace(/\/$/, "")}/$browse`) },
    watch && { title: isWhole ? "Watch all that the session publishes" : "Watch", words: watch },
    change && { title: isMethod ? "Call" : "Write", words: tool.post(path, body) },
  ].flatMap((command) => command || []);
}
