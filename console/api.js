// Requests to the API. The token travels only in a header, and is forgotten with the tab.

import { redraw } from "./dom.js";

/** The least time between two readings of one thing, in milliseconds. */
const REST = 150;

export const session = { token: sessionStorage.getItem("token") ?? "", message: "" };
/** The outcome of the last order. */
export const toast = { text: "", isError: false };

export class Refusal extends Error {
  /** @param {number} status 0 if there was no answer @param {{ message: string, problems?: SheetProblem[] }} body */
  constructor(status, body) {
    super(body.message);
    this.status = status;
    this.problems = body.problems ?? [];
  }
}

/** @param {string} message @returns {void} */
export function signOut(message) {
  sessionStorage.removeItem("token");
  sessionStorage.setItem("message", message);
  location.reload();
}

/** @param {string} path beneath /v1 @param {RequestInit} options @returns {Promise<Response>} */
export async function request(path, options = {}) {
  const headers = { ...options.headers, Authorization: `Bearer ${session.token}` };
  const response = await fetch(`v1/${path}`, { ...options, headers }).catch(() => null);
  if (!response) throw new Refusal(0, { message: "the server does not answer" });
  if (response.ok) return response;
  throw new Refusal(response.status, await response.json().catch(() => ({ message: response.statusText })));
}

/** @template T @param {string} method @param {string} path @param {unknown} [body] @returns {Promise<T>} */
export async function api(method, path, body) {
  const response = await request(path, { method, body: body instanceof Blob ? body : JSON.stringify(body) });
  return response.status === 204 ? /** @type {T} */ (null) : response.json();
}

/** A path whose variable parts are encoded. @param {TemplateStringsArray} fixed @param {string[]} parts @returns {string} */
export function path(fixed, ...parts) {
  return String.raw(fixed, ...parts.map(encodeURIComponent));
}

/** @param {unknown} error @returns {string} */
export function explain(error) {
  const text = error instanceof Error ? error.message : String(error);
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** Tells the user how an order went. @param {Promise<unknown>} order @param {string} done @returns {Promise<boolean>} */
export async function report(order, done) {
  const [text, isError] = await order.then(() => [done, false], error => [explain(error), true]);
  Object.assign(toast, { text, isError });
  setTimeout(() => toast.text === text && ((toast.text = ""), redraw()), isError ? 10000 : 4000);
  redraw();
  return !isError;
}

/** Something that is read when it is drawn, and again once its path or its version has changed or it has failed. @template T */
export class Resource {
  /** @type {T | undefined} */
  #value;
  #wanted = "";
  #isBusy = false;
  error = "";

  /** Gives the last value that came. @param {string} path @param {number} version @returns {T | undefined} */
  get(path, version) {
    if (!this.#isBusy && this.#wanted !== `${path} ${version}`) {
      [this.#wanted, this.#isBusy] = [`${path} ${version}`, true];
      api("GET", path).then(value => ([this.#value, this.error] = [/** @type {T} */ (value), ""]), error => (this.error = explain(error))).then(() => {
        if (this.error) this.#wanted = "";
        redraw();
        setTimeout(() => ((this.#isBusy = false), redraw()), this.error ? 1000 : REST);
      });
    }
    return this.#value;
  }
}

/** @param {Blob} file @param {string} name @returns {void} */
export function save(file, name) {
  const href = URL.createObjectURL(file);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}
