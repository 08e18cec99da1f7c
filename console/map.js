// A plot of positions, with north up. It has no map behind it, so nothing is asked of anyone else.

import { h } from "./dom.js";
import { coordinates } from "./names.js";

const METRES_PER_DEGREE = 111195;
/** In pixels: the room around the outermost marks, and the longest scale bar. */
const [MARGIN, MAX_BAR] = [60, 170];
/** In metres to the pixel. */
const [MIN_SCALE, MAX_SCALE] = [0.25, 60000];
/** A label's height, and roughly the width of one of its characters. */
const [LINE, CHARACTER] = [16, 7.2];
const MAX_LABELS = 200;

/**
 * @typedef {object} Mark
 * @property {string} key
 * @property {string} name
 * @property {string} age
 * @property {Place} position
 * @property {string} classes
 */

/** Until the user moves it, it keeps every mark in view. */
const frame = { latitude: 0, longitude: 0, scale: 0, follows: true };

/** @param {Place} place @returns {void} */
export function centreOn({ latitude, longitude }) {
  Object.assign(frame, { latitude, longitude, follows: false });
}

/** @returns {void} */
export function showAll() {
  Object.assign(frame, { scale: 0, follows: true });
}

/** @param {Mark[]} marks the most important first @param {(key: string) => void} choose @returns {Element} */
export function mapView(marks, choose) {
  const { width, height } = document.getElementById("map")?.getBoundingClientRect() ?? { width: 0, height: 0 };
  const pixel = (/** @type {Place} */ place) => offset(place, frame).map((metres, axis) => [width, height][axis] / 2 + metres / frame.scale);
  const isInView = (/** @type {Mark} */ mark) => pixel(mark.position).every((at, axis) => at > 12 && at < [width, height][axis] - 12);
  if (frame.follows && width && marks.length && !(frame.scale && marks.every(isInView))) fit(marks.map(mark => mark.position), width, height);
  const shown = frame.scale ? marks.filter(isInView) : [];
  const places = shown.map(mark => pixel(mark.position));
  const sides = placeLabels(shown, places, width);
  const drawn = shown.map((mark, at) =>
    h("g.mark", { "data-key": mark.key, class: mark.classes, transform: `translate(${places[at].map(it => it.toFixed(1))})`, onclick: () => choose(mark.key) },
      h("title", {}, `${mark.name}: ${coordinates(mark.position)}`),
      h("circle.halo", { r: 15 }), h("circle.spot", { r: 6 }),
      sides[at] && h("text", sides[at], mark.name, mark.age && h("tspan", {}, ` · ${mark.age}`))));
  const onpointermove = (/** @type {PointerEvent} */ event) => event.buttons && pan(event.movementX, event.movementY);
  const onwheel = (/** @type {WheelEvent} */ event) => (event.preventDefault(), zoom(event.deltaY > 0 ? 1.25 : 0.8));
  return h("div.map", {},
    h("svg", { id: "map", role: "img", "aria-label": `A plot of ${shown.length} positions`, onpointermove, onwheel },
      frame.scale > 0 && grid(width, height), drawn.reverse(), frame.scale > 0 && scaleBar(height)),
    h("div.zoom", {},
      h("button", { "aria-label": "Zoom in", onclick: () => zoom(0.5) }, "+"),
      h("button", { "aria-label": "Zoom out", onclick: () => zoom(2) }, "−"),
      h("button", { onclick: showAll }, "Show all")),
    frame.scale > 0 && h("span.legend.place", {}, "↑ North · centre ", coordinates(frame)));
}

/** Metres east and south, by the shorter way round. @param {Place} place @param {Place} from @returns {number[]} */
function offset(place, from) {
  return [wrap(place.longitude - from.longitude) * metresPerDegreeEast(from), (from.latitude - place.latitude) * METRES_PER_DEGREE];
}

/** @param {Place} place @returns {number} */
function metresPerDegreeEast(place) {
  return METRES_PER_DEGREE * Math.max(0.01, Math.cos(place.latitude * Math.PI / 180));
}

/** @param {number} degrees @returns {number} from -180 to 180 */
function wrap(degrees) {
  return degrees - 360 * Math.round(degrees / 360);
}

/** @param {Place[]} places @param {number} width @param {number} height @returns {void} */
function fit(places, width, height) {
  const middle = (/** @type {number[]} */ values) => (Math.min(...values) + Math.max(...values)) / 2;
  const first = places[0].longitude;
  frame.latitude = middle(places.map(place => place.latitude));
  frame.longitude = wrap(first + middle(places.map(place => wrap(place.longitude - first))));
  const room = [width, height].map(size => Math.max(size / 2 - MARGIN, size / 3));
  frame.scale = Math.max(1, ...places.flatMap(place => offset(place, frame).map((metres, axis) => Math.abs(metres) / room[axis])));
}

/** @param {number} factor @returns {void} */
function zoom(factor) {
  if (frame.scale) Object.assign(frame, { scale: Math.min(Math.max(frame.scale * factor, MIN_SCALE), MAX_SCALE), follows: false });
}

/** @param {number} right @param {number} down in pixels @returns {void} */
function pan(right, down) {
  if (!frame.scale || !(right || down)) return;
  const latitude = Math.min(Math.max(frame.latitude + down * frame.scale / METRES_PER_DEGREE, -90), 90);
  centreOn({ latitude, longitude: wrap(frame.longitude - right * frame.scale / metresPerDegreeEast(frame)) });
}

/** The longest round distance that the scale bar has room for. @returns {number} */
function barMetres() {
  const most = MAX_BAR * frame.scale;
  const power = 10 ** Math.floor(Math.log10(most));
  return power * ([5, 2].find(digit => digit * power <= most) ?? 1);
}

/** @param {number} height @returns {Element} */
function scaleBar(height) {
  const metres = barMetres();
  return h("g.scale", { transform: `translate(20,${height - 20})` },
    h("path", { d: `M0,-7V0H${metres / frame.scale}V-7` }),
    h("text", { x: 7, y: -7 }, metres < 1000 ? `${metres} m` : `${metres / 1000} km`));
}

/** Its squares are as long as the scale bar, and stay with the ground. @param {number} width @param {number} height @returns {Element} */
function grid(width, height) {
  const step = barMetres() / frame.scale;
  const origin = offset({ latitude: Math.round(frame.latitude), longitude: Math.round(frame.longitude) }, frame);
  const lines = [width, height].flatMap((size, axis) => Array.from({ length: size / step + 2 }, (_, line) => {
    const at = Math.round((size / 2 + origin[axis] / frame.scale) % step + line * step) + 0.5;
    return axis ? `M0,${at}H${width}` : `M${at},0V${height}`;
  }));
  return h("path.grid", { d: lines.join("") });
}

/**
 * Each label takes the first side of its mark on which it covers nothing. Where there is none it is left out, unless it is urgent or chosen.
 * @param {Mark[]} marks @param {number[][]} places @param {number} width @returns {(Record<string, unknown> | undefined)[]}
 */
function placeLabels(marks, places, width) {
  const taken = places.map(([x, y]) => [x - 7, y - 7, x + 7, y + 7]);
  return marks.slice(0, MAX_LABELS).map((mark, at) => {
    const [[x, y], length] = [places[at], (mark.name.length + mark.age.length + 1.5) * CHARACTER];
    const isVital = /urgent|chosen/.test(mark.classes);
    const gap = isVital ? 19 : 11;
    const sides = [{ x: gap, y: 0, share: 0 }, { x: -gap, y: 0, share: 1 }, { x: 0, y: -gap - 6, share: 0.5 }, { x: 0, y: gap + 6, share: 0.5 }]
      .map(side => ({ ...side, box: [x + side.x - side.share * length, y + side.y - LINE / 2, x + side.x + (1 - side.share) * length, y + side.y + LINE / 2] }))
      .filter(({ box }) => box[0] > 0 && box[2] < width);
    const isFree = (/** @type {number[]} */ box) => taken.every(other => box[2] <= other[0] || other[2] <= box[0] || box[3] <= other[1] || other[3] <= box[1]);
    const side = sides.find(({ box }) => isFree(box)) ?? (isVital ? sides[0] : undefined);
    if (side) taken.push(side.box);
    return side && { x: side.x, y: side.y + 4.5, "text-anchor": ["start", "middle", "end"][2 * side.share] };
  });
}
