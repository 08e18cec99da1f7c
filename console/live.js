// The live state, as /v1/events tells it.

import { Refusal, explain, request, signOut } from "./api.js";
import { redraw } from "./dom.js";

/** The server sends its load each second, so a longer silence means that it is lost. */
const PATIENCE = 2500;
const MAX_SAMPLES = 300;
/** A browser opens six connections to a server. Each tab holds one, and orders need the others. */
const MAX_TABS = 4;

export const live = {
  /** @type {"connecting" | "live" | "lost"} */
  link: "connecting",
  cause: "",
  lastHeard: Date.now(),
  /** How far the server's clock is ahead of ours. */
  skew: 0,
  /** @type {string | null} */
  organisation: null,
  domain: "",
  /** Each counts changes, so that what depends on them is read again. */
  versions: { directory: 0, user: 0 },
  /** @type {Things["load"][]} */
  samples: [],
};

/** @type {Map<string, Map<string, unknown>>} */
let shown = new Map();
/** After a `reload`, the old state stays on show until the new one is whole. */
let incoming = shown;
let lastId = "";

/** @template {keyof Things} K @param {K} kind @returns {Things[K][]} */
export function all(kind) {
  return /** @type {Things[K][]} */ ([...(shown.get(kind)?.values() ?? [])]);
}

/** Takes one of the places for tabs, and holds it until this tab is closed. @returns {Promise<boolean>} */
async function takePlace() {
  for (let place = 0; navigator.locks && place < MAX_TABS; place++) {
    const isTaken = new Promise(tell => navigator.locks.request(`tab ${place}`, { ifAvailable: true }, lock => (tell(lock), lock && new Promise(() => {}))));
    if (await isTaken) return true;
  }
  return !navigator.locks;
}

/** @returns {Promise<never>} */
export async function follow() {
  while (!await takePlace()) {
    Object.assign(live, { link: "lost", cause: `The console is open in ${MAX_TABS} other tabs, which is all that a browser can serve` });
    await new Promise(resolve => setTimeout(resolve, 1000));
  }
  for (;;) {
    try {
      await read();
    } catch (error) {
      if (error instanceof Refusal && [401, 403].includes(error.status)) signOut(explain(error));
      Object.assign(live, { link: "lost", cause: error instanceof Refusal ? explain(error) : "The server does not answer" });
      redraw();
      await new Promise(resolve => setTimeout(resolve, 500));
    }
  }
}

/** Until the server ends the stream, as it does every minute. @returns {Promise<void>} */
async function read() {
  const abort = new AbortController();
  let watchdog = setTimeout(() => abort.abort(), PATIENCE);
  const response = await request("events", { signal: abort.signal, headers: { "Last-Event-ID": lastId } });
  const reader = /** @type {ReadableStream} */ (response.body).pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    clearTimeout(watchdog);
    watchdog = setTimeout(() => abort.abort(), PATIENCE);
    const events = (rest + chunk.value).split("\n\n");
    rest = events.pop() ?? "";
    for (const event of events) {
      const fields = Object.fromEntries(event.split("\n").map(line => [line.slice(0, line.indexOf(":")), line.slice(line.indexOf(":") + 2)]));
      if (fields.event) apply(fields.event, fields.data);
      lastId = fields.id ?? lastId;
    }
    live.lastHeard = Date.now();
    redraw();
  }
  clearTimeout(watchdog);
}

/** @param {string} kind @param {string} text @returns {void} */
function apply(kind, text) {
  const data = JSON.parse(text);
  if (kind === "reload") {
    [incoming, lastId] = [new Map(), ""];
    Object.assign(live, { organisation: data.organisation, domain: data.service.split("@").pop(), samples: [] });
  } else if (kind === "ready") {
    if (live.link !== "live" || shown !== incoming) live.versions.directory++;
    [shown, live.link] = [incoming, "live"];
  } else if (kind === "directory" || kind === "user") {
    live.versions[kind]++;
  } else if (kind === "load") {
    live.samples = [...live.samples.slice(-MAX_SAMPLES), data.item];
    live.skew = Date.parse(data.item.time) - Date.now();
  } else {
    const things = incoming.get(kind) ?? new Map();
    incoming.set(kind, things);
    if (data.item) things.set(data.id, data.item);
    else things.delete(data.id);
  }
}
