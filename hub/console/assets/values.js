// Values, qualities and times in plain words.

import { badge } from "./dom.js";
import { isCompound, pretty } from "./json.js";

/** @import { Reading } from "./types.js" */

/** @type {Record<string, string>} */
const STATUSES = {
  BadNoCommunication: "No connection to the device",
  BadWaitingForInitialData: "No value yet",
  BadNodeIdUnknown: "No longer there",
  BadNotReadable: "Cannot be read",
  BadUserAccessDenied: "Not allowed for this user",
  BadDeviceFailure: "The device reports a fault",
  BadTypeMismatch: "Not of its declared type",
  BadTimeout: "The device does not answer",
};

/** @type {Record<string, string>} */
const TYPES = {
  Boolean: "true or false",
  SByte: "whole number, -128 to 127",
  Byte: "whole number, 0 to 255",
  Int16: "whole number, -32768 to 32767",
  UInt16: "whole number, 0 to 65535",
  Int32: "whole number, 32 bits",
  UInt32: "whole number from 0, 32 bits",
  Int64: "whole number, 64 bits",
  UInt64: "whole number from 0, 64 bits",
  Float: "decimal number, 32 bits",
  Double: "decimal number, 64 bits",
  String: "text",
  DateTime: "time, such as 2026-03-01T08:00:00Z",
  ByteString: "bytes, in base64",
  BaseDataType: "any value",
};

/** @param {string} type */
export const isNumeric = (type) => /^(U?Int(16|32|64)|S?Byte|Float|Double)$/.test(type);

/** @param {string} type @param {number} rank */
export function describeType(type, rank) {
  const name = Object.hasOwn(TYPES, type) ? `${type} (${TYPES[type]})` : type;
  return rank >= 0 ? `List of ${name}` : name;
}

/** @param {Reading} reading */
export const isGood = ({ status }) => status.startsWith("Good");

/** Whether the value means anything. @param {Reading} reading */
export const isUsable = (reading) => isGood(reading) || reading.status.startsWith("Uncertain");

/** @param {Reading} reading */
export const describeStatus = ({ status, error }) => STATUSES[status] ?? error?.detail ?? status;

/** @param {Reading} reading */
export function qualityBadge(reading) {
  const element = badge(isGood(reading) ? "good" : isUsable(reading) ? "warn" : "bad", describeStatus(reading));
  element.title = reading.status;
  return element;
}

/** Writes a value with every digit that the hub sent. @param {{value?: unknown, symbol?: string}} reading */
export function spell({ value, symbol }, isRoomy = false) {
  if (value === null || value === undefined) return "no value";
  if (typeof value === "string") return value === "" ? '""' : value;
  const text = isRoomy && isCompound(value) ? pretty(value) : JSON.stringify(value);
  return symbol ? `${symbol} (${text})` : text;
}

/** @param {string} text @param {number} longest */
export const shorten = (text, longest) =>
  text.length > longest ? `${text.slice(0, longest)}… (${text.length.toLocaleString("en")} characters)` : text;

/** What can be plotted of a reading. @param {Reading} reading */
export function magnitude({ value, type = "" }) {
  if (value === null || value === undefined || isCompound(value)) return undefined;
  if (typeof value === "boolean") return Number(value);
  const number = typeof value === "string" ? (isNumeric(type) ? Number(value) : NaN) : Number(JSON.stringify(value));
  return Number.isFinite(number) ? number : undefined;
}

/** @param {number} time */
export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

/** Writes a time in the browser's zone, with the date unless that is today. @param {string | number} time */
export function localTime(time) {
  const date = new Date(time);
  if (Number.isNaN(date.getTime())) return `${time}`;
  const day = (/** @type {Date} */ moment) => moment.toLocaleDateString("sv");
  return day(date) === day(new Date()) ? clock(date.getTime()) : `${day(date)} ${clock(date.getTime())}`;
}
