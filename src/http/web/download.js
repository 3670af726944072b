// Saving a message as a file.

import { hasToken, messagePath, request } from "./api.js";
import { element } from "./dom.js";

/** Larger downloads are left to the browser, which streams them but can send no token. */
const BUFFERED_BYTES = 64 << 20;

/**
 * @param {string} id
 * @param {number} size
 * @param {string} [version]
 */
export async function download(id, size, version) {
  const name = id.split("/").findLast(Boolean) ?? id;
  const save = (/** @type {string} */ href) => element("a", { href, download: name }).click();
  const path = messagePath(id) + (version ? `?${new URLSearchParams({ version })}` : "");
  if (size > BUFFERED_BYTES && !hasToken()) return save(path);
  const bytes = await (await request(path)).blob().catch((cause) => {
    throw new Error("the download broke off, and nothing was saved; try a repair, or the command line", {
      cause,
    });
  });
  // The URL has this page's origin and none of the server's headers, so its type must not be one that runs.
  const url = URL.createObjectURL(bytes.slice(0, bytes.size, "application/octet-stream"));
  save(url);
  // Nothing signals that the browser has finished with the URL.
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}
