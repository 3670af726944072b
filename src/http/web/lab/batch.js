// Reading many random symbols, and checking each.

/** @import { MessageInfo } from "../types.d.ts" */
/** @import { Run, Sample } from "./plot.js" */
import { onPress } from "../actions.js";
import { isProblem } from "../api.js";
import { fill, input, part } from "../dom.js";
import { number, percent } from "../format.js";
import { plot } from "./plot.js";
import { decoderOptions, fetchSymbol } from "./read.js";
import { chosenMessage, state, watch } from "../state.js";
import { verifiedSymbol, windowAround } from "./verified.js";

const MAX_READS = 1000;
const CONCURRENCY = 3;
const RUNS_KEPT = 4;

/** @type {Run[]} Newest first. */
let runs = [];
let remaining = 0;

/**
 * @param {MessageInfo} message
 * @param {number} index
 * @param {ReturnType<typeof decoderOptions>} options
 * @param {boolean} canCheck
 * @returns {Promise<Sample>}
 */
async function sample(message, index, options, canCheck) {
  try {
    const { queries, hex } = await fetchSymbol(message, { index }, options);
    if (!canCheck) return { queries, outcome: "unchecked" };
    return { queries, outcome: hex === await verifiedSymbol(message, index) ? "right" : "wrong" };
  } catch (error) {
    if (!isProblem(error, "undecodable")) throw error;
    return { queries: error.problem.queries ?? 0, outcome: "refused" };
  }
}

async function runBatch() {
  const [message, options, { codeword, status }] = [chosenMessage(), decoderOptions(), state];
  const { first, length } = windowAround(
    message,
    Math.min(input("symbol").valueAsNumber || 0, message.symbols - 1),
  );
  const canCheck = await verifiedSymbol(message, first).then(() => true, (error) => {
    if (!isProblem(error, "undecodable")) throw error;
    return false;
  });
  if (state.message !== message) return;
  const conditions = [
    codeword?.faults && `${percent(codeword.damaged / codeword.length)} damaged`,
    status && status.devices_online < status.devices && `${status.devices - status.devices_online} offline`,
    length < message.symbols && `symbols ${number(first)} to ${number(first + length - 1)}`,
  ];
  /** @type {Run} */
  const run = {
    title: [options.decoder || "default decoder", ...conditions].filter(Boolean).join(", "),
    samples: [],
  };
  runs = [run, ...runs].slice(0, RUNS_KEPT);
  remaining = Math.min(MAX_READS, input("batch-size").valueAsNumber);
  let frame = 0;
  const draw = () => {
    frame = 0;
    if (state.message === message) fill(part("plot"), ...plot(runs, message.code.length));
  };
  const work = async () => {
    try {
      while (remaining-- > 0) {
        run.samples.push(
          await sample(message, first + Math.floor(Math.random() * length), options, canCheck),
        );
        frame ||= requestAnimationFrame(draw);
      }
    } finally {
      // One failure stops the other workers too.
      remaining = 0;
    }
  };
  part("batch-stop").hidden = false;
  const ends = await Promise.allSettled(Array.from({ length: CONCURRENCY }, work));
  if (document.activeElement === part("batch-stop")) part("batch-run").focus();
  part("batch-stop").hidden = true;
  draw();
  for (const end of ends) if (end.status === "rejected") throw end.reason;
}

export function setUpBatch() {
  onPress(part("batch-run"), runBatch);
  onPress(part("batch-stop"), () => remaining = 0);
  watch(["message"], () => {
    [runs, remaining] = [[], 0];
    fill(part("plot"));
  });
}
