// The tour. Its first four steps introduce local correction, and follow whatever is on show.

import { onPress } from "../actions.js";
import { fill, find, part, withCode } from "../dom.js";
import { clearFaults, inject, repair } from "./faults.js";
import { asText, count, number, percent } from "../format.js";
import { readDamaged, resetDecoder } from "./read.js";
import { chooseSample, SAMPLE, SAMPLE_ID } from "./sample.js";
import { state, watch } from "../state.js";
import { attack, foilAttack, lie, loseDevices, meddledWith, restoreDevices } from "./trials.js";

const STEPS = ["store", "damage", "read", "repair", "lose", "lie", "attack", "seal"].map((name) =>
  find(`step-${name}`, HTMLButtonElement)
);

/** After a step whose outcome cannot be told from the picture: the next step, and what to say.
 * @type {{ id: string | undefined, next: number, narration: string } | null} */
let told = null;
let isBusy = false;

/** @returns {[number, string]} The next step, and what to say before it. */
function situation() {
  const { message, codeword, read, status } = state;
  if (told && told.id === message?.id) return [told.next, told.narration];
  if (message?.id !== SAMPLE_ID || !codeword) {
    return [
      0,
      "Tannery stores a message as a codeword, in which every symbol is tied to a few others. " +
      "Even when storage returns wrong bytes without a warning, a small part of the codeword is enough to put any one symbol right. " +
      "That is local correction. Take the steps in order to see it.",
    ];
  }
  if (!codeword.damaged) {
    if (status?.fault_injection === false) {
      return [-1, "This server does not allow injected faults. Click the picture to watch a read."];
    }
    return [
      1,
      `The sample is ${count(message.symbols, "word")}, each one symbol. With parity they fill the ` +
      `${
        number(codeword.length)
      } positions in the picture. Next, overwrite some at random, leaving their checksums valid.`,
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
    const why = read.made_hashes ? "The codeword had no hashes yet" : "The local decoder refused";
    return [3, `${why}, so this read took the whole codeword.`];
  }
  const hex = read.trace?.tree.stored;
  const stored = hex ? `“${asText(hex, SAMPLE.symbolSize)}”` : "nothing readable";
  return [
    3,
    `Storage held ${stored}. The decoder answered “${
      asText(read.hex, SAMPLE.symbolSize)
    }” from the blue dots alone, ` + `${percent(read.queries / read.codeword_length)} of the codeword. ` +
    (read.decoder === "verified"
      ? "Some of those are damaged too. It corrected them until a short hash in the catalog agreed, so it cannot be wrong. "
      : read.trace?.tree.lines
      ? "Those may be damaged too, so lines of them vote, as the query tree shows. "
      : "It consulted no other position. ") +
    "A read changes nothing in storage; a repair does.",
  ];
}

function showStep() {
  // The situations that a step passes through would flash by unread.
  if (isBusy) return;
  const [next, narration] = situation();
  const isOff = state.status?.fault_injection === false;
  const hasSample = state.message?.id === SAMPLE_ID && Boolean(state.codeword);
  const isPossible = [true, hasSample && !isOff, hasSample && Boolean(state.codeword?.damaged), hasSample];
  STEPS.forEach((button, step) => {
    button.classList.toggle("primary", step === next);
    button.ariaCurrent = step === next ? "step" : null;
    button.disabled = !(isPossible[step] ?? !isOff);
  });
  fill(part("narration"), ...withCode(narration));
  part("restore").hidden = meddledWith().length === 0;
}

async function damage() {
  // Faults add up, and the button promises 5%.
  await clearFaults();
  await restoreDevices();
  await inject({ rate: 0.05 });
}

function read() {
  resetDecoder();
  return readDamaged();
}

async function repairAll() {
  await repair();
  return "Repair read the whole codeword and rewrote what was wrong. Scattered damage is only one way to fail, " +
    "so next take whole devices away.";
}

/**
 * One step at a time, since each undoes what the last one did.
 * @param {() => Promise<string | void>} work Returns what to say, unless the picture tells.
 * @param {number} next
 */
async function take(work, next) {
  if (isBusy) return;
  [isBusy, told] = [true, null];
  try {
    const narration = await work();
    told = narration ? { id: state.message?.id, next, narration } : null;
  } finally {
    isBusy = false;
    showStep();
  }
}

export function setUpGuide() {
  const works = [() => chooseSample(), damage, read, repairAll, loseDevices, lie, attack, foilAttack];
  works.forEach((work, step) => onPress(STEPS[step], () => take(work, step + 1)));
  onPress(part("restore"), () => {
    const next = told?.next ?? -1;
    return take(() => restoreDevices().then(() => "The devices are back to normal."), next);
  });
  watch(["message", "codeword", "read", "status", "devices"], showStep);
}
