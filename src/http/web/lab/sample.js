// The messages that the tour stores and works on.

import { isProblem, messagePath, requestJson } from "../api.js";
import { chooseMessage } from "./codeword.js";
import { findListed } from "./messages.js";
import { storeMessage } from "./upload.js";

export const SAMPLE_ID = "tannery-sample";
export const SEALED_SAMPLE_ID = "tannery-sample-sealed";

/** Each word is one symbol, so that a wrong symbol is plain to see. */
const WORDS = [
  "expander",
  "codeword",
  "position",
  "majority",
  "neighbor",
  "spectrum",
  "geometry",
  "locality",
  "evidence",
];

/** Fills the default inner code's codeword on this many vertices exactly. */
export const SAMPLE = { vertices: 1024, symbols: 97_280, symbolSize: 8 };

export const sampleText = () =>
  Array.from({ length: SAMPLE.symbols }, (_, index) => WORDS[index % WORDS.length]).join("");

/** Shows a sample, and stores it first if it is not there. */
export async function chooseSample(seal = false) {
  const id = seal ? SEALED_SAMPLE_ID : SAMPLE_ID;
  if (findListed(id)) {
    try {
      return await chooseMessage(await requestJson(`${messagePath(id)}/info`));
    } catch (error) {
      if (!isProblem(error, "no_such_message")) throw error;
    }
  }
  // The tour tells of this code, whatever parity the server has.
  const query = {
    inner: "ag16",
    vertices: SAMPLE.vertices,
    symbol_size: SAMPLE.symbolSize,
    seal: String(seal),
  };
  await storeMessage(id, new Blob([sampleText()]), query);
}
