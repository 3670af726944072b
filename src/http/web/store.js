// Starts the store's part of the console, and shows the view that the address names.

import { notify, onPress, reportErrors, run } from "./actions.js";
import { forgetTokens, offers, signIn, userName } from "./api.js";
import { fill, part } from "./dom.js";
import { state, watch } from "./state.js";
import { setUpBuckets, showBuckets } from "./store/buckets.js";
import { setUpObjects, showObjects } from "./store/objects.js";
import { setUpOverview, showOverview } from "./store/overview.js";
import { place } from "./store/place.js";
import { setUpUsers, showUsers } from "./store/users.js";
import { showVersions } from "./store/versions.js";

const VIEWS = new Map([
  ["overview", showOverview],
  ["buckets", showBuckets],
  ["objects", showObjects],
  ["versions", showVersions],
  ["users", showUsers],
]);

/** @type {Record<string, Parameters<typeof offers>[0]>} */
const NEEDS = {
  "#view=overview": "ServerInfo",
  "#view=objects": "ManageMessages",
  "#view=users": "ManageUsers",
};

const currentView = () =>
  [...VIEWS.keys()].find((view) => view === place().view) ?? (offers("ServerInfo") ? "overview" : "buckets");

async function show() {
  await reportErrors(signIn);
  const view = currentView();
  fill(part("signed-in-as"), userName() ?? "");
  for (const name of VIEWS.keys()) part(name).hidden = name !== view;
  for (const link of part("views").querySelectorAll("a")) {
    link.hidden = link.hash in NEEDS && !offers(NEEDS[link.hash]);
    link.ariaCurrent = link.hash === `#view=${view === "versions" ? "objects" : view}` ? "page" : null;
  }
  part("not-loaded").hidden = true;
  try {
    await VIEWS.get(view)?.();
  } catch (error) {
    part("not-loaded").hidden = view !== currentView();
    throw error;
  }
}

// Earlier releases had the laboratory here, and its links name a message.
if (new URLSearchParams(location.search).has("message")) {
  location.replace(`lab${location.search}${location.hash}`);
} else {
  setUpOverview();
  setUpBuckets();
  setUpObjects();
  setUpUsers();
  onPress(part("dismiss"), () => notify(""));
  onPress(part("forget"), forgetTokens);
  onPress(part("load"), show);
  watch(["hasToken"], () => part("forget").hidden = !state.hasToken);
  addEventListener("hashchange", async () => {
    notify("");
    await reportErrors(show);
    if (document.activeElement === document.body) {
      part(`${currentView()}-title`).focus({ preventScroll: true });
    }
  });
  run(part("load"), show);
}
