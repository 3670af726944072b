// Running what the user asked for, and saying how it went.

import { Cancelled } from "./dialogs.js";
import { fill, part, withCode } from "./dom.js";
import { explain } from "./format.js";

const NOTICE_MILLISECONDS = 6000;
let timer = 0;

/**
 * News fades; an error stays until it is dismissed or the user does something else.
 * @param {string} news
 */
export function notify(news, error = "") {
  clearTimeout(timer);
  fill(part("notice-text"), news);
  fill(part("notice-error"), ...withCode(error));
  part("dismiss").hidden = !error;
  if (news) timer = setTimeout(() => notify(""), NOTICE_MILLISECONDS);
}

/** @param {() => unknown} work */
export async function reportErrors(work) {
  try {
    await work();
  } catch (error) {
    if (error instanceof Cancelled) return;
    notify("", explain(error));
  }
}

/**
 * Ignores the control while its work runs. `disabled` would lose the keyboard focus.
 * @param {HTMLElement} control
 * @param {() => unknown} work
 */
export async function run(control, work) {
  if (control.ariaDisabled) return;
  control.ariaDisabled = "true";
  notify("");
  await reportErrors(work);
  control.ariaDisabled = null;
}

/**
 * Gives a button its work. A form's submit button gets it after validation, and on Enter too.
 * @param {HTMLElement} button
 * @param {() => unknown} work
 */
export function onPress(button, work) {
  const form = button instanceof HTMLButtonElement && button.type === "submit" ? button.form : null;
  (form ?? button).addEventListener(form ? "submit" : "click", (event) => {
    event.preventDefault();
    run(button, work);
  });
  return button;
}
