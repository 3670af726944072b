// The buckets, with their usage and settings.

/** @import { Bucket } from "../types.d.ts" */
import { notify, onPress } from "../actions.js";
import { offers, request, requestJson } from "../api.js";
import { confirmAction } from "../dialogs.js";
import { element, part, quiet } from "../dom.js";
import { count, number, size } from "../format.js";
import { askAndDo, choice, field, textInput } from "./form.js";
import { linkTo } from "./place.js";
import { action, badge, meter, Pager } from "./table.js";

const UNITS = ["bytes", "KiB", "MiB", "GiB", "TiB"];

const pager = new Pager("bucket-list", ["Bucket", "Objects", "Size", "Settings", "Actions"]);

/** @param {string} name */
const pathOf = (name) => `v1/admin/buckets/${encodeURIComponent(name)}`;

/**
 * The fields for what can be set here, and a way to read what was changed in them.
 * @param {Pick<Bucket, "versioning" | "quota">} bucket
 */
function settingsForm({ versioning, quota }) {
  // S3 has no way back to "off".
  const versions = choice([versioning === "off" ? "off" : "suspended", "enabled"], versioning);
  const power = quota ? UNITS.findLastIndex((_, power) => quota % 1024 ** power === 0) : UNITS.indexOf("GiB");
  const value = quota ? String(quota / 1024 ** power) : "";
  const amount = textInput({ type: "number", min: "0", step: "any", placeholder: "none", value });
  const unit = choice(UNITS, UNITS[power]);
  const changes = () => {
    const bytes = Math.ceil(Number(amount.value) * 1024 ** unit.selectedIndex);
    if (!Number.isSafeInteger(bytes)) throw new Error("that quota is too large; leave it empty for none");
    return {
      versioning: versions.value === versioning ? undefined : versions.value,
      quota: bytes === (quota ?? 0) ? undefined : bytes,
    };
  };
  const fields = [
    field("Versioning", versions),
    quiet("With versioning, an object that is replaced or deleted can be brought back."),
    element("div", { class: "row" }, field("Quota", amount), field("Unit", unit)),
  ];
  return { fields, changes };
}

async function create() {
  const name = textInput({ required: "", minlength: "3", maxlength: "63" });
  const { fields, changes } = settingsForm({ versioning: "off", quota: null });
  await askAndDo("New bucket", [field("Name", name), ...fields], "Create", async () => {
    // The request that makes a bucket would as well change one that exists.
    /** @type {{ messages: unknown[] }} */
    const { messages } = await requestJson("v1/messages", { query: { prefix: `${name.value}/`, limit: 1 } });
    if (messages.length) throw new Error(`there is already a bucket “${name.value}”`);
    await request(pathOf(name.value), { method: "PUT", json: changes() });
  });
  await pager.reload();
  notify(`Created “${name.value}”.`);
}

/** @param {Bucket} bucket */
async function configure(bucket) {
  const { fields, changes } = settingsForm(bucket);
  await askAndDo(`Settings of ${bucket.name}`, fields, "Save", async () => {
    const json = changes();
    if (json.versioning === "suspended") {
      await confirmAction(
        `Suspend versioning? What is written to “${bucket.name}” from now on is gone once it is replaced or deleted.`,
        "Suspend",
      );
    }
    if (json.quota && json.quota <= bucket.bytes) {
      await confirmAction(
        `“${bucket.name}” holds ${size(bucket.bytes)} already, so this quota stops all writes to it.`,
        "Set the quota",
      );
    }
    await request(pathOf(bucket.name), { method: "PUT", json });
  });
  await pager.reload();
  notify(`Saved the settings of “${bucket.name}”.`);
}

/** @param {Bucket} bucket */
async function remove({ name }) {
  await confirmAction(`Delete the bucket “${name}” and its settings? It must be empty.`, "Delete");
  await request(pathOf(name), { method: "DELETE" });
  await pager.reload();
  notify(`Deleted “${name}”.`);
}

/** @param {Bucket} bucket */
function row(bucket) {
  const { name, bytes, quota } = bucket;
  const settings = [
    `Versioning ${bucket.versioning}`,
    bucket.object_lock && "object lock",
    bucket.default_retention && `retention: ${bucket.default_retention}`,
    bucket.has_policy && "a policy",
    bucket.lifecycle_rules && count(bucket.lifecycle_rules, "lifecycle rule"),
    bucket.cors_rules && count(bucket.cors_rules, "CORS rule"),
  ];
  const tags = Object.entries(bucket.tags).map(([key, value]) => `${key} = ${value}`);
  return [
    [
      element("a", { href: linkTo({ view: "objects", bucket: name }) }, name),
      bucket.public.length > 0 && badge("public", "bad"),
      ...bucket.public.map((part) => quiet(`Anybody may ${part}`)),
    ],
    [number(bucket.objects), bucket.versioning !== "off" && " with old versions"],
    quota
      ? [meter(bytes / quota, `Quota in use by ${name}`), `${size(bytes)} of ${size(quota)}`]
      : size(bytes),
    [settings.filter(Boolean).join(" · "), tags.length > 0 && quiet(tags.join(" · "))],
    [
      offers("ManageStore") && action("Settings", `Settings of ${name}`, () => configure(bucket)),
      action("Delete", `Delete ${name}`, () => remove(bucket)),
    ],
  ];
}

export const showBuckets = () =>
  pager.open(async (after) => {
    /** @type {{ buckets: Bucket[], next: string | null }} */
    const { buckets, next } = await requestJson("v1/admin/buckets", { query: { after } });
    return { rows: buckets.map(row), next, ifEmpty: ["There are no buckets yet."] };
  });

export const setUpBuckets = () => onPress(part("new-bucket"), create);
