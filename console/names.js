// IDs, times and places as people read them.

import { api, path } from "./api.js";
import { redraw } from "./dom.js";
import { live } from "./live.js";

const MAX_KNOWN = 20000;

/** The alias of each ID, and the version of the directory that it is from. @type {Map<string, [string, number]>} */
const known = new Map();

/** Takes note of an alias that has come with something else. @param {Named} named @returns {string} */
export function learn({ id, alias }) {
  if (known.size > MAX_KNOWN) known.clear();
  known.set(id, [alias ?? short(id), live.versions.directory]);
  return alias ?? short(id);
}

/** The alias, once it is known, if this administrator may read it. @param {"users" | "groups"} kind @param {string} id @returns {string} */
export function nameOf(kind, id) {
  const [alias, version] = known.get(id) ?? [null, -1];
  if (version !== live.versions.directory) {
    learn({ id, alias });
    api("GET", `${kind}/${path`${id}`}`).then(entry => (learn(/** @type {Entry} */ (entry)), redraw()), () => {});
  }
  return alias ?? short(id);
}

/** Only an ID of another system keeps its domain. @param {string} id @returns {string} */
export function short(id) {
  const bare = id.replace(/^sips?:/, "");
  return bare.endsWith(`@${live.domain}`) ? bare.slice(0, -live.domain.length - 1) : bare;
}

/** The reverse, for what a user types. @param {string} text @returns {string} */
export function expand(text) {
  return text.includes(":") ? text : `sip:${text}${text.includes("@") ? "" : `@${live.domain}`}`;
}

/** @param {string} key as "imminent_peril" @returns {string} */
export function words(key) {
  return key.charAt(0).toUpperCase() + key.slice(1).replace(/[_-]/g, " ");
}

/** @param {number} number @param {string} noun @returns {string} */
export function count(number, noun) {
  return `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;
}

/** With the date, unless it is today. @param {string | number} time @returns {string} */
export function clock(time) {
  const date = new Date(time);
  const day = date.toDateString() === new Date().toDateString() ? "" : `${date.toLocaleDateString()} `;
  return day + date.toLocaleTimeString([], { hourCycle: "h23" });
}

/** @param {string} since @returns {string} */
export function elapsed(since) {
  const seconds = Math.max(0, Math.floor((Date.now() + live.skew - Date.parse(since)) / 1000));
  const [minutes, rest] = [Math.floor(seconds / 60), String(seconds % 60).padStart(2, "0")];
  return minutes < 60 ? `${minutes}:${rest}` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

/** @param {Place} place @returns {string} */
export function coordinates({ latitude, longitude }) {
  return `${Math.abs(latitude).toFixed(5)}° ${latitude < 0 ? "S" : "N"}, ${Math.abs(longitude).toFixed(5)}° ${longitude < 0 ? "W" : "E"}`;
}
