// Picking groups or users, and joining them in a regroup.

import { Resource, api, explain, path, report } from "./api.js";
import { focus, guarded, h, input, redraw } from "./dom.js";
import { all, live } from "./live.js";
import { count, expand, learn, nameOf, short } from "./names.js";

/** @type {{ kind: "groups" | "users", ids: Set<string> }} */
export const picked = { kind: "groups", ids: new Set() };
const draft = { name: "", settings: "", error: "", isSent: false };
/** @type {Resource<Page<GroupStatus>>} */
const templates = new Resource();

/** A regroup has no alias to look up. @param {string} id @returns {string} */
export function groupName(id) {
  return all("regroup").some(regroup => regroup.id === id) ? short(id) : nameOf("groups", id);
}

/** @param {string} id @param {string} label @param {boolean} disabled @returns {Element} */
export function pickBox(id, label, disabled = false) {
  const onchange = () => ((draft.error = ""), picked.ids.delete(id) || picked.ids.add(id));
  return h("label.pick", {}, h("input", { type: "checkbox", checked: picked.ids.has(id), disabled, onchange }), h("strong", {}, label));
}

/** @returns {Child} */
export function trayView() {
  const lenders = templates.get("group-status?preconfigured=true", live.versions.directory)?.items ?? [];
  const ids = [...picked.ids];
  if (!ids.length) return null;
  const options = [
    ...lenders.filter(it => !it.broadcast).map(it => [it.id, learn(it)]),
    ...(picked.kind === "groups" ? ids.map(id => [id, nameOf("groups", id)]) : []),
    ...lenders.filter(it => it.broadcast).map(it => [it.id, `${learn(it)} (one-way)`]),
  ];
  const settings = options.some(([id]) => id === draft.settings) ? draft.settings : options[0]?.[0];
  const fallback = `regroup-${new Date().toTimeString().slice(0, 8).replaceAll(":", "")}`;
  const onsubmit = (/** @type {Event} */ event) => (event.preventDefault(), form(draft.name.trim() || fallback, settings, ids));
  return h("form.tray", { "aria-label": "New regroup", onsubmit },
    h("div.picked", {}, h("strong", {}, count(ids.length, picked.kind.slice(0, -1))), h("span.dim", {}, ids.slice(0, 20).map(id => nameOf(picked.kind, id)).join(" + "))),
    h("label", {}, "Name", h("input", { id: "regroup-name", value: draft.name, placeholder: fallback, oninput: (/** @type {Event} */ event) => (draft.name = input(event).value) })),
    h("label", {}, "Settings of", h("select", { value: settings, onchange: (/** @type {Event} */ event) => (draft.settings = input(event).value) },
      options.map(([value, label]) => h("option", { value }, label)))),
    h("button.primary", { disabled: draft.isSent || !settings }, "Form regroup"),
    h("button", { type: "button", onclick: () => picked.ids.clear() }, "Clear"),
    (draft.error || !settings) && h("p.error", { role: "alert" }, draft.error || "A regroup of users needs a group with “Preconfigured only” set. Add one in the directory."));
}

/** @param {string} name @param {string} settings @param {string[]} ids @returns {Promise<void>} */
async function form(name, settings, ids) {
  const id = expand(/[:@]/.test(name) ? name : encodeURIComponent(name.toLowerCase().replace(/\s+/g, "-")));
  draft.isSent = true;
  try {
    await api("POST", "regroups", { id, preconfigured_group: settings, [picked.kind]: ids });
    picked.ids.clear();
    focus("search");
    Object.assign(draft, { name: "", error: "" });
    report(Promise.resolve(), `Regroup ${short(id)} formed`);
  } catch (error) {
    draft.error = explain(error);
  }
  draft.isSent = false;
  redraw();
}

/** @param {Things["regroup"]} regroup @returns {Element} */
export function regroupRow({ id, partner, groups, users }) {
  const parts = [...groups.slice(0, 12).map(id => nameOf("groups", id)), ...users.slice(0, 12).map(id => nameOf("users", id))];
  const isAlarmed = [...all("emergency"), ...all("alert")].some(alarm => alarm.group === id);
  const more = groups.length + users.length - parts.length;
  return h("li.regroup", { "data-key": id },
    h("div", {}, h("strong", {}, short(id)), h("p.dim", {}, parts.join(" + "), more > 0 && ` and ${more} more`)),
    isAlarmed ? h("span.tag.urgent", { title: "Cancel its emergency and alerts first" }, "In emergency") : partner ? h("span.tag", {}, partner) : guarded(`cancel ${id}`, "Cancel", () => report(api("DELETE", path`regroups/${id}`), `Regroup ${short(id)} cancelled`)));
}
