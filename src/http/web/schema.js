// JSON schemas in words, for the API reference.

/** @import { Child } from "./dom.js" */
/** @import { Schema } from "./types.d.ts" */
import { element, quiet } from "./dom.js";
import { number } from "./format.js";

/** @param {string} text */
export const code = (text) => element("code", {}, text);

/** @param {Schema} schema */
export const referencedName = (schema) => schema.$ref?.split("/").at(-1);

/** Paragraphs, with `code` as the only markup. */
export function prose(text = "") {
  const inline = (/** @type {string} */ paragraph) =>
    paragraph.split("`").map((piece, rank) => rank % 2 ? code(piece) : piece);
  return text.split(/\n\n+/).filter(Boolean).map((paragraph) => element("p", {}, ...inline(paragraph)));
}

/** @type {(groups: Child[][], separator: string) => Child[]} */
const join = (groups, separator) => groups.flatMap((group, rank) => rank ? [separator, ...group] : group);

/**
 * @param {Schema} schema
 * @returns {Child[]}
 */
export function typeOf(schema = {}) {
  const name = referencedName(schema);
  const choices = schema.oneOf ?? schema.anyOf;
  const types = [schema.type ?? "any"].flat();
  if (name) return [element("a", { href: `#schema-${name}` }, name)];
  if (choices) return join(choices.map(typeOf), " or ");
  if (schema.allOf) return join(schema.allOf.map(typeOf), " with ");
  if (schema.enum) return join(schema.enum.map((choice) => [code(String(choice))]), " | ");
  if (schema.items) return ["array of ", ...typeOf(schema.items), types.includes("null") && ", or null"];
  return [schema.format === "binary" ? "bytes" : types.join(" or ")];
}

/**
 * The type, with its range and default.
 * @param {Schema} schema
 */
export function constraints(schema = {}) {
  const { minimum, maximum } = schema;
  return quiet(
    ...typeOf(schema),
    minimum !== undefined && `, from ${number(minimum)}`,
    maximum !== undefined && `${minimum === undefined ? ", up" : ""} to ${number(maximum)}`,
    (schema.default ?? null) !== null && `; default ${JSON.stringify(schema.default)}`,
  );
}

/**
 * One entry of a definition list.
 * @param {string} name
 * @param {string} remark
 * @param {Child[]} details
 */
export function definition(name, remark, ...details) {
  const term = element("dt", {}, code(name), " ", element("span", { class: "quiet" }, remark));
  return element("div", {}, term, element("dd", {}, ...details));
}

/**
 * The fields that a schema spells out itself. Those of named schemas are a link away.
 * @param {Schema} schema
 * @param {Record<string, Schema>} named
 * @returns {HTMLElement[]}
 */
export function fields(schema = {}, named = {}) {
  // A short list of choices is of more use in place than behind a link.
  const inPlace = (/** @type {Schema} */ field) => {
    const choices = named[referencedName(field) ?? ""]?.enum;
    return choices ? { enum: choices, default: field.default } : field;
  };
  const own = Object.entries(schema.properties ?? {}).map(([name, field]) =>
    definition(
      name,
      schema.required?.includes(name) ? "" : "optional",
      ...prose(field.description),
      constraints(inPlace(field)),
    )
  );
  return [
    ...own,
    ...[schema.allOf, schema.oneOf, schema.anyOf].flatMap((parts) =>
      parts?.flatMap((part) => fields(part, named)) ?? []
    ),
  ];
}

/** @type {Record<string, unknown>} */
const BLANKS = { string: "…", integer: 0, number: 0, boolean: false };

/**
 * The schema's own example, or else its required fields, blank.
 * @param {Schema} schema
 * @param {Record<string, Schema>} named
 * @returns {unknown}
 */
export function exampleOf(schema, named) {
  const name = referencedName(schema);
  const type = [schema.type].flat()[0] ?? "";
  const given = schema.example ?? schema.examples?.[0] ?? schema.enum?.[0];
  if (given !== undefined) return given;
  if (name) return exampleOf(named[name] ?? {}, named);
  if (schema.allOf) return Object.assign({}, ...schema.allOf.map((part) => exampleOf(part, named)));
  if (type === "array") return [];
  if (!schema.properties) return BLANKS[type] ?? null;
  const required = Object.entries(schema.properties).filter(([field]) => schema.required?.includes(field));
  return Object.fromEntries(required.map(([field, part]) => [field, exampleOf(part, named)]));
}
