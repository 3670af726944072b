// The list of messages: choosing, downloading and deleting.

/** @import { MessageInfo } from "../types.d.ts" */
import { notify, onPress } from "../actions.js";
import { messagePath, request, requestJson } from "../api.js";
import { chooseMessage } from "./codeword.js";
import { confirmAction } from "../dialogs.js";
import { download } from "../download.js";
import { element, fill, part } from "../dom.js";
import { count, healthOf, size } from "../format.js";
import { state, watch } from "../state.js";
import { loadStatus } from "./totals.js";

const PAGE_SIZE = 50;
const MAX_PAGE_SIZE = 1000;

/** @type {MessageInfo[]} */
let listed = [];

/** @param {string} id */
export const findListed = (id) => listed.find((message) => message.id === id);

/** @param {MessageInfo[]} kept The pages before the one to load. */
export async function loadMessages(kept = [], limit = PAGE_SIZE) {
  /** @type {{ messages: MessageInfo[], next: string | null }} */
  const page = await requestJson("v1/messages", { query: { limit, after: kept.at(-1)?.id } });
  const before = JSON.stringify(listed);
  listed = [...kept, ...page.messages];
  // New rows would take the keyboard's focus away.
  if (JSON.stringify(listed) !== before) fill(part("messages"), ...listed.map(row));
  markChosen();
  part("more").hidden = page.next === null;
  part("no-messages").hidden = listed.length > 0;
  part("messages-hidden").hidden = true;
}

/** As many as are on show. */
export const reloadMessages = () =>
  loadMessages([], Math.min(MAX_PAGE_SIZE, Math.max(PAGE_SIZE, listed.length)));

function markChosen() {
  part("messages").querySelectorAll("div > button").forEach((button, rank) => {
    button.ariaCurrent = String(listed[rank].id === state.message?.id);
  });
}

/** @param {MessageInfo} message */
function row(message) {
  const choose = onPress(element("button", { class: "link" }, message.id), async () => {
    await chooseMessage(await requestJson(`${messagePath(message.id)}/info`));
    part("headline").scrollIntoView({ block: "nearest" });
  });
  const facts = [
    size(message.size),
    count(message.codewords, "codeword"),
    ...message.readable ? [`can lose ${count(message.device_losses_tolerated, "device")}`] : [],
    ...healthOf(message),
  ];
  /** @type {(verb: string, work: (message: MessageInfo) => unknown) => HTMLElement} */
  const action = (verb, work) =>
    onPress(
      element("button", { class: "link", "aria-label": `${verb} ${message.id}` }, verb),
      () => work(message),
    );
  const about = element("div", {}, choose, element("span", { class: "quiet" }, facts.join(" · ")));
  return element(
    "li",
    {},
    about,
    action("Download", ({ id, size }) => download(id, size)),
    action("Delete", remove),
  );
}

/** @param {MessageInfo} message */
async function remove({ id }) {
  await confirmAction(`Delete “${id}”? This cannot be undone.`, "Delete");
  await request(messagePath(id), { method: "DELETE" });
  if (state.message?.id === id) await chooseMessage(null);
  await Promise.all([loadMessages(), loadStatus()]);
  part("messages-title").focus();
  notify(`Deleted “${id}”.`);
}

export function setUpMessages() {
  onPress(part("more"), () => loadMessages(listed));
  watch(["message"], markChosen);
}
