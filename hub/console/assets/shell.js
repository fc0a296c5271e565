// Command lines for a POSIX shell, in which a name from a device can only ever be text.

/** @typedef {{variable: string}} Variable A value that the user supplies, such as a secret. */
/** @typedef {string | Variable | (string | Variable)[]} Word A list is one word made of parts. */

/** @param {string} variable @returns {Variable} */
export const fromUser = (variable) => ({ variable });

/** @param {string | Variable} part */
function quote(part) {
  // The shell stops if it is not set, rather than send nothing.
  if (typeof part !== "string") return `"\${${part.variable}:?}"`;
  return /^[\w@%+:,./-][\w@%+=:,./-]*$/.test(part) ? part : `'${part.replaceAll("'", "'\\''")}'`;
}

/** @param {Word} word */
function spell(word) {
  /** @type {(string | Variable)[]} */
  const parts = [];
  for (const part of [word].flat()) {
    const last = parts.at(-1);
    if (typeof part === "string" && typeof last === "string") parts[parts.length - 1] = last + part;
    else parts.push(part);
  }
  return (
    parts
      .filter((part) => part !== "")
      .map(quote)
      .join("") || "''"
  );
}

/** @param {Word[]} words */
export const commandLine = (words) => words.map(spell).join(" ");

/** The variables that a command needs. @param {Word[]} words */
export const variablesOf = (words) => words.flat().flatMap((part) => (typeof part === "string" ? [] : [part.variable]));
