// Uploading files as objects.

/** @import { MessageInfo } from "../types.d.ts" */
import { notify } from "../actions.js";
import { messagePath, requestJson } from "../api.js";
import { Cancelled, confirmAction } from "../dialogs.js";
import { element, fill } from "../dom.js";
import { count, sentence, size } from "../format.js";
import { askAndDo, field, textInput } from "./form.js";

/**
 * Replaces an object only if the user agrees, and otherwise returns null.
 * @param {string} id
 * @param {File} file
 * @param {AbortSignal} signal
 * @returns {Promise<MessageInfo | null>}
 */
async function store(id, file, signal) {
  // Looking first spares sending a large file only to have it refused.
  /** @type {{ messages: MessageInfo[] }} */
  const { messages: [first] } = await requestJson("v1/messages", { query: { prefix: id, limit: 1 }, signal });
  const exists = first?.id === id;
  try {
    if (exists) {
      await confirmAction(
        `There is already an object “${id}”, of ${size(first.size)}. Replace it?`,
        "Replace",
      );
    }
  } catch (error) {
    if (error instanceof Cancelled) return null;
    throw error;
  }
  /** @type {Record<string, string>} */
  const headers = exists ? {} : { "If-None-Match": "*" };
  return requestJson(messagePath(id), { method: "PUT", query: { pack: true }, headers, body: file, signal });
}

/**
 * @param {string} root The bucket with its slash, or nothing.
 * @param {string} suggested The folder to offer.
 */
export async function upload(root, suggested) {
  const files = element("input", { type: "file", multiple: "", required: "" });
  const folder = textInput({ placeholder: "optional", value: suggested });
  const progress = element("p", { class: "quiet", role: "status" });
  /** What is done is not sent again when the user retries after a failure. @type {Map<File, MessageInfo | null>} */
  const done = new Map();
  const fields = [
    field("Files", files),
    field(root ? "Folder" : "Bucket and folder, such as photos/2026", folder),
    progress,
  ];
  await askAndDo(root ? `Upload to ${root.slice(0, -1)}` : "Upload", fields, "Upload", async (closed) => {
    const chosen = [...files.files ?? []];
    const start = root + folder.value.replace(/[^/]$/, "$&/");
    for (const [rank, file] of chosen.entries()) {
      fill(progress, `Sending ${rank + 1} of ${chosen.length}: “${file.name}”, ${size(file.size)}`);
      if (!done.has(file)) done.set(file, await store(start + file.name, file, closed));
    }
  });
  const stored = [...done.values()].filter((message) => message !== null);
  const warning = stored.find((message) => message.warning)?.warning;
  notify(`Stored ${count(stored.length, "file")}.`, warning && sentence(warning));
}
