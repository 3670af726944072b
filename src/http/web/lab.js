// Starts the laboratory.

import { notify, onPress, reportErrors, run } from "./actions.js";
import { forgetTokens, hasAdminToken, messagePath, requestJson, signIn } from "./api.js";
import { setUpAudit } from "./lab/audit.js";
import { setUpBatch } from "./lab/batch.js";
import { chooseMessage, showCodeword } from "./lab/codeword.js";
import { loadDevices, setUpDevices } from "./lab/devices.js";
import { part } from "./dom.js";
import { setUpFaults } from "./lab/faults.js";
import { setUpGuide } from "./lab/guide.js";
import { loadMessages, setUpMessages } from "./lab/messages.js";
import { setUpPicture } from "./lab/picture.js";
import { setUpRead } from "./lab/read.js";
import { state, watch } from "./state.js";
import { setUpStatus } from "./lab/status.js";
import { loadStatus } from "./lab/totals.js";
import { setUpTree } from "./lab/tree.js";
import { setUpUpload } from "./lab/upload.js";

async function load() {
  await reportErrors(signIn);
  await loadStatus();
  await loadMessages();
  // A token kept from before a reload may have lapsed, which is no reason to ask for one yet.
  if (hasAdminToken()) await reportErrors(() => loadDevices(false));
  const id = new URLSearchParams(location.search).get("message");
  if (id) await chooseMessage(await requestJson(`${messagePath(id)}/info`));
}

setUpStatus();
setUpGuide();
setUpPicture();
setUpRead();
setUpFaults();
setUpAudit();
setUpTree();
setUpBatch();
setUpMessages();
setUpUpload();
setUpDevices();
onPress(part("dismiss"), () => notify(""));
onPress(part("forget"), forgetTokens);
onPress(part("load"), load);
watch(["hasToken"], () => part("forget").hidden = !state.hasToken);
// Whichever action the admin token was given for, it unlocks the rest.
watch(["isAdmin"], () => state.isAdmin && reportErrors(loadDevices));
watch(["isAdmin"], () => state.isAdmin && state.codeword && reportErrors(showCodeword));
// A link that is pasted into a tab where the page is open already does not reload it.
addEventListener("hashchange", () => location.hash.startsWith("#sign-in=") && run(part("load"), load));
run(part("load"), load);
