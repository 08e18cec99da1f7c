// Where the units are. Positions are not among the events, so they are read while this view is open.

import { Resource, path } from "./api.js";
import { h, input, redraw, searchBox } from "./dom.js";
import { alarms } from "./emergencies.js";
import { live } from "./live.js";
import { centreOn, mapView, showAll } from "./map.js";
import { clock, coordinates, count, learn, nameOf } from "./names.js";

/** In milliseconds: the time between readings, and the age at which a position is drawn as old. */
const [PERIOD, OLD] = [2000, 120000];
const MAX_LISTED = 200;

/** @typedef {Located & { key: string, name: string, isUrgent: boolean }} Unit */

const query = { search: "", group: "", chosen: "", /** Counts the times that it is read. */ version: 0 };
/** @type {Resource<Page<Located>>} */
const reports = new Resource();
/** @type {Resource<Page<GroupStatus>>} */
const groups = new Resource();

/** @returns {Element} */
export function positionsView() {
  if (!document.hidden) query.version = Math.floor(Date.now() / PERIOD);
  // The plot is laid out for its size, which is known only once it is on the page.
  if (!document.getElementById("map")) redraw();
  const page = reports.get(`locations?limit=1000${query.group && path`&group=${query.group}`}`, query.version);
  const wanted = query.search.trim().toLowerCase();
  const units = unitsOf(page?.items ?? []).filter(unit => unit.isUrgent || `${unit.name} ${unit.user}`.toLowerCase().includes(wanted));
  const marks = units.flatMap(unit => unit.position ? [{ key: unit.key, name: unit.name, age: age(unit), position: unit.position, classes: classes(unit) }] : []);
  marks.sort((one, other) => Number(other.key === query.chosen) - Number(one.key === query.chosen));
  const onchange = (/** @type {Event} */ event) => ((query.group = input(event).value), showAll());
  return h("main.positions", {},
    h("section.plot", {},
      h("div.toolbar", {}, h("h1", {}, "Positions"),
        searchBox("Search units", query.search, text => ((query.search = text), showAll())),
        h("select", { "aria-label": "Group", value: query.group, onchange }, h("option", { value: "" }, "Every group"),
          groups.get("group-status?limit=200", live.versions.directory)?.items.map(group => h("option", { value: group.id }, learn(group)))),
        h("span.spacer"), h("span.hint", {}, "Your readings are recorded in the audit trail")),
      reports.error && h("p.error", {}, reports.error),
      mapView(marks, key => (query.chosen = key))),
    h("aside.side", {}, h("section.panel", {},
      h("h2", {}, "Units", h("span.count", {}, units.length)),
      page?.next && h("p.error", {}, "Only the first 1,000 are shown. Choose a group to see others."),
      page && !units.length && h("p.empty", {}, wanted || query.group ? "None of these has reported a position." : "Nobody has reported a position. A profile's location settings ask for reports."),
      units.slice(0, MAX_LISTED).map(row),
      units.length > MAX_LISTED && h("p.empty", {}, `And ${count(units.length - MAX_LISTED, "other")}`))));
}

/** Those in an emergency come first, and are there whatever is searched for. @param {Located[]} located @returns {Unit[]} */
function unitsOf(located) {
  const [raised, all] = [alarms(), [...located]];
  for (const { users: [user], position, since } of raised) {
    if (position && !all.some(it => it.user === user)) all.push({ user, alias: nameOf("users", user), client: "", position, located: since });
  }
  const urgent = new Set(raised.flatMap(alarm => alarm.users));
  return all.map(it => ({ ...it, key: `${it.user} ${it.client}`, name: learn({ id: it.user, alias: it.alias }), isUrgent: urgent.has(it.user) }))
    .sort((one, other) => Number(other.isUrgent) - Number(one.isUrgent) || one.name.localeCompare(other.name, undefined, { numeric: true }));
}

/** @param {Unit} unit @returns {Element} */
function row(unit) {
  const onclick = () => ((query.chosen = unit.key), unit.position && centreOn(unit.position));
  return h("button.unit", { "data-key": unit.key, class: classes(unit), "aria-pressed": String(unit.key === query.chosen), onclick },
    h("span", {}, h("strong", {}, unit.name), unit.isUrgent && h("span.tag.urgent", {}, "Emergency")),
    h("span.since", { title: unit.located && clock(unit.located) }, age(unit)),
    h("span.place.dim", {}, unit.position ? coordinates(unit.position) : "Reports no position"));
}

/** @param {Unit} unit @returns {string} */
function classes(unit) {
  return [unit.isUrgent && "urgent", unit.key === query.chosen && "chosen", milliseconds(unit) > OLD && "old"].filter(Boolean).join(" ");
}

/** Since its position came. @param {Unit} unit @returns {number} */
function milliseconds(unit) {
  return Math.max(0, Date.now() + live.skew - Date.parse(unit.located ?? ""));
}

/** @param {Unit} unit @returns {string} */
function age(unit) {
  const seconds = Math.floor(milliseconds(unit) / 1000);
  if (!unit.located) return "";
  return seconds < 60 ? `${seconds} s` : seconds < 3600 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}
