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
 * @property {Place | null | undefined} position
 * @property {string} path What ends it.
 */

/** Newest first. Each initiator of an emergency is one, for each has a position. @returns {Alarm[]} */
export function alarms() {
  const calls = all("call").filter(call => !call.group && call.priority === "emergency");
  return [
    ...all("emergency").flatMap(it => it.initiators.toReversed().map(user =>
      ({ ...it, kind: it.priority, users: [user], position: it.positions[user], path: path`emergencies/${it.group}` }))),
    ...all("alert").map(it => ({ ...it, kind: "alert", users: [it.user], path: path`alerts/${it.group}/${it.user}` })),
    ...calls.map(it => {
      // Whoever has reported a position comes first.
      const users = [...new Set([...Object.keys(it.positions), it.caller, it.callee])].filter(user => user !== null);
      return { kind: "emergency", users, group: null, since: it.start, position: it.positions[users[0]], path: path`calls/${it.id}` };
    }),
  ].sort((one, other) => (other.since ?? "").localeCompare(one.since ?? ""));
}

/** @returns {Element} */
export function alarmsView() {
  const raised = alarms();
  return h("section.alarms", { "aria-label": "Emergencies and alerts" },
    raised.slice(0, MAX_SHOWN).map(alarm => row(alarm, raised)),
    raised.length > 2 && h("div.total", {}, `${raised.length} emergencies and alerts, the newest first`, raised.length > MAX_SHOWN && `; ${MAX_SHOWN} are listed`));
}

/** @param {Alarm} alarm @param {Alarm[]} raised @returns {Element} */
function row({ kind, users, group, since, position, path }, raised) {
  const place = position ?? raised.find(other => other.users[0] === users[0] && other.position)?.position;
  const [label, done] = group ? [`Cancel ${words(kind).toLowerCase()}`, `${words(kind)} cancelled`] : ["End call", "Call ended"];
  return h("div.alarm", { "data-key": `${path} ${users[0]}`, class: kind },
    h("div.what", { role: "alert" },
      h("strong.kind", {}, kind === "alert" ? "Emergency alert" : words(kind)),
      h("span.who", {}, nameOf("users", users[0])),
      h("span", {}, group ? `on ${groupName(group)}` : `in a private call${users[1] ? ` with ${nameOf("users", users[1])}` : ""}`),
      h("span.place", {}, place ? coordinates(place) : "No location given")),
    since && h("span.since", { title: clock(since) }, elapsed(since)),
    guarded(`end ${path} ${users[0]}`, label, () => report(api("DELETE", path), done)));
}
