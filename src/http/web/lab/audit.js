// Auditing the chosen message.

/** @import { AuditReport } from "../types.d.ts" */
import { onPress } from "../actions.js";
import { adminPath, requestJson } from "../api.js";
import { element, fill, part, quiet } from "../dom.js";
import { count, number, percent, size } from "../format.js";
import { chosenMessage, state, watch } from "../state.js";

async function audit() {
  const message = chosenMessage();
  /** @type {AuditReport} */
  const report = await requestJson(`${adminPath(message.id)}/audit`, { method: "POST" });
  if (state.message !== message) return;
  const isRecoverable = report.verdict === "recoverable";
  fill(
    part("audit-result"),
    element(
      "p",
      {},
      element(
        "strong",
        { class: isRecoverable ? "good" : "bad" },
        isRecoverable ? "Recoverable." : "Uncertain.",
      ),
      ` Of ${count(report.queries, "random record")} (${size(report.bytes_read)}), ${
        number(report.failures)
      } failed, `,
      isRecoverable
        ? `so less than ${percent(report.damage_bound)} of each codeword fails its check.`
        : "which is too many to vouch for the message. A repair settles it.",
    ),
    quiet(report.assumes),
  );
}

export function setUpAudit() {
  onPress(part("audit"), audit);
  watch(["message", "codeword"], () => fill(part("audit-result")));
}
