// The query tree of the last read, with its votes. Branches are built as they are opened.

/** @import { TraceLine, TraceNode } from "../types.d.ts" */
import { element, fill, part, quiet } from "../dom.js";
import { asText, count, number } from "../format.js";
import { currentMarks, MARKS } from "./marks.js";
import { state, update, watch } from "../state.js";

/** @param {string} hex */
const value = (hex) => element("code", { title: hex.slice(0, 256) }, asText(hex, 8));

/** @param {TraceNode} node */
const faultOf = (node) => MARKS[currentMarks()?.[node.position] ?? 0];

/** @param {TraceNode} node */
const isDamaged = (node) =>
  faultOf(node) !== "intact" || Boolean(node.stored && node.value && node.stored !== node.value);

/** @type {(node: TraceNode) => number[]} */
const positionsUnder = (
  node,
) => [node.position, ...(node.lines ?? []).flatMap((line) => line.members.flatMap(positionsUnder))];

/**
 * @param {TraceNode} node
 * @returns {HTMLElement[]}
 */
function branch(node) {
  const label = element("p", { class: "node" }, element("strong", {}, `Position ${number(node.position)}`));
  if (node.stored) label.append(" · stored ", value(node.stored));
  if (node.value) label.append(" · decoded ", value(node.value));
  return [
    label,
    element("ol", { class: "lines" }, ...(node.lines ?? []).map((line) => lineItem(line, node))),
  ];
}

/**
 * @param {TraceLine} line
 * @param {TraceNode} parent
 */
function lineItem(line, parent) {
  const vertex = `${line.side} vertex ${number(line.vertex)}`;
  const isOwn = line.members.length === 1 && line.members[0].position === parent.position;
  const name = isOwn
    ? `Its own estimate at ${vertex}`
    : `${line.whole_vertex ? "Decoding" : "Line at"} ${vertex}`;
  const heading = element("div", { class: "line" }, element("span", {}, name));
  const item = element("li", {}, heading);
  if (line.members.some((member) => member.lines)) item.append(...openable(line.members));
  else heading.append(element("span", { class: "members" }, ...line.members.map(leaf)));
  heading.append(vote(line, parent));
  return item;
}

/** @param {TraceNode} node */
const leaf = (node) =>
  element("i", { class: `mark ${faultOf(node)}`, title: `Position ${number(node.position)}` });

/**
 * @param {TraceLine} line
 * @param {TraceNode} parent
 */
function vote(line, parent) {
  if (state.read?.decoder === "verified" && line.whole_vertex && line.side === "left") {
    return line.vote
      ? element("span", { class: "vote good" }, "its hash accepts ", value(line.vote))
      : element("span", { class: "vote bad" }, "its hash accepts nothing");
  }
  if (!line.vote) return element("span", { class: "vote quiet" }, "no vote");
  if (!parent.value) return element("span", { class: "vote" }, "votes ", value(line.vote));
  const agrees = line.vote === parent.value;
  return element(
    "span",
    { class: `vote ${agrees ? "good" : "bad"}` },
    agrees ? "votes " : "outvoted ",
    value(line.vote),
  );
}

/**
 * A button for each member, and the place where the chosen one opens. Together they are one tab stop.
 * @param {TraceNode[]} members
 */
function openable(members) {
  const opened = element("div", { class: "branch" });
  const buttons = members.map((member, rank) => {
    const lines = member.lines?.length ?? 0;
    const label = `Position ${number(member.position)}${isDamaged(member) ? ", damaged" : ""}, checked by ${
      count(lines, "line")
    }`;
    const button = element(
      "button",
      { class: "member", title: label, "aria-label": label, "aria-expanded": "false" },
      String(lines),
    );
    button.classList.toggle("damaged", isDamaged(member));
    button.tabIndex = rank ? -1 : 0;
    button.addEventListener("click", () => {
      const isOpening = button.ariaExpanded === "false";
      for (const other of buttons) other.ariaExpanded = String(isOpening && other === button);
      fill(opened, ...isOpening ? branch(member) : []);
      update({ branch: isOpening ? positionsUnder(member) : [] });
    });
    button.addEventListener("keydown", ({ key }) => {
      if (key === "ArrowLeft" || key === "ArrowRight") {
        buttons[rank + (key === "ArrowLeft" ? -1 : 1)]?.focus();
      }
    });
    return button;
  });
  return [
    element("div", { class: "members", role: "toolbar", "aria-label": "Members of the line" }, ...buttons),
    opened,
  ];
}

function showTree() {
  const root = state.read?.trace?.tree;
  update({ branch: [] });
  part("tree-legend").hidden = !root?.lines;
  if (!root) return fill(part("tree"), quiet("Read a symbol to see its tree."));
  fill(part("tree"), ...branch(root), !root.lines && quiet("This read consulted no lines."));
}

export function setUpTree() {
  watch(["read", "codeword"], showTree);
}
