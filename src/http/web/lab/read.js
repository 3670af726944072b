// Reading one symbol.

/** @import { Address, MessageInfo, SymbolRead } from "../types.d.ts" */
import { onPress } from "../actions.js";
import { isProblem, messagePath, requestJson } from "../api.js";
import { showCodeword } from "./codeword.js";
import { fill, find, input, part, select } from "../dom.js";
import { currentMarks } from "./marks.js";
import { showNoRead, showRead, showRefusal } from "./result.js";
import { chosenMessage, state, update, watch } from "../state.js";
import { verifiedSymbol } from "./verified.js";

/** @type {Record<string, string>} */
const HINTS = {
  "": "Verified, or for a sealed message checksum, since its tags cannot be forged.",
  verified: "Decodes until a hash in the catalog agrees, so it is never wrong.",
  adaptive: "Corrects silent faults by the code alone, so aimed faults can fool it.",
  checksum: "Believes any symbol whose checksum holds: cheap, but fooled by silent faults.",
  paper: "The paper’s algorithm: a tree of fixed depth, which stands only light damage.",
  none: "Returns what is stored, right or wrong.",
};

/** About a third of the positions of a full codeword hold the message, so this many all but always find one. */
const MAX_PROBES = 32;

let latest = 0;

/** The decoder and its settings, without the seed. */
export function decoderOptions() {
  const decoder = select("decoder").value;
  const depths = decoder === "paper"
    ? { l1: input("first-depth").value, l2: input("second-depth").value }
    : {};
  return { decoder, max_queries: input("budget").value, ...depths };
}

/** Chooses a decoder by name, or else the default. */
export function resetDecoder(name = "") {
  select("decoder").value = name;
  select("decoder").dispatchEvent(new Event("change"));
}

export function chosenSymbol() {
  if (!input("symbol").value) throw new Error("enter the number of a symbol first");
  return input("symbol").valueAsNumber;
}

/**
 * @param {MessageInfo} message
 * @param {Address} address
 * @param {Record<string, string | number | boolean | undefined>} query
 * @returns {Promise<SymbolRead>}
 */
export function fetchSymbol(message, address, query) {
  const route = "index" in address
    ? `symbols/${address.index}`
    : `codewords/${address.codeword}/positions/${address.position}`;
  return requestJson(`${messagePath(message.id)}/${route}`, { query });
}

/**
 * Reads and shows a symbol. Of overlapping reads, the last one is shown.
 * @param {Address} address
 * @param {Record<string, string | number | boolean | undefined>} options
 */
export async function readSymbol(address, options = { ...decoderOptions(), seed: input("seed").value }) {
  const message = chosenMessage();
  const turn = ++latest;
  const isCurrent = () => turn === latest && state.message === message;
  try {
    const read = await fetchSymbol(message, address, { ...options, trace: true });
    if (isCurrent() && read.codeword !== state.codeword?.number) await showCodeword(read.codeword);
    if (!isCurrent()) return;
    input("symbol").value = String(read.index ?? "");
    update({ read });
    showRead(read, "pending");
    if (read.index === null) return;
    const truth = await verifiedSymbol(message, read.index).then((hex) => ({ hex }), (error) => ({ error }));
    if (state.read === read) showRead(read, truth);
  } catch (error) {
    if (!isProblem(error, "undecodable") || error.problem.seed === undefined) throw error;
    if (!isCurrent()) return;
    update({ read: null });
    // The same seed repeats the refused read, this time with its trace.
    const seed = options.seed || error.problem.seed;
    showRefusal(error.problem, () => readSymbol(address, { ...options, seed, fallback: true }));
  }
}

/** Reads a damaged position: one that holds part of the message if it can, as that can be checked. */
export async function readDamaged() {
  const message = chosenMessage();
  if (!state.codeword?.faults) await showCodeword(undefined, true);
  const { codeword } = state;
  /** @type {number[]} */
  const damaged = [];
  currentMarks()?.forEach((kind, position) => kind > 0 && damaged.push(position));
  if (!codeword || !damaged.length) throw new Error("this codeword has no faults; inject some first");
  const address = { codeword: codeword.number, position: 0 };
  for (let probe = 0; probe < MAX_PROBES && damaged.length; probe++) {
    [address.position] = damaged.splice(Math.floor(Math.random() * damaged.length), 1);
    const found = await fetchSymbol(message, address, { decoder: "checksum" }).catch((error) => {
      if (!isProblem(error, "undecodable")) throw error;
    });
    if (found?.index !== null) break;
  }
  if (state.message === message) await readSymbol(address);
}

export function setUpRead() {
  const showHint = () => fill(part("decoder-hint"), HINTS[select("decoder").value]);
  select("decoder").addEventListener("change", showHint);
  showHint();
  /** @type {Address | null} A position that is no symbol of the message leaves the field empty. */
  let lastPosition = null;
  onPress(
    part("read"),
    () => readSymbol(!input("symbol").value && lastPosition ? lastPosition : { index: chosenSymbol() }),
  );
  onPress(part("read-damaged"), readDamaged);
  watch(["message"], () => {
    find("read-fields", HTMLFieldSetElement).disabled = !state.message?.symbols;
    Object.assign(input("symbol"), { value: "0", max: String((state.message?.symbols ?? 1) - 1) });
    lastPosition = null;
  });
  watch(["read", "codeword"], () => {
    if (!state.read) return showNoRead();
    lastPosition = { codeword: state.read.codeword, position: state.read.position };
    input("symbol").placeholder = state.read.index === null ? "parity" : "";
  });
}
