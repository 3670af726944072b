// The four steps that introduce local correction. They only ever touch the sample.

import { onPress } from "./actions.js";
import { messagePath, requestJson } from "./api.js";
import { chooseMessage } from "./codeword.js";
import { fill, find, part, select } from "./dom.js";
import { clearFaults, inject, repair } from "./faults.js";
import { asText, count, number, percent } from "./format.js";
import { findListed } from "./messages.js";
import { readDamaged } from "./read.js";
import { state, watch } from "./state.js";
import { storeMessage } from "./upload.js";

const SAMPLE_ID = "tannery-sample";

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
const SAMPLE = { vertices: 1024, symbols: 97_280, symbolSize: 8 };

const STEPS = ["step-store", "step-damage", "step-read", "step-repair"].map((id) =>
  find(id, HTMLButtonElement)
);

let wasRepaired = false;

async function storeSample() {
  wasRepaired = false;
  if (findListed(SAMPLE_ID)) return chooseMessage(await requestJson(`${messagePath(SAMPLE_ID)}/info`));
  const text = Array.from({ length: SAMPLE.symbols }, (_, index) => WORDS[index % WORDS.length]).join("");
  await storeMessage(SAMPLE_ID, new Blob([text]), {
    vertices: SAMPLE.vertices,
    symbol_size: SAMPLE.symbolSize,
  });
}

/** @returns {[number, string]} The next step, and what to say before it. */
function situation() {
  const { message, codeword, read, status } = state;
  if (message?.id !== SAMPLE_ID || !codeword) {
    return [
      0,
      "Tannery stores a message as a codeword, in which every symbol is tied to a few others. " +
      "Even when storage returns wrong bytes without a warning, a small part of the codeword is enough to put any one symbol right. " +
      "That is local correction. Try it in four clicks.",
    ];
  }
  if (!codeword.damaged) {
    if (status?.fault_injection === false) {
      return [-1, "This server does not allow injected faults. Click the picture to watch a read."];
    }
    if (wasRepaired) {
      return [
        -1,
        "Repair read the whole codeword and rewrote what was wrong. Now try more damage, other decoders, " +
        "a batch of reads, or switching devices off.",
      ];
    }
    return [
      1,
      `The sample is ${count(message.symbols, "word")}, each one symbol. With parity they fill the ` +
      `${
        number(codeword.length)
      } positions below. Next, overwrite some at random, leaving their checksums valid.`,
    ];
  }
  if (!read) {
    return [
      2,
      `${count(codeword.damaged, "position")} are now damaged. The picture marks them for you, ` +
      "but the decoder is not told which they are. Ask it for one of them.",
    ];
  }
  if (!read.local) {
    return [3, "The local decoder refused rather than guess, so this read took the whole codeword."];
  }
  const hex = read.trace?.tree.stored;
  const stored = hex ? `“${asText(hex, SAMPLE.symbolSize)}”` : "nothing readable";
  return [
    3,
    `Storage held ${stored}. The decoder answered “${
      asText(read.hex, SAMPLE.symbolSize)
    }” from the blue dots alone, ` + `${percent(read.queries / read.codeword_length)} of the codeword. ` +
    (read.trace?.tree.lines
      ? "Those may be damaged too, so lines of them vote, as the query tree shows. "
      : "It consulted no other position. ") +
    "A read changes nothing in storage; a repair does.",
  ];
}

function showStep() {
  const [next, narration] = situation();
  const isOff = state.status?.fault_injection === false;
  const isDamaged = next > 1;
  STEPS.forEach((button, step) => {
    button.classList.toggle("primary", step === next);
    button.ariaCurrent = step === next ? "step" : null;
    button.disabled = [false, next === 0 || isOff, !isDamaged, next === 0][step];
  });
  fill(part("narration"), narration);
}

export function setUpGuide() {
  onPress(STEPS[0], storeSample);
  onPress(STEPS[1], async () => {
    wasRepaired = false;
    // Faults add up, and the button promises 5%.
    await clearFaults();
    await inject({ rate: 0.05 });
  });
  onPress(STEPS[2], () => {
    select("decoder").value = "adaptive";
    select("decoder").dispatchEvent(new Event("change"));
    return readDamaged();
  });
  onPress(STEPS[3], async () => {
    await repair();
    wasRepaired = true;
    showStep();
  });
  watch(["message", "codeword", "read", "status"], showStep);
}
