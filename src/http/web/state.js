// What the parts of the page share.

/** @import { Codeword, Device, MessageInfo, Status, SymbolRead } from "./types.d.ts" */

export const state = {
  status: /** @type {Status | null} */ (null),
  hasToken: false,
  isAdmin: false,
  message: /** @type {MessageInfo | null} */ (null),
  /** The chosen message as it fares now. It changes without the rest of the page starting over. */
  health: /** @type {MessageInfo | null} */ (null),
  /** Empty without the admin token. */
  devices: /** @type {Device[]} */ ([]),
  codeword: /** @type {Codeword | null} */ (null),
  /** The last read, for as long as the codeword is as it found it. */
  read: /** @type {SymbolRead | null} */ (null),
  /** The positions of the branch that is open in the query tree. */
  branch: /** @type {number[]} */ ([]),
};

/** @type {{ keys: (keyof typeof state)[], listener: () => unknown }[]} */
const watchers = [];

/**
 * Calls the listener now, and whenever one of the keys changes.
 * @param {(keyof typeof state)[]} keys
 * @param {() => unknown} listener
 */
export function watch(keys, listener) {
  watchers.push({ keys, listener });
  listener();
}

/** @param {Partial<typeof state>} changes */
export function update(changes) {
  const before = { ...state };
  Object.assign(state, changes);
  const due = watchers.filter(({ keys }) => keys.some((key) => before[key] !== state[key]));
  for (const { listener } of due) listener();
}

export function chosenMessage() {
  if (!state.message) throw new Error("store or choose a message first");
  return state.message;
}
