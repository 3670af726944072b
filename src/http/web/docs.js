// The API reference, rendered from the server's OpenAPI description.

/** @import { Content, Description, Operation, Schema } from "./types.d.ts" */
import { element, fill, input, part, quiet } from "./dom.js";
import { code, constraints, definition, exampleOf, fields, prose, referencedName, typeOf } from "./schema.js";

/** @typedef {{ group: string, article: HTMLElement, link: HTMLElement }} Entry */

const METHODS = ["get", "head", "post", "put", "patch", "delete"];

/** @type {(title: string, rows: HTMLElement[]) => HTMLElement[]} */
const table = (title, rows) => rows.length ? [element("h4", {}, title), element("dl", {}, ...rows)] : [];

/** @param {Content} content */
const mediaTypes = (content = {}) =>
  Object.entries(content).map(([type, { schema }]) => quiet(...typeOf(schema), " as ", code(type)));

/** @type {(group: string, id: string, title: string, children: HTMLElement[]) => Entry} */
const entry = (group, id, title, children) => ({
  group,
  article: element("article", { id }, element("h3", {}, title), ...children),
  link: element("a", { href: `#${id}` }, title),
});

/** @param {Operation} operation */
const needsAdmin = ({ security = [] }) =>
  security.length > 0 && security.every((choice) => "admin_token" in choice);

/** @param {Operation} operation */
function access(operation) {
  if (needsAdmin(operation)) return "Needs the admin token, as a bearer token.";
  return operation.security?.length
    ? "Needs a bearer token only if the server has an API token."
    : "Needs no token.";
}

/**
 * @param {string} method
 * @param {string} path
 * @param {Operation} operation
 * @param {Schema | undefined} jsonBody
 */
function curl(method, path, operation, jsonBody) {
  const filled = path.replace(
    /\{(\w+)\}/g,
    (_, name) =>
      String(
        operation.parameters?.find((parameter) => parameter.name === name)?.example ?? name.toUpperCase(),
      ),
  );
  const verb = method === "head" ? "--head " : method === "get" ? "" : `-X ${method.toUpperCase()} `;
  return [
    `curl ${verb}${new URL(`.${filled}`, document.baseURI)}`,
    needsAdmin(operation) && `-H "Authorization: Bearer $(cat data/admin-token)"`,
    jsonBody && `--json '${JSON.stringify(jsonBody.example ?? {})}'`,
    operation.requestBody && !jsonBody && "--data-binary @FILE",
  ].filter(Boolean).join(" \\\n  ");
}

/**
 * @param {Operation} operation
 * @param {Record<string, Schema>} schemas
 */
function exampleAnswer({ responses }, schemas) {
  const [status, { content = {} }] = Object.entries(responses)[0];
  const [type, { schema = {} } = {}] = Object.entries(content)[0] ?? [];
  const body = type?.endsWith("json")
    ? JSON.stringify(exampleOf(schema, schemas), null, 2)
    : type && `(${type})`;
  return [
    element("h4", {}, `Example answer: ${status}`),
    element("pre", { class: "answer" }, body ?? "(no body)"),
  ];
}

/**
 * @param {string} method
 * @param {string} path
 * @param {Operation} operation
 * @param {Record<string, Schema>} schemas
 */
function operationEntry(method, path, operation, schemas) {
  const { parameters = [], requestBody, responses } = operation;
  const json = requestBody?.content["application/json"]?.schema;
  const jsonBody = json && (schemas[referencedName(json) ?? ""] ?? json);
  const badge = element(
    "strong",
    { class: ["get", "head"].includes(method) ? "method safe" : "method" },
    method.toUpperCase(),
  );
  const parameterRows = parameters.map(({ name, in: place, required, description, schema }) =>
    definition(name, required ? place : `${place}, optional`, ...prose(description), constraints(schema))
  );
  const responseRows = Object.entries(responses).map(([status, { description, content, headers }]) =>
    definition(
      status,
      "",
      ...prose(description),
      ...mediaTypes(content),
      headers && quiet(`Headers: ${Object.keys(headers).join(", ")}`),
    )
  );
  const bodyRows = requestBody
    ? [
      definition("body", "", ...prose(requestBody.description), ...mediaTypes(requestBody.content)),
      ...fields(jsonBody, schemas),
    ]
    : [];
  return entry(
    operation.tags?.[0] ?? "Other",
    method + path.replace(/\W+/g, "-").replace(/-$/, ""),
    operation.summary ?? path,
    [
      element("p", {}, element("code", {}, badge, " ", path)),
      ...prose(operation.description),
      quiet(access(operation)),
      ...table("Parameters", parameterRows),
      ...table("Request", bodyRows),
      ...table("Responses", responseRows),
      element("h4", {}, "Example"),
      element("pre", {}, curl(method, path, operation, jsonBody)),
      ...exampleAnswer(operation, schemas),
    ],
  );
}

/** @param {Description} description */
function entriesOf({ paths, components }) {
  const schemas = components?.schemas ?? {};
  const operations = Object.entries(paths).flatMap(([path, item]) =>
    METHODS.filter((method) => method in item).map((method) =>
      operationEntry(method, path, item[method], schemas)
    )
  );
  const types = Object.entries(schemas).map(([name, schema]) =>
    entry("Schemas", `schema-${name}`, name, [
      ...prose(schema.description),
      constraints(schema),
      ...table("Fields", fields(schema, schemas)),
      ...schema.examples
        ? [element("h4", {}, "Example"), element("pre", {}, JSON.stringify(schema.examples[0], null, 2))]
        : [],
    ])
  );
  return [...operations, ...types];
}

/** @param {Entry[]} entries */
function show(entries) {
  const words = input("filter").value.toLowerCase().split(/\s+/).filter(Boolean);
  const shown = entries.filter(({ article }) =>
    words.every((word) => article.textContent?.toLowerCase().includes(word))
  );
  const groups = [...new Set(shown.map(({ group }) => group))];
  const within = (/** @type {string} */ name) => shown.filter(({ group }) => group === name);
  fill(
    part("contents"),
    ...groups.flatMap((name) => [element("p", {}, name), ...within(name).map(({ link }) => link)]),
  );
  fill(
    part("entries"),
    ...groups.flatMap((name) => [element("h2", {}, name), ...within(name).map(({ article }) => article)]),
  );
  fill(part("matches"), words.length > 0 && `${shown.length} of ${entries.length} entries match.`);
}

try {
  const response = await fetch("openapi.json");
  if (!response.ok) throw new Error(`the server answered with status ${response.status}`);
  /** @type {Description} */
  const description = await response.json();
  const entries = entriesOf(description);
  const reveal = () => {
    const id = location.hash.slice(1);
    // The filter may be hiding what a link leads to.
    if (!document.getElementById(id)) {
      input("filter").value = "";
      show(entries);
    }
    document.getElementById(id)?.scrollIntoView();
  };
  fill(part("version"), `version ${description.info.version}`);
  fill(part("description"), description.info.description);
  input("filter").addEventListener("input", () => show(entries));
  addEventListener("hashchange", reveal);
  reveal();
} catch (error) {
  fill(
    part("failure"),
    `Could not load the API description: ${error instanceof Error ? error.message : error}.`,
  );
}
