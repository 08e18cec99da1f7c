// What has been refused lately, and the audit trail.

import { Resource, path, report, request, save } from "./api.js";
import { pager } from "./directory.js";
import { h, input, table } from "./dom.js";
import { all } from "./live.js";
import { clock, count, short, words } from "./names.js";

/** What each kind of record says. The fields are those of its kind. @type {Record<string, (record: Record<string, string>, lists: Record<string, string[]>) => string>} */
const SENTENCES = {
  call: (it, { participants, recordings }) => `${words(it.type)} call from ${name(it.caller)} to ${name(it.group ?? it.callee)}, ${count(participants.length, "participant")}${recordings ? `, ${count(recordings.length, "recording")}` : ""}`,
  alert: it => `${name(it.user)} raised an alert${it.group ? ` on ${name(it.group)}` : ""}`,
  alert_cancelled: it => `${name(it.by)} cancelled the alert of ${name(it.user)}`,
  group_priority: it => `${it.by ? name(it.by) : "The time limit"} set ${name(it.group)} to ${it.priority}`,
  regroup: (it, { groups, users }) => `${name(it.by)} formed ${name(it.regroup)} from ${users.length ? count(users.length, "user") : groups.map(name).join(" + ")}`,
  regroup_cancelled: it => `${name(it.by)} cancelled ${name(it.regroup)}`,
  forwarding: it => `${name(it.by)} forwarded a call from ${name(it.caller)} to ${name(it.target)} (${it.condition})`,
  forwarding_settings: it => `${name(it.by)} set the forwarding of ${name(it.user)}`,
  migration: it => `${name(it.primary_id)} ${it.in_force ? "migrated, as" : "is no longer"} ${it.partner_id}`,
  recording_read: it => `${it.by} fetched a recording, ${it.file}`,
  ambient_listening: it => `${name(it.caller)} asked to ${it.type === "local-init" ? "be heard by" : "listen to"} ${name(it.callee)}${refusal(it)}`,
  remote_call: it => `${name(it.by)} asked ${name(it.user)} to call ${name(it.group ?? it.callee)}${refusal(it)}`,
  group_selection: it => `${name(it.by)} asked ${name(it.user)} to select ${name(it.group)}${refusal(it)}`,
  location_request: (it, { users }) => `${name(it.by)} asked for the position of ${some(users)}`,
  location_configuration: (it, { users }) => `${name(it.by)} set the location reports of ${some(users)}`,
  location_reading: (it, { users }) => `${name(it.by)} read the position of ${some(users)}`,
  change: it => `${name(it.by)}: ${it.action} ${it.target.split(" ").map(short).join(" ")}`,
};

const query = { kind: "", /** @type {string[]} */ cursors: [] };
/** @type {Resource<Page<AuditRecord>>} */
const trail = new Resource();

/** @param {string | null} id @returns {string} */
function name(id) {
  return id ? short(id) : "nobody";
}

/** @param {Record<string, string>} record @returns {string} */
function refusal({ refused }) {
  return refused ? `, and was refused: ${refused}` : "";
}

/** @param {string[]} users @returns {string} */
function some(users) {
  return users.length > 3 ? count(users.length, "user") : users.map(name).join(", ") || "nobody";
}

/** @returns {Element} */
export function refusalsView() {
  const rows = all("refusal").sort((one, other) => other.number - one.number).map(({ time, user, status, warning, reason, call_id }) =>
    [h("span.time", {}, clock(time)), short(user), [h("p", {}, reason), h("p.dim", {}, status, warning && `, warning ${warning}`)], h("code", {}, call_id)]);
  return h("main.page", {},
    h("div.toolbar", {}, h("h1", {}, "Refused requests"), h("span.hint", {}, "The latest first")),
    table(["Time", "From", "Reason", "Call-ID"], rows),
    !rows.length && h("p.empty", {}, "Nothing has been refused."));
}

/** The speech that the record of a call names. @param {AuditRecord} record @returns {Child} */
function recordingList(record) {
  const download = async (/** @type {string} */ file) => save(await (await request(path`audit/${String(record.id)}/recordings/${file}`)).blob(), file);
  const row = (/** @type {RecordedSpeech} */ { user, start, end, file, packets, lost, unsent }) => [
    h("span.time", {}, clock(start)), user ? short(user) : "Withheld", `${((Date.parse(end) - Date.parse(start)) / 1000).toFixed(1)} s`,
    [!!lost && h("p.error", {}, `${lost} of ${count(packets, "packet")} lost`), !!unsent && h("p.error", {}, `${unsent} not sent to the recorder`)],
    file && h("button", { onclick: () => report(download(file), `Saved ${file}`) }, "Download")];
  const recordings = /** @type {RecordedSpeech[] | undefined} */ (record.recordings);
  return recordings && h("div.recordings", {}, table(["Time", "Talker", "Length", "Missing", ""], recordings.map(row)));
}

/** The first page is read again each second. @returns {Element} */
export function auditView() {
  const { kind, cursors } = query;
  const filters = (kind && path`&kind=${kind}`) + (cursors.length ? path`&after=${cursors.at(-1) ?? ""}` : "");
  const page = trail.get(`audit?newest_first=true&limit=50${filters}`, cursors.length ? 0 : Math.floor(Date.now() / 1000));
  const row = (/** @type {AuditRecord} */ record) => {
    const sentence = SENTENCES[record.kind]?.(/** @type {never} */ (record), /** @type {never} */ (record)) ?? words(record.kind);
    return [h("span.time", {}, clock(record.time)), words(record.kind),
      h("details", { "data-key": record.id }, h("summary", {}, sentence), recordingList(record), h("pre", {}, JSON.stringify(record, null, 2)))];
  };
  return h("main.page", {},
    h("div.toolbar", {}, h("h1", {}, "Audit trail"),
      h("select", { "aria-label": "Kind", value: kind, onchange: (/** @type {Event} */ event) => Object.assign(query, { kind: input(event).value, cursors: [] }) },
        ["", ...Object.keys(SENTENCES)].map(value => h("option", { value }, value ? words(value) : "Every kind")))),
    trail.error && h("p.error", {}, trail.error),
    table(["Time", "Kind", "What happened"], page?.items.map(row) ?? []),
    page?.items.length === 0 && h("p.empty", {}, page.next ? "Nothing in this stretch of the trail." : "Nothing is recorded."),
    pager(cursors, page?.next));
}
