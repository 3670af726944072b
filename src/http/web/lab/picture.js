// The codeword's picture: its captions, and pointing at it by mouse, finger or keys.

import { reportErrors, run } from "../actions.js";
import { showCodeword } from "./codeword.js";
import { element, fill, find, input, part } from "../dom.js";
import { count, healthOf, number, percent, size } from "../format.js";
import { currentMarks } from "./marks.js";
import { paintFaults, paintLoupe, paintPicture } from "./paint.js";
import { readSymbol } from "./read.js";
import { state, watch } from "../state.js";
import { Tiling } from "./tiling.js";

const LIGHTING_MILLISECONDS = 700;
const FAULT_WORDS = ["no fault", "silent fault", "bit rot", "erased", "unavailable", "lied about"];

/** @type {Record<string, [number, number] | undefined>} */
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const canvas = find("picture", HTMLCanvasElement);

/** @type {{ tiling: Tiling, faults: HTMLCanvasElement } | null} */
let background = null;
/** @type {number | null} */
let cursor = null;
/** @type {Set<number>} */
let queried = new Set();
let litAt = 0;
let frame = 0;

const pointed = () => cursor ?? state.read?.position ?? 0;

function redraw() {
  frame ||= requestAnimationFrame(() => {
    frame = 0;
    const { codeword, read, branch } = state;
    if (!background || !codeword) return;
    const isStill = matchMedia("(prefers-reduced-motion: reduce)").matches;
    const progress = isStill ? 1 : Math.min(1, (performance.now() - litAt) / LIGHTING_MILLISECONDS);
    const { tiling, faults } = background;
    const [position, marks] = [pointed(), currentMarks()];
    paintPicture(canvas, tiling, { faults, read, progress, branch, cursor });
    paintLoupe(find("loupe", HTMLCanvasElement), tiling, { faults: marks, queried, position });
    const facts = [
      `Position ${number(position)} at left vertex ${number(Math.floor(position / codeword.degree))}`,
      codeword.homes && `device ${codeword.homes[position]}`,
      marks && FAULT_WORDS[marks[position]],
      queried.has(position) && "read",
    ];
    fill(part("pointed"), facts.filter(Boolean).join(" · "));
    if (read && progress < 1) redraw();
  });
}

function rebuild() {
  const { codeword } = state;
  const tiling = codeword && new Tiling(codeword);
  background = tiling && { tiling, faults: paintFaults(tiling, currentMarks()) };
  redraw();
}

function showCaptions() {
  const { message, codeword, read, health } = state;
  canvas.hidden = part("key").hidden = !codeword;
  part("placeholder").hidden = Boolean(message);
  part("analysis").hidden = !message?.symbols;
  part("faults-hidden").hidden = Boolean(codeword?.faults);
  part("codeword-choice").hidden = !message || message.codewords < 2;
  Object.assign(input("codeword"), {
    value: String(codeword?.number ?? 0),
    max: String((message?.codewords ?? 1) - 1),
  });
  const headline = read
    ? [element("strong", {}, number(read.queries)), ` of ${number(read.codeword_length)} positions read`]
    : [codeword ? `A codeword of ${number(codeword.length)} positions` : "The codeword"];
  fill(part("headline"), ...headline);
  const facts = message && [
    message.id,
    message.symbols ? `${count(message.symbols, "symbol")} of ${size(message.symbol_size)}` : "empty",
    codeword?.faults &&
    (codeword.damaged
      ? `${count(codeword.damaged, "fault")} (${percent(codeword.damaged / codeword.length)})`
      : "no faults"),
    ...health ? healthOf(health) : [],
    read && `${percent(read.queries / read.codeword_length)} read`,
  ];
  fill(part("summary"), facts?.filter(Boolean).join(" · "));
}

/** @param {MouseEvent} event */
function pointAt({ offsetX, offsetY }) {
  if (!background) return;
  const scale = background.tiling.width / canvas.clientWidth;
  cursor = background.tiling.nearest(Math.floor(offsetX * scale), Math.floor(offsetY * scale));
  redraw();
}

function readPointed() {
  const address = { codeword: state.codeword?.number ?? 0, position: pointed() };
  run(canvas, () => readSymbol(address));
}

/** @param {KeyboardEvent} event */
function onKey(event) {
  const arrow = ARROWS[event.key];
  if (!background || event.altKey || event.metaKey) return;
  if (arrow) {
    const stride = event.shiftKey ? background.tiling.pitch : 1;
    cursor = background.tiling.step(pointed(), arrow[0] * stride, arrow[1] * stride);
    redraw();
  } else if (event.key === "Enter" || event.key === " ") readPointed();
  else return;
  event.preventDefault();
}

export function setUpPicture() {
  canvas.addEventListener("pointermove", pointAt);
  canvas.addEventListener("pointerleave", () => {
    cursor = null;
    redraw();
  });
  canvas.addEventListener("click", (event) => {
    pointAt(event);
    if (cursor !== null) readPointed();
  });
  canvas.addEventListener("keydown", onKey);
  // Announced for the keyboard only: under a moving mouse it would never stop talking.
  canvas.addEventListener("focus", () => part("pointed").ariaLive = "polite");
  canvas.addEventListener("blur", () => part("pointed").ariaLive = "off");
  input("codeword").addEventListener("change", () => {
    if (input("codeword").reportValidity()) reportErrors(() => showCodeword(input("codeword").valueAsNumber));
  });
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", rebuild);
  new ResizeObserver(redraw).observe(canvas);
  watch(["codeword"], () => cursor = null);
  watch(["codeword", "devices", "health"], rebuild);
  watch(["read"], () => {
    [queried, litAt, cursor] = [new Set(state.read?.trace?.positions), performance.now(), null];
  });
  watch(["read", "branch"], redraw);
  watch(["message", "codeword", "read", "health"], showCaptions);
}
