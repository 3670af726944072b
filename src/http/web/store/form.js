// Dialogs that ask for a few values.

/** @import { Child } from "../dom.js" */
import { Cancelled } from "../dialogs.js";
import { element, fill, withCode } from "../dom.js";
import { explain } from "../format.js";

/**
 * @param {string} label
 * @param {HTMLElement} control
 */
export const field = (label, control) => element("label", {}, label, control);

/** @param {Record<string, string>} attributes */
export const textInput = (attributes = {}) =>
  element("input", { autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...attributes });

/**
 * @param {string[]} options
 * @param {string} chosen
 */
export const choice = (options, chosen) =>
  element(
    "select",
    {},
    ...options.map((text) => element("option", text === chosen ? { selected: "" } : {}, text)),
  );

/**
 * Opens a dialog, and resolves when it has closed.
 * @param {string} title
 * @param {HTMLFormElement} form
 */
function open(title, form) {
  form.prepend(element("h2", {}, title));
  const dialog = element("dialog", { "aria-label": title }, form);
  document.body.append(dialog);
  dialog.showModal();
  const closed = new Promise((resolve) => dialog.addEventListener("close", resolve)).then(() =>
    dialog.remove()
  );
  return { dialog, closed };
}

/**
 * @param {string} title
 * @param {Child[]} content
 */
export async function tell(title, ...content) {
  const done = element("div", { class: "row" }, element("button", { class: "primary" }, "Done"));
  await open(title, element("form", { method: "dialog" }, ...content, done)).closed;
}

/**
 * The dialog stays until the work has succeeded, so that a refusal can be put right. Throws `Cancelled` if the
 * user closes it first.
 * @template Result
 * @param {string} title
 * @param {Child[]} fields
 * @param {string} verb
 * @param {(closed: AbortSignal) => Promise<Result>} work
 * @returns {Promise<Result>}
 */
export async function askAndDo(title, fields, verb, work) {
  const [submit, cancel] = [
    element("button", { class: "primary" }, verb),
    element("button", { type: "button" }, "Cancel"),
  ];
  const refusal = element("p", { class: "bad", role: "alert" });
  const form = element("form", {}, ...fields, refusal, element("div", { class: "row" }, submit, cancel));
  const [{ dialog, closed }, closing] = [open(title, form), new AbortController()];
  /** @type {Promise<Result>[]} */
  const attempts = [];
  cancel.addEventListener("click", () => dialog.close());
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (submit.ariaDisabled) return;
    submit.ariaDisabled = "true";
    fill(refusal);
    attempts.push(work(closing.signal));
    try {
      await attempts[0];
      dialog.close();
    } catch (error) {
      attempts.pop();
      if (!(error instanceof Cancelled)) fill(refusal, ...withCode(explain(error)));
    }
    submit.ariaDisabled = null;
  });
  await closed;
  closing.abort(new Cancelled());
  // Work that is under way may still succeed, and its result, such as a secret key, must not be lost.
  if (attempts.length === 0) throw new Cancelled();
  return attempts[0];
}
