// Tables, their buttons, and turning their pages.

/** @import { Child } from "../dom.js" */
import { onPress } from "../actions.js";
import { element, fill, part, quiet } from "../dom.js";

/**
 * The first cell names its row. On a phone each row becomes a card, whose cells carry their headings.
 * @param {string[]} headings
 * @param {(Child | Child[])[][]} rows
 */
export function table(headings, rows) {
  const cell = (/** @type {Child | Child[]} */ content, /** @type {number} */ column) =>
    column === 0
      ? element("th", { scope: "row" }, ...[content].flat())
      : element("td", { "data-heading": headings[column] }, ...[content].flat());
  const heading = (/** @type {string} */ text) => element("th", { scope: "col", "data-heading": text }, text);
  return element(
    "table",
    {},
    element("thead", {}, element("tr", {}, ...headings.map(heading))),
    element("tbody", {}, ...rows.map((cells) => element("tr", {}, ...cells.map(cell)))),
  );
}

/**
 * @param {string} text
 * @param {string} label It tells the button from those of other rows.
 * @param {() => unknown} work
 */
export const action = (text, label, work) =>
  onPress(element("button", { class: "link", "aria-label": label }, text), work);

/**
 * @param {string} text
 * @param {"" | "good" | "bad" | "simulated"} tone
 */
export const badge = (text, tone = "") => element("span", { class: `badge ${tone}` }, text);

/**
 * @param {number} share From 0 to 1.
 * @param {string} label
 */
export const meter = (share, label) =>
  element("progress", {
    role: "meter",
    value: share.toFixed(3),
    class: share > 0.9 ? "nearly-full" : "",
    "aria-label": label,
  });

/** @typedef {{ rows: (Child | Child[])[][], next: string | number | null, ifEmpty: Child[] }} Page */

/** Shows one page of a list at a time, so that its length costs nothing. */
export class Pager {
  /** Where each page up to the one on show begins. @type {(string | number)[]} */
  #starts = [""];
  /** @type {(start: string | number) => Promise<Page>} */
  #fetchPage = () => Promise.resolve({ rows: [], next: null, ifEmpty: [] });
  #turns = 0;

  /**
   * @param {string} id The element to fill.
   * @param {string[]} headings
   */
  constructor(id, headings) {
    this.container = part(id);
    this.headings = headings;
  }

  /** @param {(start: string | number) => Promise<Page>} fetchPage */
  open(fetchPage) {
    this.#fetchPage = fetchPage;
    // Rows of the last list must not stand under the heading of this one.
    fill(this.container);
    return this.#show([""]);
  }

  reload() {
    return this.#show(this.#starts);
  }

  /**
   * @param {(string | number)[]} starts
   * @returns {Promise<void>}
   */
  async #show(starts) {
    const turn = ++this.#turns;
    const { rows, next, ifEmpty } = await this.#fetchPage(starts[starts.length - 1]);
    if (turn !== this.#turns) return;
    if (rows.length === 0 && next === null && starts.length > 1) return this.#show(starts.slice(0, -1));
    this.#starts = starts;
    /** @type {(text: string, target: false | (string | number)[]) => HTMLElement} */
    const button = (text, target) =>
      onPress(element("button", target ? {} : { disabled: "" }, text), () => target && this.#show(target));
    const pages = element(
      "nav",
      { class: "pages", "aria-label": "Pages" },
      button("Previous", starts.length > 1 && starts.slice(0, -1)),
      element("span", { class: "quiet" }, `Page ${starts.length}`),
      button("Next", next !== null && [...starts, next]),
    );
    const focused = this.container.contains(document.activeElement) ? document.activeElement : null;
    fill(
      this.container,
      (starts.length > 1 || next !== null) && pages,
      rows.length ? table(this.headings, rows) : quiet(...ifEmpty),
    );
    if (focused) this.#refocus(focused);
  }

  /**
   * The keyboard stays on the same button if that is still there, and else goes to the view's heading.
   * @param {Element} old
   */
  #refocus(old) {
    const name = (/** @type {Element} */ button) => button.ariaLabel ?? button.textContent;
    const buttons = [...this.container.querySelectorAll("button")];
    const same = buttons.find((button) => !button.disabled && name(button) === name(old));
    (same ?? this.container.closest("section")?.querySelector("h1"))?.focus();
  }
}
