// The shapes of the hub's answers. Only the type checker reads this file.

/**
 * @typedef {{protocol: string, [setting: string]: any}} Side
 *
 * @typedef {object} Session
 * @property {string} id
 * @property {string} endpoint
 * @property {"connecting" | "connected" | "down"} state
 * @property {string} [lastError]
 * @property {string} [security]
 * @property {string[]} [warnings]
 * @property {Side} consumer
 * @property {Side} provider
 * @property {Side[]} [fallbacks]
 * @property {boolean} readOnly
 * @property {boolean} protected
 * @property {object} [outbox]
 * @property {number} [maxRate]
 *
 * @typedef {{waiting: number, deadLetters: number, bytes: number, publishBytes: number}} Holdings
 *
 * @typedef {object} Entry A session with its counters.
 * @property {Session} session
 * @property {(string | null)[]} addresses What to show for the provider, and for each fallback.
 * @property {boolean} discovers Whether the provider lists candidates.
 * @property {string | null} copyWarning What to know before making a second session with this provider.
 * @property {number} requests
 * @property {number} failures
 * @property {number} watchers
 * @property {Holdings | null} held
 * @property {boolean} configured
 * @property {string} etag
 * @property {string[]} withheld The places of its secrets, such as `provider.password`.
 * @property {{requests: number, failures: number}} [rates] For each second; added by the console.
 *
 * @typedef {{total: number, down: number, matching: number, coap: string | null, sessions: Entry[]}} Overview
 *
 * @typedef {{symbol: string, description?: string}} Unit
 * @typedef {{name: string, dataType: string, valueRank: number, description?: string}} Argument
 *
 * @typedef {object} Reference
 * @property {string} [path]
 * @property {string} browseName
 * @property {string} displayName
 * @property {string} nodeClass
 * @property {boolean} forward
 * @property {boolean} hierarchical
 *
 * @typedef {object} Node
 * @property {string} path
 * @property {string} nodeId
 * @property {string} browseName
 * @property {string} displayName
 * @property {string} nodeClass
 * @property {string} [description]
 * @property {string} [valuePath]
 * @property {string} [dataType]
 * @property {number} [valueRank]
 * @property {string[]} [access]
 * @property {Unit} [unit]
 * @property {Argument[]} [inputs]
 * @property {Argument[]} [outputs]
 * @property {Reference[]} references
 * @property {string} [next]
 *
 * @typedef {object} Reading
 * @property {unknown} [value]
 * @property {string} status
 * @property {string} [type]
 * @property {string} [symbol]
 * @property {string} [sourceTimestamp]
 * @property {string} [serverTimestamp]
 * @property {string} [path]
 * @property {number | string} [missed]
 * @property {{detail: string}} [error]
 */

export {};
