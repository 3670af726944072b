// Histograms of query counts, on one logarithmic axis that ends at the whole codeword.

import { element, quiet } from "../dom.js";
import { count, number } from "../format.js";

const BINS = 72;
const OUTCOMES = /** @type {const} */ (["right", "wrong", "refused", "unchecked"]);

/** @typedef {{ queries: number, outcome: typeof OUTCOMES[number] }} Sample */
/** @typedef {{ title: string, samples: Sample[] }} Run */

/**
 * @param {Run[]} runs
 * @param {number} length The codeword's.
 */
export function plot(runs, length) {
  const figures = runs.filter((run) => run.samples.length).map((run) => histogram(run, length));
  return [
    ...figures,
    quiet("Positions read for one symbol, on a logarithmic scale up to the whole codeword."),
  ];
}

/** @type {(queries: number, length: number) => number} */
const across = (queries, length) => Math.log(Math.max(1, queries)) / Math.log(length);

/**
 * @param {Sample[]} samples
 * @returns {[string, number][]}
 */
function tally(samples) {
  return OUTCOMES.flatMap((outcome) => {
    const total = samples.filter((sample) => sample.outcome === outcome).length;
    return total ? [[outcome, total]] : [];
  });
}

/**
 * @param {Run} run
 * @param {number} length
 */
function histogram({ title, samples }, length) {
  const bins = Array.from({ length: BINS }, () => /** @type {Sample[]} */ ([]));
  for (const sample of samples) {
    bins[Math.min(BINS - 1, Math.floor(across(sample.queries, length) * BINS))].push(sample);
  }
  const tallest = Math.max(...bins.map((bin) => bin.length));
  const bars = bins.map((bin) => {
    const pieces = tally(bin).map(([outcome, total]) => {
      const piece = element("span", { class: `outcome-${outcome}`, title: `${total} ${outcome}` });
      piece.style.height = `${100 * total / tallest}%`;
      return piece;
    });
    return element("div", {}, ...pieces);
  });
  const sorted = samples.map((sample) => sample.queries).sort((left, right) => left - right);
  const [least, median, most] = [0, sorted.length >> 1, sorted.length - 1].map((rank) =>
    number(sorted[rank])
  );
  const legend = tally(samples).map(([outcome, total]) =>
    element("li", {}, element("i", { class: `mark outcome-${outcome}` }), `${number(total)} ${outcome}`)
  );
  return element(
    "div",
    { class: "run" },
    element(
      "div",
      { class: "heading" },
      element("strong", {}, title),
      element("ul", { class: "legend" }, ...legend),
    ),
    quiet(`${count(samples.length, "read")} · queries: median ${median}, from ${least} to ${most}`),
    element("div", { class: "bars", "aria-hidden": "true" }, ...bars),
    axis(length),
  );
}

/** @param {number} length */
function axis(length) {
  const ticks = [];
  for (let queries = 1; across(queries, length) < 0.7; queries *= 10) {
    const tick = element("span", {}, number(queries));
    tick.style.left = `${100 * across(queries, length)}%`;
    ticks.push(tick);
  }
  return element(
    "div",
    { class: "axis", "aria-hidden": "true" },
    ...ticks,
    element("span", {}, `all ${number(length)}`),
  );
}
