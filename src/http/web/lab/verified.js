// The true symbols of a message, from a download that the server checks against its hashes.

/** @import { MessageInfo } from "../types.d.ts" */
import { messagePath, request } from "../api.js";
import { toHex } from "../format.js";

/** A download from a damaged codeword decodes all of it, so one download serves many reads. */
const WINDOW_BYTES = 1 << 20;

let cached = { key: "", bytes: new Uint8Array() };

/**
 * The run of symbols that is downloaded together with this one.
 * @param {MessageInfo} message
 * @param {number} index
 */
export function windowAround(message, index) {
  const most = Math.floor(WINDOW_BYTES / message.symbol_size);
  const first = index - index % most;
  return { first, length: Math.min(most, message.symbols - first) };
}

/**
 * @param {MessageInfo} message
 * @param {number} index
 * @returns {Promise<string>} In hex. The last symbol may be short.
 */
export async function verifiedSymbol(message, index) {
  const { first, length } = windowAround(message, index);
  const size = message.symbol_size;
  const range = `bytes=${first * size}-${(first + length) * size - 1}`;
  const key = `${message.blake3} ${range}`;
  if (cached.key !== key) {
    const response = await request(messagePath(message.id), {
      headers: { Range: range, "If-Match": `"${message.blake3}"` },
    });
    cached = { key, bytes: new Uint8Array(await response.arrayBuffer()) };
  }
  const start = (index - first) * size;
  return toHex(cached.bytes.subarray(start, start + size));
}
