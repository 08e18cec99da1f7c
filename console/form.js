// The form for an entry of the directory. Its fields come from the API's description, so a new key needs no work here.

import { h, input } from "./dom.js";
import { expand, words } from "./names.js";

const ID_TYPES = ["McpttId", "GroupId", "AliasId"];
/** These come first, and the rest are folded away. */
const COMMON = ["id", "alias", "organisation", "profiles", "members", "users", "kind", "extends", "allow", "enabled"];

/** @typedef {Schema & { name?: string, kind?: string }} Resolved */

export class EntryForm {
  /** What has been typed, by the dotted name of its field. Others keep their value. @type {Map<string, string>} */
  typed = new Map();
  /** Likewise. That of "" is for the entry as a whole. @type {Map<string, string>} */
  errors = new Map();

  /** @param {Record<string, Schema>} schemas @param {string} name that of the entry's schema @param {Partial<Entry>} entry */
  constructor(schemas, name, entry) {
    this.schemas = schemas;
    this.entry = entry;
    this.required = schemas[name].required ?? [];
    this.fields = this.flatten(schemas[name], "");
    this.hasUri = name !== "Profile";
  }

  /** @param {Schema} schema @returns {Resolved} */
  resolve(schema) {
    const choice = schema.oneOf?.find(it => it.type !== "null") ?? schema;
    const name = choice.$ref?.split("/").pop();
    const found = name ? this.schemas[name] : choice;
    return { ...found, name, kind: [found.type].flat().find(type => type !== "null") };
  }

  /** @param {Schema} schema @param {string} prefix @returns {[string, Resolved][]} */
  flatten(schema, prefix) {
    return Object.entries(schema.properties ?? {}).flatMap(([name, property]) => {
      const field = this.resolve(property);
      return field.properties ? this.flatten(field, `${prefix}${name}.`) : [/** @type {[string, Resolved]} */ ([prefix + name, field])];
    });
  }

  /** Whether it is written one item to a line. @param {Resolved} field @returns {boolean} */
  isList(field) {
    return field.items !== undefined && this.resolve(field.items).kind === "string";
  }

  /** @param {string} name @param {Resolved} field @returns {string} */
  text(name, field) {
    /** @type {unknown} */
    let value = this.entry;
    for (const key of name.split(".")) value = value ? Reflect.get(value, key) : undefined;
    const plain = Array.isArray(value) && this.isList(field) ? value.join("\n") : typeof value === "object" ? JSON.stringify(value) : String(value ?? "");
    return this.typed.get(name) ?? plain;
  }

  /** @returns {Child} */
  view() {
    const common = COMMON.flatMap(name => this.fields.filter(([other]) => other === name));
    const rest = this.fields.filter(field => !common.includes(field));
    return [
      common.map(([name, field]) => this.field(name, field)),
      h("details", { open: rest.some(([name]) => this.errors.has(name)) }, h("summary", {}, "More settings"), rest.map(([name, field]) => this.field(name, field))),
      this.errors.has("") && h("p.error", { role: "alert" }, this.errors.get("")),
    ];
  }

  /** @param {string} name @param {Resolved} field @returns {Element} */
  field(name, field) {
    const [value, error, id] = [this.text(name, field), this.errors.get(name), `field ${name}`];
    const set = (/** @type {string} */ text) => (this.typed.set(name, text), this.errors.delete(name));
    const attributes = { id, value, "aria-invalid": error && "true", "aria-description": error, oninput: (/** @type {Event} */ event) => set(input(event).value) };
    const [options, rights] = [field.kind === "boolean" ? ["true", "false"] : field.enum, field.items && this.resolve(field.items).examples];
    const label = name === "id" ? (this.hasUri ? "ID" : "Name") : words(name.replace(".", ": "));
    const message = error && h("p.error", { role: "alert" }, error);
    if (rights) {
      const held = value.split("\n").filter(Boolean);
      const toggle = (/** @type {string} */ right) => set((held.includes(right) ? held.filter(it => it !== right) : [...held, right]).join("\n"));
      return h("fieldset.field", { id }, h("legend", {}, label), message, rights.map(right =>
        h("label.check", {}, h("input", { type: "checkbox", checked: held.includes(right), onchange: () => toggle(right) }), words(right))));
    }
    const control = options
      ? h("select", attributes, ["", ...options].map(value => h("option", { value }, { "": "Default", true: "Yes", false: "No" }[value] ?? words(value))))
      : field.kind === "array" || field.kind === "object"
        ? h("textarea", { ...attributes, rows: Math.min(value.split("\n").length + 1, 8), placeholder: this.isList(field) ? "One to a line" : "JSON" })
        : h("input", { ...attributes, readonly: name === "id" && this.entry.id !== undefined });
    return h("div.field", { "data-key": name }, h("label", { for: id }, label), control, message);
  }

  /** The entry with what has been typed, unless that has errors. @returns {Partial<Entry> | null} */
  read() {
    const entry = structuredClone(this.entry);
    this.errors.clear();
    for (const [name, field] of this.fields.filter(([name]) => this.typed.has(name) || this.required.includes(name))) {
      const [key, inner] = name.split(".");
      try {
        const value = this.parse(name, field);
        entry[key] = inner ? { .../** @type {object} */ (entry[key]), [inner]: value } : value;
      } catch {
        this.errors.set(name, "This is not JSON");
      }
    }
    return this.errors.size ? null : entry;
  }

  /** The server judges the values. @param {string} name @param {Resolved} field @returns {Json} */
  parse(name, field) {
    const text = this.text(name, field).trim();
    const typed = (/** @type {Resolved} */ type, /** @type {string} */ text) =>
      (ID_TYPES.includes(type.name ?? "") || (name === "id" && this.hasUri) ? expand(text) : text);
    if (!text) return this.required.includes(name) && this.isList(field) ? [] : null;
    if (this.isList(field)) return text.split(/\s*\n\s*/).map(item => typed(this.resolve(field.items ?? {}), item));
    if (field.kind === "integer") return /^-?\d+$/.test(text) ? Number(text) : text;
    return field.kind === "string" ? typed(field, text) : JSON.parse(text);
  }

  /** Each line of a refusal begins with the field that it is about, if there is one. @param {string} refusal @returns {void} */
  blame(refusal) {
    for (const line of refusal.split("\n")) {
      const [, key, advice] = /^`([^`]+)`:? (.*)/.exec(line) ?? [];
      const [name] = this.fields.find(([name]) => name === key) ?? this.fields.find(([name]) => name.endsWith(`.${key}`)) ?? [""];
      this.errors.set(name, [this.errors.get(name), name ? advice : line].filter(Boolean).join("\n"));
    }
  }
}
