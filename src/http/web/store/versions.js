// The versions of one object.

/** @import { Version } from "../types.d.ts" */
import { notify } from "../actions.js";
import { isProblem, messagePath, request, requestJson } from "../api.js";
import { confirmAction } from "../dialogs.js";
import { fill, find, part, quiet } from "../dom.js";
import { download } from "../download.js";
import { localTime, size } from "../format.js";
import { linkTo, place } from "./place.js";
import { action, badge, Pager } from "./table.js";

const pager = new Pager("version-list", ["Written", "Size", "State", "Actions"]);

/**
 * @param {string} id
 * @param {Version} version
 */
async function remove(id, { version, created, latest, delete_marker }) {
  const question = delete_marker
    ? `Remove this mark of deletion from “${id}”?`
    : `Delete the version of “${id}” from ${localTime(created)}? This cannot be undone.`;
  const sequel = latest ? " The version before it, if there is one, becomes the current one." : "";
  await confirmAction(question + sequel, delete_marker ? "Remove the mark" : "Delete for good");
  await request(messagePath(id), { method: "DELETE", query: { version } });
  await pager.reload();
  notify(delete_marker ? "Removed the mark of deletion." : "Deleted the version.");
}

/**
 * @param {string} id
 * @param {Version} entry
 */
function row(id, entry) {
  const { version, delete_marker, retain_until, legal_hold } = entry;
  const isRetained = retain_until !== null && new Date(retain_until) > new Date();
  const verb = delete_marker ? "Remove" : "Delete";
  return [
    [localTime(entry.created), quiet(version)],
    !delete_marker && size(entry.size),
    [
      entry.latest && badge("current", "good"),
      delete_marker && badge("mark of deletion"),
      legal_hold && badge("legal hold"),
      isRetained && badge(`locked until ${localTime(retain_until)}`),
    ],
    [
      !delete_marker &&
      action("Download", `Download version ${version}`, () => download(id, entry.size, version)),
      !isRetained && !legal_hold && action(verb, `${verb} version ${version}`, () => remove(id, entry)),
    ],
  ];
}

export function showVersions() {
  const { id = "", ...list } = place();
  fill(part("versions-title"), `Versions of ${id}`);
  find("back", HTMLAnchorElement).href = linkTo({ ...list, view: "objects" });
  return pager.open(async (before) => {
    /** @type {{ versions: Version[], next: string | null }} */
    const { versions, next } = await requestJson(`${messagePath(id)}/versions`, { query: { before } }).catch(
      (error) => {
        if (!isProblem(error, "no_such_message")) throw error;
        return { versions: [], next: null };
      },
    );
    return { rows: versions.map((version) => row(id, version)), next, ifEmpty: ["It has no versions."] };
  });
}
