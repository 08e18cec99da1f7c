// The load of the whole server, since the page was opened and for five minutes at most.

import { h } from "./dom.js";
import { live } from "./live.js";

const HEIGHT = 40;
/** The plot is never narrower than this many seconds. */
const MIN_WIDTH = 20;

/** @returns {Element} */
export function loadView() {
  const { samples } = live;
  const rates = samples.slice(1).map((now, at) => (now.requests - samples[at].requests) * 1000 / (Date.parse(now.time) - Date.parse(samples[at].time)));
  return h("section.plots", { "aria-label": "Load" },
    plot("Requests a second", rates.map(Math.round)),
    plot("Calls", samples.map(sample => sample.calls)),
    plot("Clients logged on", samples.map(sample => sample.clients)));
}

/** @param {string} label @param {number[]} values one for each second @returns {Element} */
function plot(label, values) {
  const [width, peak] = [Math.max(values.length - 1, MIN_WIDTH), Math.max(0, ...values)];
  const left = width - values.length + 1;
  const points = values.map((value, at) => `${left + at},${HEIGHT - (HEIGHT - 4) * value / (peak || 1)}`).join(" ");
  return h("figure", {},
    h("figcaption", {}, h("strong", {}, values.at(-1)?.toLocaleString() ?? "–"), h("span", {}, label), h("span.dim.peak", {}, `peak ${peak.toLocaleString()}`)),
    h("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": `${label}: at most ${peak} in ${width} s` },
      h("polygon", { points: `${left},${HEIGHT} ${points} ${width},${HEIGHT}` }), h("polyline", { points })));
}
