// Building and finding elements. Strings only ever become text nodes.

/** @typedef {Node | string | false | null | undefined} Child */

/** Control characters other than tabs and line breaks, and those that reorder or hide text. */
const INVISIBLE = /[^\P{Cc}\t\n]|[\u061c\u200b\u200e\u200f\u2028-\u202e\u2060-\u206f\ufeff]/gu;

/**
 * Spells out the characters with which an id could pass for another.
 * @param {string} text
 */
const visible = (text) =>
  text.replace(INVISIBLE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`);

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string>} attributes
 * @param {Child[]} children
 */
export function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, visible(value));
  fill(made, ...children);
  return made;
}

/**
 * @param {Element} parent
 * @param {Child[]} children
 */
export function fill(parent, ...children) {
  const shown = children.filter((child) => child instanceof Node || typeof child === "string");
  parent.replaceChildren(...shown.map((child) => typeof child === "string" ? visible(child) : child));
}

/**
 * @template {HTMLElement} Kind
 * @param {string} id
 * @param {new () => Kind} kind
 */
export function find(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof kind)) throw new Error(`the page has no ${kind.name} #${id}`);
  return found;
}

/** @param {string} id */
export const part = (id) => find(id, HTMLElement);

/** @param {string} id */
export const input = (id) => find(id, HTMLInputElement);

/** @param {string} id */
export const select = (id) => find(id, HTMLSelectElement);

/** @param {Child[]} children */
export const quiet = (...children) => element("p", { class: "quiet" }, ...children);

/** Code in backticks. Quoted text comes first, so that an id keeps any backticks of its own. */
const QUOTED_OR_CODE = /("(?:[^"\\]|\\.)*"|“[^”]*”|`[^`]+`)/;

/**
 * The server marks commands with backticks.
 * @param {string} text
 */
export const withCode = (text) =>
  text.split(QUOTED_OR_CODE).map((piece, rank) =>
    rank % 2 && piece.startsWith("`") ? element("code", {}, piece.slice(1, -1)) : piece
  );

/**
 * Like `fill`, but leaves alone what has not changed. So the focus and a selection outlast a refresh, and a
 * live region speaks only of news. A button that looks the same keeps its old work.
 * @param {Element} parent
 * @param {Child[]} children
 */
export const refresh = (parent, ...children) => merge(parent, element("div", {}, ...children));

/**
 * @param {Node} shown
 * @param {Node} wanted
 */
function merge(shown, wanted) {
  const [before, after] = [[...shown.childNodes], [...wanted.childNodes]];
  before.slice(after.length).forEach((surplus) => surplus.remove());
  after.forEach((node, rank) => {
    const old = before[rank];
    if (!old) shown.appendChild(node);
    else if (isAlike(old, node)) merge(old, node);
    else old.replaceWith(node);
  });
}

/**
 * Compares all but the children, and whether a button is at work.
 * @param {Node} old
 * @param {Node} node
 */
function isAlike(old, node) {
  const shell = old.cloneNode();
  if (shell instanceof Element) shell.ariaDisabled = null;
  return shell.isEqualNode(node.cloneNode());
}
