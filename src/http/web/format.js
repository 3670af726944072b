// Numbers and symbols as people read them.

/** @param {number} value */
export const number = (value) => value.toLocaleString("en-US");

/**
 * @param {number} value
 * @param {string} noun
 */
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @param {number} share From 0 to 1. */
export const percent = (share) =>
  share.toLocaleString("en-US", { style: "percent", maximumSignificantDigits: 2 });

/** @param {number} bytes */
export function size(bytes) {
  if (bytes < 1024) return count(bytes, "byte");
  const power = Math.min(5, Math.floor(Math.log2(bytes) / 10));
  return `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTP"[power - 1]}iB`;
}

/** @param {Uint8Array} bytes */
export const toHex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

/**
 * The first bytes of a symbol, with a dot for each that is not printable ASCII.
 * @param {string} hex
 * @param {number} limit In bytes.
 */
export function asText(hex, limit) {
  const bytes = (hex.slice(0, 2 * limit).match(/../g) ?? []).map((pair) => parseInt(pair, 16));
  const text = bytes.map((byte) => byte >= 32 && byte < 127 ? String.fromCharCode(byte) : "·").join("");
  return hex.length > 2 * limit ? `${text}…` : text;
}

/**
 * @param {string} hex
 * @param {number} limit In bytes.
 */
export const asHex = (hex, limit) => hex.length > 2 * limit ? `${hex.slice(0, 2 * limit)}…` : hex;

/**
 * The server's details begin in lower case and have no full stop.
 * @param {string} text
 */
export const sentence = (text) =>
  text.charAt(0).toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");

/**
 * What is worth saying about a message's state.
 * @param {import("./types.d.ts").MessageInfo} message
 */
export const healthOf = ({ sealed, readable, degraded }) => [
  ...sealed ? ["sealed"] : [],
  ...readable ? degraded ? ["degraded"] : [] : ["unreadable"],
];

/** @param {unknown} error */
export const explain = (error) => sentence(error instanceof Error ? error.message : String(error));

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 90) return count(Math.max(1, Math.round(seconds)), "second");
  if (seconds < 90 * 60) return count(Math.round(seconds / 60), "minute");
  if (seconds < 48 * 3600) return count(Math.round(seconds / 3600), "hour");
  return count(Math.round(seconds / 86_400), "day");
}

/** @param {string} time In RFC 3339 form. */
export const localTime = (time) =>
  new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });

/**
 * What is simulated of a device, or else nothing.
 * @param {import("./types.d.ts").Device} device
 */
export const simulationOf = ({ simulated, latency_ms, error_rate }) =>
  simulated !== "online" ? simulated : error_rate ? "failing" : latency_ms ? "slow" : "";

/**
 * The state of a device apart from any simulation. Beside one, only an absence is certainly real.
 * @param {import("./types.d.ts").Device} device
 */
export const realStateOf = (device) =>
  device.absent ? "offline" : simulationOf(device) ? "online" : device.state.replace("_", "-");

/** @param {import("./types.d.ts").Device} device */
export const errorsOf = (device) => device.read_errors + device.checksum_errors + device.write_errors;
