// Searching, downloading and deleting objects. An object is the message `bucket/key`.

/** @import { MessageInfo } from "../types.d.ts" */
import { notify, onPress } from "../actions.js";
import { messagePath, request, requestJson } from "../api.js";
import { confirmAction } from "../dialogs.js";
import { element, fill, input, part } from "../dom.js";
import { download } from "../download.js";
import { localTime, size } from "../format.js";
import { state, watch } from "../state.js";
import { linkTo, place } from "./place.js";
import { action, badge, Pager } from "./table.js";
import { upload } from "./upload.js";

const PAGE_SIZE = 50;

const pager = new Pager("object-list", ["Name", "Size", "Written", "Actions"]);

/** What every id in view begins with, and is not shown. */
const root = () => place().bucket ? `${place().bucket}/` : "";

/** @param {string} id */
const versionsLink = (id) => linkTo({ ...place(), view: "versions", id });

/** @param {string} id */
async function remove(id) {
  await confirmAction(`Delete “${id}”? Unless its bucket has versioning, this cannot be undone.`, "Delete");
  await request(messagePath(id), { method: "DELETE" });
  await pager.reload();
  notify(`Deleted “${id}”.`);
}

/** @param {MessageInfo} message */
function row({ id, size: bytes, created, readable, degraded, acl }) {
  const name = id.slice(root().length);
  const trouble = readable ? degraded && badge("degraded") : badge("unreadable", "bad");
  // The message that stands for a bucket leads into it.
  const bucket = bytes === 0 && /^([a-z0-9][a-z0-9.-]+[a-z0-9])\/$/.exec(id)?.[1];
  if (bucket) {
    return [
      [element("a", { href: linkTo({ view: "objects", bucket }) }, id), trouble],
      "bucket",
      localTime(created),
      [],
    ];
  }
  return [
    [element("span", { class: "name" }, name), trouble, acl && badge(acl, "bad")],
    size(bytes),
    localTime(created),
    [
      action("Download", `Download ${name}`, () => download(id, bytes)),
      element("a", { href: versionsLink(id), "aria-label": `Versions of ${name}` }, "Versions"),
      action("Delete", `Delete ${name}`, () => remove(id)),
    ],
  ];
}

export function showObjects() {
  const { bucket, prefix = "", only } = place();
  fill(part("objects-title"), only ? "Objects in trouble" : bucket ? `Objects in ${bucket}` : "All objects");
  input("prefix").value = prefix;
  const [base, start] = [root(), root() + prefix];
  // A deleted object is in no list, but may still have versions.
  const ifEmpty = prefix
    ? [
      `No name starts with “${prefix}”. `,
      element("a", { href: versionsLink(start) }, "Look for a deleted object of this name."),
    ]
    : ["There are none."];
  return pager.open(async (after) => {
    // Starting after the root passes over the bucket's own message.
    const query = { prefix: start, after: after || base, limit: PAGE_SIZE, in_trouble: only && true };
    /** @type {{ messages: MessageInfo[], next: string | null }} */
    const { messages, next } = await requestJson("v1/messages", { query });
    return { rows: messages.map(row), next, ifEmpty };
  });
}

export function setUpObjects() {
  watch(["hasToken"], () => part("objects-hidden").hidden = state.hasToken);
  // Any of the admin's routes asks for the token.
  onPress(part("show-objects"), () => request("v1/admin/tasks").then(showObjects));
  onPress(part("search"), () => {
    history.pushState(null, "", linkTo({ ...place(), prefix: input("prefix").value }));
    return showObjects();
  });
  onPress(
    part("upload"),
    () => upload(root(), place().prefix?.match(/^.*\//)?.[0] ?? "").finally(() => pager.reload()),
  );
}
