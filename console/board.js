// The board: who is on which group, who talks, and how the system is.

import { Resource, api, path, report } from "./api.js";
import { guarded, h, searchBox, switcher } from "./dom.js";
import { alarms } from "./emergencies.js";
import { all, live } from "./live.js";
import { count, elapsed, learn, nameOf, short, words } from "./names.js";
import { loadView } from "./plot.js";
import { groupName, pickBox, picked, regroupRow, trayView } from "./regroup.js";
import { openUser } from "./user.js";

const PAGE = 48;
const MAX_ROWS = 30;

const query = { search: "", limit: PAGE };
/** @type {Resource<Page<GroupStatus>>} */
const groups = new Resource();
/** @type {Resource<Page<Entry>>} */
const users = new Resource();

/** @returns {Element} */
export function boardView() {
  const [parameters, { directory, user }] = [path`?search=${query.search}&limit=${String(query.limit)}`, live.versions];
  const groupPage = picked.kind === "groups" ? groups.get(`group-status${parameters}`, directory + user) : undefined;
  const userPage = picked.kind === "users" ? users.get(`users${parameters}`, directory) : undefined;
  const [calls, regroups, raised, page] = [all("call"), all("regroup"), alarms(), groupPage ?? userPage];
  const cards = groupPage?.items.map(group => groupCard(group, calls, regroups, raised)) ?? userPage?.items.map(userCard);
  const { error } = picked.kind === "groups" ? groups : users;
  const pick = (/** @type {string} */ kind) => (picked.ids.clear(), Object.assign(picked, { kind }));
  const rank = (/** @type {Things["call"]} */ call) => `${call.priority === "normal" ? 1 : 0}${call.start}`;
  return h("main.board", {},
    h("section.roster", { "aria-label": words(picked.kind) },
      h("div.toolbar", {},
        switcher({ groups: "Groups", users: "Users" }, picked.kind, pick),
        searchBox(`Search ${picked.kind}`, query.search, search => Object.assign(query, { search, limit: PAGE })),
        h("span.hint", {}, `Tick ${picked.kind} to regroup them`)),
      h("div.scroll", {}, error && h("p.error", { role: "alert" }, `This may be out of date. ${error}.`),
        h("div.cards", { class: picked.kind }, cards),
        cards?.length === 0 && h("p.empty", {}, `No ${picked.kind} match.`),
        page?.next && query.limit + PAGE <= 1000 && h("button.more", { onclick: () => (query.limit += PAGE) }, "Show more")),
      trayView() ?? loadView()),
    h("div.side", {},
      panel("Regroups", regroups, regroupRow, "None in force"),
      panel("Calls", calls.sort((one, other) => (rank(one) < rank(other) ? -1 : 1)), callRow, "Nobody is in a call"),
      all("partner").length > 0 && panel("Partners", all("partner"), partnerRow, "")));
}

/** @template T @param {string} title @param {T[]} items @param {(item: T) => Element} row @param {string} none @returns {Element} */
function panel(title, items, row, none) {
  return h("section.panel", { "data-key": title },
    h("h2", {}, title, items.length > 0 && h("span.count", {}, items.length.toLocaleString())),
    items.length ? h("ul", {}, items.slice(0, MAX_ROWS).map(row)) : h("p.empty", {}, none),
    items.length > MAX_ROWS && h("p.empty", {}, `And ${items.length - MAX_ROWS} more`));
}

/**
 * @param {GroupStatus} group @param {Things["call"][]} calls @param {Things["regroup"][]} regroups
 * @param {import("./emergencies.js").Alarm[]} raised @returns {Element}
 */
function groupCard(group, calls, regroups, raised) {
  const regroup = regroups.find(regroup => regroup.groups.includes(group.id));
  const isOwn = (/** @type {{ group: string | null }} */ it) => it.group === group.id || it.group === regroup?.id;
  const [call, own] = [calls.find(call => isOwn(call) && call.talker) ?? calls.find(isOwn), raised.filter(isOwn)];
  const chip = (/** @type {Named} */ user) => {
    const state = own.some(alarm => alarm.users.includes(user.id)) ? "urgent" : call?.talkers.includes(user.id) && "talking";
    return h("button.chip", { id: `${group.id} ${user.id}`, class: state, onclick: () => openUser(user.id) }, learn(user));
  };
  const more = group.affiliated - group.users.length;
  return h("article.card", { "data-key": group.id, class: own.length ? "urgent" : call && "active" },
    h("header", {}, pickBox(group.id, learn(group), Boolean(regroup)), h("span.dim", { title: "Affiliated, of all members" }, `${group.affiliated} / ${group.members}`)),
    h("p.dim", {}, group.organisation ?? short(group.id)),
    h("div.chips", {}, group.users.map(chip), more > 0 && h("span.dim", {}, `+${more}`), !group.affiliated && h("span.dim", {}, "Nobody is affiliated")),
    h("footer", {}, call ? floor(call) : h("span.dim", {}, "No call"),
      own.length > 0 && h("span.tag.urgent", {}, words(own[0].kind)), regroup && h("span.tag.joined", {}, `in ${short(regroup.id)}`)));
}

/** @param {Entry} user @returns {Element} */
function userCard(user) {
  return h("article.card", { "data-key": user.id },
    h("header", {}, pickBox(user.id, learn(user)), h("button.chip", { id: `open ${user.id}`, onclick: () => openUser(user.id) }, "Details")),
    h("p.dim", {}, user.organisation ?? short(user.id)));
}

/** @param {Things["call"]} call @returns {Element} */
function floor({ talker, talkers, participants }) {
  if (!talker) return h("span.quiet", {}, participants.length > 1 ? `${participants.length} in the call` : "Ringing");
  const names = talkers.map(user => nameOf("users", user)).join(", ");
  return h("span.talker", {}, h("span.bars", {}, h("i"), h("i"), h("i")), `${names} ${talkers.length > 1 ? "talk" : "talks"}`);
}

/** @param {Things["call"]} call @returns {Element} */
function callRow(call) {
  const parties = [call.caller, call.callee].map(user => (user ? nameOf("users", user) : "…"));
  return h("li.call", { "data-key": call.id },
    h("div", {},
      h("strong", {}, call.group ? groupName(call.group) : parties.join(" → ")),
      call.priority !== "normal" && h("span.tag.urgent", {}, words(call.priority)),
      h("p", {}, floor(call))),
    h("span.dim.time", {}, elapsed(call.start)),
    guarded(`hang up ${call.id}`, "End", () => report(api("DELETE", path`calls/${call.id}`), `Call of ${count(call.participants.length, "user")} ended`)));
}

/** @param {Things["partner"]} partner @returns {Element} */
function partnerRow({ domain, health }) {
  return h("li", { "data-key": domain }, h("div", {}, domain), h("span.state", { class: health }, { up: "Answers", down: "No answer" }[health] ?? "Asking"));
}
