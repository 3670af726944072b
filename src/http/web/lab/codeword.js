// Choosing the message and the codeword on show, and fetching its faults.

/** @import { Codeword, MessageInfo, SymbolRead } from "../types.d.ts" */
import { adminPath, messagePath, requestJson } from "../api.js";
import { state, update } from "../state.js";

let latest = Promise.resolve();

/** @param {MessageInfo | null} message */
export async function chooseMessage(message) {
  history.replaceState(
    null,
    "",
    message ? `?${new URLSearchParams({ message: message.id })}` : location.pathname,
  );
  update({ message, health: message, codeword: null, read: null });
  await showCodeword(0);
}

/** Fetches a codeword of the chosen message anew. Of overlapping calls the last counts, and all wait for it. */
export async function showCodeword(number = state.codeword?.number ?? 0, asAdmin = state.isAdmin) {
  const { message } = state;
  if (!message?.codewords) return;
  const own = fetchCodeword(message, number, asAdmin).then((codeword) => {
    if (latest !== own || state.message !== message) return;
    update({ codeword, read: state.read?.codeword === number ? state.read : null });
  });
  latest = own;
  for (let awaited; awaited !== latest;) await (awaited = latest);
}

/** @param {string} base64 */
function fromBase64(base64) {
  const text = atob(base64);
  return new Uint8Array(text.length).map((_, at) => text.charCodeAt(at));
}

/**
 * @param {MessageInfo} message
 * @param {number} number
 * @param {boolean} asAdmin
 * @returns {Promise<Codeword>}
 */
async function fetchCodeword({ id, code }, number, asAdmin) {
  const codeword = {
    number,
    length: code.length,
    degree: code.degree,
    faults: null,
    homes: null,
    damaged: 0,
  };
  if (asAdmin) {
    /** @type {{ map: string, devices: string }} */
    const { map, devices } = await requestJson(`${adminPath(id)}/faults`, { query: { codeword: number } });
    const faults = fromBase64(map);
    return {
      ...codeword,
      length: faults.length,
      faults,
      homes: fromBase64(devices),
      damaged: faults.reduce((sum, kind) => sum + Math.sign(kind), 0),
    };
  }
  if (number === 0) return codeword;
  // Later codewords can be shorter, and without the fault map only a read tells their length.
  /** @type {SymbolRead} */
  const read = await requestJson(`${messagePath(id)}/codewords/${number}/positions/0`, {
    query: { decoder: "checksum" },
  });
  return { ...codeword, length: read.codeword_length };
}
