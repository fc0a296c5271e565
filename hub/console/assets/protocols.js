// Each protocol's name, and the settings that get a field of their own in the form.

/**
 * @typedef {object} Field
 * @property {string} key Dots lead into objects.
 * @property {string} label
 * @property {"secret" | "number" | "list" | "lines" | "paths" | "flag" | "switch" | "json"} [kind] Else text.
 * @property {string} [example]
 * @property {string} [help]
 * @property {string} [scheme] Put before an address that has none.
 *
 * @typedef {{title: string, about: string, fields: Field[]}} Protocol
 */

/** @param {string} scheme @param {string} rest @param {Partial<Field>} more @returns {Field} */
const address = (scheme, rest, more = {}) => ({
  key: "url",
  label: "Address",
  scheme,
  example: `${scheme}://${rest}`,
  ...more,
});

/** @type {Field[]} */
const LOGIN = [
  { key: "username", label: "User", help: "Leave it empty if none is needed." },
  { key: "password", label: "Password", kind: "secret" },
];

/** @type {Field[]} */
const AZURE = [
  { key: "tenantId", label: "Tenant id" },
  { key: "clientId", label: "Client id" },
  { key: "clientSecret", label: "Client secret", kind: "secret" },
];

/** @type {Field[]} */
const CSE = [
  address("http", "cse:8080/cse-in", { help: "Of the CSEBase." }),
  { key: "originator", label: "Originator", example: "Cspokewise", help: "The hub's name at the CSE." },
];

/** @type {Field} */
const PUBLISH = {
  key: "publish",
  label: "Paths to publish",
  kind: "list",
  example: "/2/Pump",
  help: "One on each line. Browse shows each node's path, and you can add them later.",
};

/** @type {Field} */
const OWN_PORT = {
  key: "listen",
  label: "Port of its own",
  example: "127.0.0.1:9000",
  help: "Leave it empty to share the hub's port.",
};

/** @type {Record<string, Protocol>} */
export const PROVIDERS = {
  opcua: {
    title: "OPC UA",
    about: "Most PLCs and SCADA servers",
    fields: [address("opc.tcp", "192.168.0.10:4840", { help: "An IP address or a name is enough." }), ...LOGIN],
  },
  modbus: {
    title: "Modbus",
    about: "Registers over TCP",
    fields: [
      address("modbus", "192.168.0.10:502"),
      {
        key: "blocks",
        label: "Register blocks",
        kind: "list",
        example: "3:0:10",
        help: "table:start:count on each line, from 0. Tables: 1 coils, 2 discrete inputs, 3 holding registers, 4 input registers.",
      },
      {
        key: "map",
        label: "Or a register map",
        kind: "lines",
        example: "name,table,address,type,unit\nPressure,input,0,float32,bar",
        help: "CSV, for named and typed values.",
      },
      { key: "unitId", label: "Unit id", kind: "number", example: "1" },
      {
        key: "discover.interfaces",
        label: "Or discover devices on these interfaces",
        kind: "list",
        example: "eth1",
        help: "In place of all the above, for devices that announce themselves.",
      },
    ],
  },
  mqtt: {
    title: "MQTT",
    about: "Topics on a broker",
    fields: [address("mqtt", "broker:1883", { help: "A path after it narrows the topics." }), ...LOGIN],
  },
  http: {
    title: "HTTP",
    about: "A device's REST API",
    fields: [
      address("http", "meter/api"),
      ...LOGIN,
      { key: "bearerToken", label: "Or a bearer token", kind: "secret" },
      {
        key: "resources",
        label: "Paths to show",
        kind: "paths",
        example: "/temperature",
        help: "One on each line, since HTTP cannot list them. They are read-only until the JSON says writable.",
      },
    ],
  },
  coap: { title: "CoAP", about: "Small sensors", fields: [address("coap", "sensor:5683")] },
  onem2m: {
    title: "oneM2M",
    about: "Resources in a CSE",
    fields: [
      ...CSE,
      {
        key: "expose",
        label: "Resources to expose",
        kind: "list",
        example: "cse-in/pump",
        help: "Leave it empty for all. You can choose among them later.",
      },
    ],
  },
  dtdl: {
    title: "DTDL",
    about: "Digital twins",
    fields: [
      address("https", "plant.api.weu.digitaltwins.azure.net", { help: "Of Azure Digital Twins." }),
      ...AZURE,
      { key: "models", label: "Or models that the hub holds", kind: "json", help: "A JSON list of DTDL documents." },
      { key: "twins", label: "Their twins", kind: "json", help: "A JSON list, in Azure's form." },
    ],
  },
};

/** @type {Record<string, Protocol>} */
export const CONSUMERS = {
  http: { title: "HTTP", about: "For curl, scripts and apps", fields: [OWN_PORT] },
  mqtt: {
    title: "MQTT",
    about: "Through a broker",
    fields: [
      address("mqtt", "broker:1883", { key: "broker", label: "Broker" }),
      { key: "prefix", label: "Topic prefix", help: "Leave it empty for spokewise/ and the session's name." },
      ...LOGIN,
      PUBLISH,
    ],
  },
  coap: { title: "CoAP", about: "For small devices", fields: [OWN_PORT] },
  opcua: {
    title: "OPC UA",
    about: "A server for SCADA",
    fields: [{ key: "listen", label: "Listen on", example: "127.0.0.1:4841", help: "Leave it empty for a free port." }],
  },
  onem2m: { title: "oneM2M", about: "Into a CSE", fields: [...CSE, PUBLISH] },
  dtdl: {
    title: "DTDL",
    about: "Azure Digital Twins",
    fields: [address("https", "plant.api.weu.digitaltwins.azure.net"), ...AZURE, PUBLISH],
  },
};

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
export const titleOf = (side) => PROVIDERS[protocolOf(side)]?.title ?? side.protocol;

/** @param {import("./types.js").Side} provider @returns {string} */
export function addressOf({ url, discover, devices, models, set }) {
  if (url) return url;
  if (discover) return "Found by discovery";
  if (devices) return `${devices.length} listed`;
  return models || set ? "Held by the hub" : "–";
}
