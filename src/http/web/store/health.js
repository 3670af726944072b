// The three answers: whether the data is safe, how full the store is, and what is being mended.

/** @import { Status, Task } from "../types.d.ts" */
import { Cancelled } from "../dialogs.js";
import { element, part, quiet, refresh, withCode } from "../dom.js";
import { count, duration, explain, localTime, percent, sentence, size } from "../format.js";
import { linkTo } from "./place.js";
import { meter } from "./table.js";

const MOST_WARNINGS = 6;

/** @type {Record<Task["kind"], (subject: string) => string>} */
const DOINGS = {
  repair: (id) => `Repairing “${id}”`,
  replace: (device) => `Rebuilding device ${device}`,
  drain: (device) => `Draining device ${device}`,
  migrate: () => "Migrating",
  heal: () => "Healing",
  scrub: () => "Checking all data",
  audit: () => "Auditing",
};

/** @param {string} warning */
const isOfDevice = (warning) => warning.startsWith("device ");

/**
 * The worst that is true comes first.
 * @param {Status} status
 * @returns {["good" | "warning" | "danger", string]}
 */
function verdict(status) {
  if (status.unreadable) return ["danger", `${count(status.unreadable, "object")} cannot be read now.`];
  if (status.catalog_behind) return ["danger", "The catalog has lost writes that the devices still hold."];
  if (status.device_losses_tolerated === 0) return ["danger", "Your data is at risk: no device may fail."];
  if (!status.ready) return ["danger", "Your data can be read, but the store takes no writes."];
  if (status.degraded || status.devices_online < status.devices) {
    return ["warning", `Your data is whole, but less protected: ${status.tolerance}.`];
  }
  if (status.warnings.some(isOfDevice)) {
    return ["warning", "Your data is whole, but a device needs attention."];
  }
  if (status.catalog_members.some(({ role }) => role === "down")) {
    return ["warning", "Your data is whole, but a member of the catalog is down."];
  }
  if (status.on_one_file_system) {
    return ["warning", "Your data is only as safe as the one disk that it is on."];
  }
  return ["good", `Your data is safe: ${status.tolerance}.`];
}

/** @param {string} text */
const figure = (text) => element("p", { class: "figure" }, text);

/** @param {Status} status */
function space({ message_bytes: used, stored_bytes: stored, free_bytes: free }) {
  const taken = `${size(used)} of data takes ${size(stored)} on the devices.`;
  if (free === null) return [figure(size(used)), quiet(`${taken} They do not say how much more fits.`)];
  const share = free ? used / (used + free) : 1;
  return [
    figure(share > 0 && share < 0.01 ? "Under 1% full" : `${Math.floor(100 * share)}% full`),
    meter(share, "Space in use"),
    quiet(`${taken} About ${size(free)} more fits.`),
  ];
}

/** @param {Task} task */
function progress({ kind, subject, done, seconds_left: left }) {
  const doing = DOINGS[kind](subject);
  return element(
    "div",
    {},
    element("progress", { value: done.toFixed(3), "aria-label": doing }),
    quiet(
      `${doing}: ${percent(Number(done.toFixed(2)))} done`,
      left !== null && `, about ${duration(left)} left`,
      ".",
    ),
  );
}

/**
 * @param {Status} status
 * @param {Task[]} tasks
 */
function mending(status, tasks) {
  const { healing_bytes: bytes, healing_rate: rate, healing_seconds_left: left, degraded, last_scrub } =
    status;
  const moves = tasks.filter(({ kind }) => !["scrub", "audit"].includes(kind));
  if (status.healing_blobs && rate && left !== null) {
    const pace = quiet(`${size(bytes)} is left to mend, at ${size(rate)} a second.`);
    return [figure(`About ${duration(left)} to go`), pace, ...moves.map(progress)];
  }
  if (moves.length) return [figure("Under way"), ...moves.map(progress)];
  if (degraded || status.healing_blobs) {
    const cause = status.devices_online < status.devices
      ? "Mending starts when the missing device returns or is replaced."
      : "Mending starts by itself once the devices take writes.";
    return [figure(`${degraded ? count(degraded, "object") : size(bytes)} waiting`), quiet(cause)];
  }
  return [
    figure("Nothing to mend"),
    ...tasks.map(progress),
    quiet(
      last_scrub
        ? `The routine check of all data last caught up on ${localTime(last_scrub)}.`
        : "The routine check of all data has yet to catch up.",
    ),
  ];
}

/**
 * @param {Status} status
 * @param {Task[]} tasks
 */
export function showAnswers(status, tasks) {
  const [tone, answer] = verdict(status);
  part("safety").className = `safety ${tone}`;
  refresh(part("overview-title"), answer);
  refresh(
    part("safety-detail"),
    `${status.devices_online} of ${count(status.devices, "device")} online. `,
    // The rest tells what new data survives, which would be mistaken for what the store survives now.
    `New data is ${status.sealing ? "sealed and " : ""}stored as ${status.protection.split(", ")[0]}. `,
    status.degraded + status.unreadable > 0 &&
      element("a", { href: linkTo({ view: "objects", only: "trouble" }) }, "See the objects in trouble."),
  );
  const warnings = [status.catalog_problem ?? [], status.warnings].flat();
  // The table below has every device, so those warnings are the ones to leave out.
  const leftOut = warnings.filter(isOfDevice).slice(MOST_WARNINGS);
  refresh(
    part("warnings"),
    ...warnings.filter((text) => !leftOut.includes(text)).map((text) =>
      element("li", {}, ...withCode(sentence(text)))
    ),
    leftOut.length > 0 &&
      element("li", {}, `The list of devices shows ${count(leftOut.length, "more fault")}.`),
  );
  refresh(part("space"), ...space(status));
  refresh(part("mending"), ...mending(status, tasks));
  part("welcome").hidden = status.messages > 0;
}

/** @param {Error} error */
export function showNoAnswer(error) {
  const wantsToken = error instanceof Cancelled;
  part("safety").className = wantsToken ? "safety" : "safety danger";
  refresh(
    part("overview-title"),
    wantsToken ? "Sign in to see this store." : "The state of your data is unknown.",
  );
  refresh(part("safety-detail"), ...wantsToken ? [] : withCode(explain(error)));
  refresh(part("warnings"));
  for (const id of ["space", "mending"]) refresh(part(id), figure("Unknown"));
  part("welcome").hidden = true;
}
