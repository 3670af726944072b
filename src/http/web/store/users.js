// The S3 users, their keys, and what each may do.

/** @import { Grant, Right, User } from "../types.d.ts" */
import { notify, onPress } from "../actions.js";
import { ApiError, request, requestJson } from "../api.js";
import { confirmAction } from "../dialogs.js";
import { element, part, quiet, withCode } from "../dom.js";
import { explain, localTime } from "../format.js";
import { askAndDo, field, tell, textInput } from "./form.js";
import { action, Pager } from "./table.js";

/** @typedef {{ name: string, access_key: string, secret_key: string }} Keys */

/** @type {Right[]} */
const RIGHTS = ["read", "write", "delete", "configure"];
const PAGE_SIZE = 50;
const USERS = "v1/admin/users";

const pager = new Pager("user-list", ["User", "Rights", "Actions"]);

/** @param {User} user */
const pathOf = ({ name }) => `${USERS}/${encodeURIComponent(name)}`;

/** @param {Keys} keys */
async function showKeys({ name, access_key, secret_key }) {
  const toCopy = (/** @type {string} */ value) => {
    const box = textInput({ readonly: "", class: "secret", value });
    box.addEventListener("focus", () => box.select());
    return box;
  };
  await tell(
    `Keys of ${name}`,
    element("p", {}, "Copy the secret key now. It is shown only this once."),
    field("Access key", toCopy(access_key)),
    field("Secret key", toCopy(secret_key)),
  );
  await pager.reload();
}

async function create() {
  const name = textInput({ required: "" });
  const send = () => requestJson(USERS, { method: "POST", json: { name: name.value } });
  await showKeys(await askAndDo("New user", [field("Name", name)], "Create", send));
}

/** @param {User} user */
async function rotate(user) {
  await confirmAction(
    `Give “${user.name}” new keys? Whatever uses the old ones stops working at once.`,
    "Make new keys",
  );
  await showKeys(await requestJson(`${pathOf(user)}/rotate`, { method: "POST" }));
}

/** @param {User} user */
async function remove(user) {
  await confirmAction(
    `Delete the user “${user.name}”? Their keys stop working, and their objects stay.`,
    "Delete",
  );
  await request(pathOf(user), { method: "DELETE" });
  await pager.reload();
  notify(`Deleted “${user.name}”.`);
}

/** @param {User} user */
async function allow(user) {
  const [isPublic, target] = [user.access_key === null, textInput({ required: "" })];
  const boxes = RIGHTS.slice(0, isPublic ? 1 : undefined).map((right) =>
    element("input", { type: "checkbox", name: right, ...right === "read" ? { checked: "" } : {} })
  );
  const rights = element(
    "fieldset",
    { class: "row", "aria-label": "Rights" },
    ...boxes.map((box) => element("label", { class: "check" }, box, box.name)),
  );
  await askAndDo(
    `Allow ${user.name}`,
    [field("Bucket, or bucket/prefix", target), rights],
    "Allow",
    async () => {
      const given = boxes.filter((box) => box.checked).map((box) => [box.name, true]);
      if (given.length === 0) throw new Error("choose at least one right");
      if (isPublic) {
        await confirmAction(
          `Anyone who can reach the server will be able to read “${target.value}”, without keys.`,
          "Make it public",
        );
      }
      await request(`${pathOf(user)}/allow`, {
        method: "POST",
        json: { target: target.value, ...Object.fromEntries(given) },
      });
    },
  );
  await pager.reload();
}

/**
 * @param {User} user
 * @param {Grant} grant
 */
async function revoke(user, grant) {
  await confirmAction(
    `Take away what “${user.name}” may do in “${grant.target}”, and in every part of it?`,
    "Revoke",
  );
  await request(`${pathOf(user)}/revoke`, { method: "POST", json: grant });
  await pager.reload();
}

/** @param {User} user */
function row(user) {
  const { name, access_key } = user;
  const grants = user.grants.map((grant) =>
    element(
      "div",
      {},
      `${RIGHTS.filter((right) => grant[right]).join(", ")} in `,
      element("strong", { class: "name" }, grant.target),
      " ",
      action("Revoke", `Revoke ${grant.target} from ${name}`, () => revoke(user, grant)),
    )
  );
  const others = [
    ...user.policies.map((name) => `the policy ${name}`),
    ...user.groups.map((name) => `those of the group ${name}`),
  ];
  const rights = [...grants, ...others.map((text) => element("div", {}, text))];
  const former = user.former_keys.map((key) => quiet(`${key.access_key} until ${localTime(key.until)}`));
  return [
    [name, quiet(access_key ?? "Anyone, without keys"), ...former],
    rights.length ? rights : "none",
    [
      action("Allow", `Allow ${name}`, () => allow(user)),
      access_key !== null && action("New keys", `New keys for ${name}`, () => rotate(user)),
      access_key !== null && action("Delete", `Delete ${name}`, () => remove(user)),
    ],
  ];
}

export const showUsers = () =>
  pager.open(async (start) => {
    /** @type {{ users: User[] } | ApiError} */
    const answer = await requestJson(USERS).catch((error) => {
      // A server without S3 keys has no users, which is a fact to show and no failure.
      if (error instanceof ApiError && error.problem.status === 409) return error;
      throw error;
    });
    part("new-user").hidden = answer instanceof ApiError;
    if (answer instanceof ApiError) return { rows: [], next: null, ifEmpty: withCode(explain(answer)) };
    const end = Number(start) + PAGE_SIZE;
    const rows = answer.users.slice(Number(start), end).map(row);
    return { rows, next: end < answer.users.length ? end : null, ifEmpty: ["There are no users yet."] };
  });

export const setUpUsers = () => onPress(part("new-user"), create);
