// Searching and editing users, groups, profiles and functional aliases.

import { Resource, api, path, report } from "./api.js";
import { focus, guarded, h, redraw, searchBox, switcher, table } from "./dom.js";
import { closeDrawer, openDrawer } from "./drawer.js";
import { EntryForm } from "./form.js";
import { live } from "./live.js";
import { count, short, words } from "./names.js";
import { sheetButtons } from "./sheets.js";
import { openUser } from "./user.js";

const PAGE = 50;

/** @type {Record<string, { label: string, noun: string, schema: string, columns: string[] }>} */
const KINDS = {
  users: { label: "Users", noun: "user", schema: "User", columns: ["alias", "organisation", "profiles"] },
  groups: { label: "Groups", noun: "group", schema: "Group", columns: ["alias", "organisation", "members"] },
  profiles: { label: "Profiles", noun: "profile", schema: "Profile", columns: ["extends", "organisation", "allow"] },
  "functional-aliases": { label: "Aliases", noun: "alias", schema: "FunctionalAlias", columns: ["alias", "organisation", "users"] },
};

/** `cursors` has the `after` of each page up to the one that is shown. */
const query = { kind: "users", search: "", /** @type {string[]} */ cursors: [] };
/** @type {Record<string, Resource<Page<Entry>>>} */
const lists = Object.fromEntries(Object.keys(KINDS).map(kind => [kind, new Resource()]));
/** @type {Resource<{ components: { schemas: Record<string, Schema> } }>} */
const description = new Resource();

/** @returns {Element} */
export function directoryView() {
  const [{ kind, search, cursors }, { label, noun, columns }] = [query, KINDS[query.kind]];
  const after = cursors.length ? path`&after=${cursors.at(-1) ?? ""}` : "";
  const page = lists[kind].get(path`${kind}?search=${search}&limit=${String(PAGE)}` + after, live.versions.directory);
  const schemas = description.get("openapi.json", Number(live.link === "live"))?.components.schemas;
  const edit = (/** @type {Partial<Entry>} */ entry) => schemas && openEditor(kind, entry, schemas);
  const row = (/** @type {Entry} */ entry) => [
    h("button.link", { id: `edit ${entry.id}`, disabled: !schemas, onclick: () => edit(entry) }, short(entry.id)),
    ...columns.map(column => cell(entry[column])),
    kind === "users" && h("button.chip", { id: `open ${entry.id}`, onclick: () => openUser(entry.id) }, "Status and forwarding"),
  ];
  return h("main.page", {},
    h("div.toolbar", {},
      switcher(Object.fromEntries(Object.entries(KINDS).map(([kind, { label }]) => [kind, label])), kind, kind => Object.assign(query, { kind, cursors: [] })),
      searchBox(`Search ${label.toLowerCase()}`, search, search => Object.assign(query, { search, cursors: [] })),
      h("span.spacer"), sheetButtons(), h("button.primary", { id: "new", disabled: !schemas, onclick: () => edit({}) }, `New ${noun}`)),
    lists[kind].error && h("p.error", {}, lists[kind].error),
    table([kind === "profiles" ? "Name" : "ID", ...columns.map(words), ""], page?.items.map(row) ?? []),
    page?.items.length === 0 && h("p.empty", {}, "Nothing matches."),
    pager(cursors, page?.next));
}

/** @param {string[]} cursors @param {string | null | undefined} next @returns {Child} */
export function pager(cursors, next) {
  return (cursors.length > 0 || next) && h("div.pager", {},
    h("button", { disabled: !cursors.length, onclick: () => cursors.pop() }, "Previous"),
    h("button", { disabled: !next || cursors.at(-1) === next, onclick: () => next && cursors.push(next) }, "Next"));
}

/** @param {Json | undefined} value @returns {string} */
function cell(value) {
  if (!Array.isArray(value)) return String(value ?? "");
  return value.slice(0, 3).map(item => short(String(item))).join(", ") + (value.length > 3 ? ` and ${count(value.length - 3, "other")}` : "");
}

/** @param {string} kind @param {Partial<Entry>} entry empty for a new one @param {Record<string, Schema>} schemas @returns {void} */
function openEditor(kind, entry, schemas) {
  const [{ noun, schema }, { id }] = [KINDS[kind], entry];
  const [form, target] = [new EntryForm(schemas, schema, entry), id ? path`${kind}/${id}` : kind];
  const onsubmit = async (/** @type {Event} */ event) => {
    event.preventDefault();
    try {
      const changed = form.read();
      if (changed && await report(Promise.resolve(await api(id ? "PUT" : "POST", target, changed)), `${words(noun)} saved`)) closeDrawer();
    } catch (error) {
      form.blame(/** @type {Error} */ (error).message);
    }
    for (const name of [...form.errors.keys()].filter(Boolean).slice(0, 1)) focus(`field ${name}`);
    redraw();
  };
  const remove = async () => await report(api("DELETE", target), `${words(noun)} deleted`) && closeDrawer();
  openDrawer(id ? `${words(noun)} ${short(id)}` : `New ${noun}`, () => h("form.editor", { "data-key": target, onsubmit },
    form.view(), h("footer", {}, h("button.primary", {}, "Save"), id && guarded("delete", "Delete", remove))));
}
