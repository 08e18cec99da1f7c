// Emergencies and alerts. They stand above every view until they are cancelled.

import { api, path, report } from "./api.js";
import { guarded, h } from "./dom.js";
import { all } from "./live.js";
import { groupName } from "./regroup.js";
import { clock, coordinates, elapsed, nameOf, words } from "./names.js";

const MAX_SHOWN = 100;

/**
 * @typedef {object} Alarm
 * @property {string} kind "emergency", "imminent_peril" or "alert"
 * @property {string[]} users
 * @property {string | null} group Absent for a private call.
 * @property {string | null} since
 * @property {Place | null} position
 * @property {string} path What ends it.
 */

/** Oldest first, so that a new one moves no button. @returns {Alarm[]} */
export function alarms() {
  const calls = all("call").filter(call => !call.group && call.priority === "emergency");
  return [
    ...all("emergency").map(it => ({ ...it, kind: it.priority, users: it.initiators, path: path`emergencies/${it.group}` })),
    ...all("alert").map(it => ({ ...it, kind: "alert", users: [it.user], path: path`alerts/${it.group}/${it.user}` })),
    ...calls.map(it => ({
      kind: "emergency", users: [it.caller, it.callee].filter(user => user !== null), group: null, since: it.start, position: null, path: path`calls/${it.id}`,
    })),
  ].sort((one, other) => (one.since ?? "").localeCompare(other.since ?? ""));
}

/** @returns {Element} */
export function alarmsView() {
  const raised = alarms();
  return h("section.alarms", { "aria-label": "Emergencies and alerts" },
    raised.slice(0, MAX_SHOWN).map(alarm => row(alarm, raised)),
    raised.length > MAX_SHOWN && h("div.alarm", {}, `And ${raised.length - MAX_SHOWN} more`));
}

/** @param {Alarm} alarm @param {Alarm[]} raised @returns {Element} */
function row({ kind, users, group, since, position, path }, raised) {
  const place = position ?? raised.find(other => other.users[0] === users[0] && other.position)?.position;
  const [label, done] = group ? [`Cancel ${words(kind).toLowerCase()}`, `${words(kind)} cancelled`] : ["End call", "Call ended"];
  return h("div.alarm", { "data-key": path, class: kind },
    h("div.what", { role: "alert" },
      h("strong.kind", {}, kind === "alert" ? "Emergency alert" : words(kind)),
      h("span.who", {}, users.slice(0, 5).map(user => nameOf("users", user)).join(", "), users.length > 5 && ` and ${users.length - 5} more`),
      h("span", {}, group ? `on ${groupName(group)}` : "in a private call"),
      h("span.place", {}, place ? coordinates(place) : "No location given")),
    since && h("span.since", { title: clock(since) }, elapsed(since)),
    guarded(`end ${path}`, label, () => report(api("DELETE", path), done)));
}
