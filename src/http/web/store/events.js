// The server's recent events.

/** @import { StoreEvent } from "../types.d.ts" */
import { onPress } from "../actions.js";
import { element, fill, part, quiet, refresh, withCode } from "../dom.js";
import { localTime, number, sentence } from "../format.js";
import { badge } from "./table.js";

const FEW = 8;

/** The details that are the server's own words. Others, such as an id, are shown as they are. */
const PROSE = ["cause", "error"];

/** @type {StoreEvent[]} */
let known = [];
let showsAll = false;

/** @param {StoreEvent} event */
function item({ time, level, message, details, count }) {
  const facts = Object.entries(details).map(([name, value]) =>
    element("span", {}, `${name.replaceAll("_", " ")}: `, ...PROSE.includes(name) ? withCode(value) : [value])
  );
  return element(
    "li",
    {},
    element("time", { class: "quiet", datetime: time }, localTime(time)),
    element(
      "div",
      {},
      level !== "info" && badge(level, "bad"),
      ...withCode(sentence(message)),
      count > 1 && ` (${number(count)} times)`,
      facts.length > 0 && quiet(...facts),
    ),
  );
}

/** @param {StoreEvent[]} events */
export function showEvents(events) {
  known = events;
  refresh(part("events"), ...events.slice(0, showsAll ? undefined : FEW).map(item));
  part("all-events").hidden = events.length <= FEW;
  part("all-events").ariaExpanded = String(showsAll);
  fill(part("all-events"), showsAll ? "Show fewer" : `Show all ${events.length}`);
}

export function setUpEvents() {
  onPress(part("all-events"), () => {
    showsAll = !showsAll;
    showEvents(known);
  });
}
