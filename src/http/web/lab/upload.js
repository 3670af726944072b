// Storing a typed message or a file.

/** @import { MessageInfo } from "../types.d.ts" */
import { notify, onPress } from "../actions.js";
import { isProblem, messagePath, requestJson } from "../api.js";
import { chooseMessage } from "./codeword.js";
import { noteExperiment } from "./consent.js";
import { confirmAction } from "../dialogs.js";
import { find, input, part, select } from "../dom.js";
import { sentence, size } from "../format.js";
import { findListed, loadMessages } from "./messages.js";
import { state, watch } from "../state.js";
import { loadStatus } from "./totals.js";

/**
 * Stores a message and shows it. Replaces another only if the user agrees.
 * @param {string} id Empty to let the server choose.
 * @param {Blob} body
 * @param {Record<string, string | number>} query
 */
export async function storeMessage(id, body, query) {
  /** @type {(headers: Record<string, string>) => Promise<MessageInfo>} */
  const send = (headers) =>
    requestJson(id ? messagePath(id) : "v1/messages", { method: id ? "PUT" : "POST", body, query, headers });
  const replace = async () => {
    await confirmAction(`There is already a message “${id}”. Replace it?`, "Replace");
    return send({});
  };
  const message = await (findListed(id) ? replace() : send({ "If-None-Match": "*" }).catch((error) => {
    if (isProblem(error, "precondition_failed")) return replace();
    throw error;
  }));
  noteExperiment(message.id);
  await Promise.all([loadMessages(), loadStatus(), chooseMessage(message)]);
  return message;
}

export function setUpUpload() {
  const text = find("text", HTMLTextAreaElement);
  // Only one of the two is stored, so the form never holds both.
  text.addEventListener("input", () => input("file").value = "");
  input("file").addEventListener("change", () => text.value = "");
  onPress(part("store"), async () => {
    const file = input("file").files?.[0];
    if (!file && !text.value) throw new Error("type a message or choose a file first");
    const id = input("name").value || (file?.name ?? "");
    const message = await storeMessage(id, file ?? new Blob([text.value]), {
      vertices: select("vertices").value,
      seal: select("seal").value,
    });
    find("upload-form", HTMLFormElement).reset();
    part("headline").scrollIntoView({ block: "nearest" });
    notify(`Stored “${message.id}”, ${size(message.size)}.`, message.warning && sentence(message.warning));
  });
  watch(["status"], () => part("seal-choice").hidden = !state.status?.sealing);
}
