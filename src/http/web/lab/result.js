// The outcome of a read: what was stored, what was decoded, and whether that is right.

/** @import { Problem, SymbolRead } from "../types.d.ts" */
import { onPress } from "../actions.js";
import { element, fill, part, quiet, withCode } from "../dom.js";
import { asHex, asText, count, number, sentence, size } from "../format.js";

const SHOWN_BYTES = 12;

/**
 * @param {string} label
 * @param {string | undefined} hex
 * @param {string} tone
 */
function value(label, hex, tone = "", absent = "–") {
  return element(
    "div",
    { class: `value ${tone}` },
    element("span", {}, label),
    element("strong", {}, hex === undefined ? absent : asText(hex, SHOWN_BYTES)),
    element("code", {}, hex === undefined ? "\u00a0" : asHex(hex, SHOWN_BYTES)),
  );
}

/** @type {(stored: Node, decoded: Node) => Node} */
const comparison = (stored, decoded) =>
  element("div", { class: "comparison" }, stored, element("span", { "aria-hidden": "true" }, "→"), decoded);

export function showNoRead() {
  fill(
    part("result"),
    comparison(value("Stored", undefined), value("Decoded", undefined)),
    quiet("A read shows what storage held, and what the decoder made of it."),
  );
}

/**
 * @param {SymbolRead} read
 * @param {"pending" | { hex: string } | { error: Error }} truth
 */
export function showRead(read, truth) {
  // The message's last symbol may be short, while the trace holds all of it.
  const stored = read.trace?.tree.stored?.slice(0, read.hex.length);
  const verified = typeof truth === "object" && "hex" in truth ? truth.hex : undefined;
  /** @type {(label: string, hex: string | undefined) => Node} */
  const judged = (label, hex) => {
    if (hex === undefined) return value(label, hex, "bad", "unreadable");
    if (verified === undefined) return value(label, hex);
    return hex.startsWith(verified)
      ? value(`${label} ✓ right`, hex, "good")
      : value(`${label} ✗ wrong`, hex, "bad");
  };
  const where = `${read.index === null ? "Position" : `Symbol ${number(read.index)} at position`} ${
    number(read.position)
  }`;
  fill(
    part("result"),
    comparison(judged("Stored", stored), judged("Decoded", read.hex)),
    element(
      "p",
      { id: "verdict" },
      ...withCode(verdict(read, truth)),
      read.made_hashes
        ? " This codeword had no hashes yet, so the whole codeword was decoded to make them."
        : !read.local && " The local decoder refused, so the whole codeword was decoded.",
    ),
    quiet(
      `${where} · ${read.verified ? "verified" : "not verified"} · `,
      `${size(read.bytes_read)} in ${count(read.rounds, "round")} · seed ${read.seed}`,
    ),
  );
}

/** @type {(...parameters: Parameters<typeof showRead>) => string} */
function verdict(read, truth) {
  if (read.index === null) {
    return `${
      read.corrected ? "Corrected" : "Returned as stored"
    }. This is parity or padding, so the message cannot confirm it.`;
  }
  if (truth === "pending") return "Checking against the message…";
  if ("error" in truth) return `Not checked against the message: ${truth.error.message}.`;
  if (!read.hex.startsWith(truth.hex)) {
    return `The ${read.decoder} decoder got it wrong: the message has “${asText(truth.hex, SHOWN_BYTES)}”.`;
  }
  return read.corrected
    ? "Corrected: the decoded value matches the original message."
    : "Intact: it matches the original message.";
}

/**
 * @param {Problem} problem
 * @param {() => unknown} decodeWhole
 */
export function showRefusal(problem, decodeWhole) {
  fill(
    part("result"),
    element(
      "p",
      { id: "verdict", class: "bad" },
      `Refused after reading ${count(problem.queries ?? 0, "position")}, rather than guess.`,
    ),
    quiet(...withCode(sentence(problem.detail))),
    onPress(element("button", {}, "Decode the whole codeword"), decodeWhole),
  );
}
