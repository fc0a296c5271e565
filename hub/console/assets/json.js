// JSON that keeps the digits of numbers which a double would round.

const exact = /** @type {{rawJSON?: (text: string) => object, isRawJSON?: (value: unknown) => boolean}} */ (JSON);
/** A double keeps this many digits. */
const SURE_DIGITS = 15;

/** @param {string} text @returns {any} */
export function parse(text) {
  /** @type {(key: string, value: unknown, context?: {source: string}) => unknown} */
  const keep = (_, value, context) => {
    if (typeof value !== "number" || !context || !exact.rawJSON) return value;
    const mayBeRounded = context.source.length > SURE_DIGITS || /e/i.test(context.source);
    return mayBeRounded && context.source !== `${value}` ? exact.rawJSON(context.source) : value;
  };
  return JSON.parse(text, keep);
}

/** Whether it is an object or an array, and not a kept number. @param {unknown} value */
export const isCompound = (value) => typeof value === "object" && value !== null && !exact.isRawJSON?.(value);

/** @param {unknown} value */
export const pretty = (value) => JSON.stringify(value, null, 2);

/** Why the text is not JSON, if it is not. @param {string} text */
export function fault(text) {
  try {
    JSON.parse(text);
    return undefined;
  } catch (error) {
    return `This is not JSON: ${/** @type {Error} */ (error).message}`;
  }
}
