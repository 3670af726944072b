// What is wrong at each position of the codeword on show: an injected fault, or its device.

import { state } from "../state.js";

/** Also the names of their colours and shapes. The first four are the bytes of the server's fault map. */
export const MARKS = ["intact", "silent", "bitrot", "erased", "away", "lying"];

const [AWAY, LYING] = [MARKS.indexOf("away"), MARKS.indexOf("lying")];

/** @type {{ sources: unknown[], marks: Uint8Array | null }} */
let cached = { sources: [], marks: null };

/** A byte for each position, indexing `MARKS`. Null without the admin token. */
export function currentMarks() {
  const { codeword, devices, health } = state;
  const sources = [codeword, devices, health];
  if (sources.some((source, rank) => source !== cached.sources[rank])) {
    const byDevice = devices.map(({ device, state }) =>
      state === "offline" || health?.missing_devices.includes(device) ? AWAY : state === "lying" ? LYING : 0
    );
    const mark = (/** @type {number} */ fault, /** @type {number} */ position) => {
      const own = byDevice[codeword?.homes?.[position] ?? -1] ?? 0;
      return own === AWAY ? own : fault || own;
    };
    cached = { sources, marks: codeword?.faults?.map(mark) ?? null };
  }
  return cached.marks;
}
