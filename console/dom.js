// Draws the page. A view builds new elements, and what differs is copied onto those that are shown, so focus stays.
// Strings only ever become text nodes.

const SVG_TAGS = new Set(["svg", "polyline", "polygon", "g", "circle", "path", "text", "tspan", "title"]);
const PROPERTIES = ["value", "checked", "onclick", "oninput", "onchange", "onsubmit", "ondragover", "ondrop", "onpointermove", "onwheel"];

/** @type {() => Child} */
let view = () => null;
let isDue = false;
/** The ID of the element to focus once it is drawn. */
let wantsFocus = "";
/** The ID of the button that awaits its second press. */
let armed = "";

/**
 * @param {string} tag with its classes, as "button.primary"
 * @param {Record<string, unknown>} attributes A handler is followed by a redraw, and `data-key` tells siblings apart.
 * @param {Child[]} children
 * @returns {Element}
 */
export function h(tag, attributes = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const node = SVG_TAGS.has(name) ? document.createElementNS("http://www.w3.org/2000/svg", name) : document.createElement(name);
  node.append(...nodes(children));
  /** @type {Record<string, unknown>} */
  const all = { ...attributes, class: [...classes, attributes.class || ""].join(" ").trim() || null };
  for (const [key, value] of Object.entries(all)) {
    if (typeof value === "function") Reflect.set(node, key, (/** @type {Event} */ event) => (queueMicrotask(draw), void value(event)));
    else if (PROPERTIES.includes(key)) Reflect.set(node, key, value);
    else if (value !== null && value !== undefined && value !== false) node.setAttribute(key, value === true ? "" : String(value));
  }
  return node;
}

/** @param {Child} child @returns {Node[]} */
function nodes(child) {
  if (Array.isArray(child)) return child.flatMap(nodes);
  if (child === null || child === undefined || child === false) return [];
  return [child instanceof Node ? child : document.createTextNode(String(child))];
}

/** @param {() => Child} root @returns {void} */
export function mount(root) {
  view = root;
  redraw();
}

/** @returns {void} */
export function redraw() {
  if (!isDue) setTimeout(() => ((isDue = false), draw()));
  isDue = true;
}

/** A handler holds what was drawn, so this follows each one before the next can run. @returns {void} */
function draw() {
  reconcile(/** @type {Element} */ (document.getElementById("app")), nodes(view()));
  const wanted = document.getElementById(wantsFocus || "-");
  if (wanted) wantsFocus = "";
  wanted?.focus();
}

/** @param {string} id @returns {void} */
export function focus(id) {
  wantsFocus = id;
}

/** @param {Node} node @returns {string} */
function keyOf(node) {
  return node instanceof Element ? `${node.nodeName} ${node.getAttribute("data-key") ?? node.id} ${node.classList[0]}` : "text";
}

/** @param {Element} parent @param {Node[]} wanted @returns {void} */
function reconcile(parent, wanted) {
  /** @type {Map<string, Node[]>} */
  const shown = new Map();
  for (const node of parent.childNodes) shown.get(keyOf(node))?.push(node) ?? shown.set(keyOf(node), [node]);
  const kept = wanted.map(node => update(shown.get(keyOf(node))?.shift(), node));
  for (const node of [...shown.values()].flat()) parent.removeChild(node);
  let next = parent.firstChild;
  for (const node of kept) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/** @param {Node | undefined} old @param {Node} fresh @returns {Node} */
function update(old, fresh) {
  if (!old) return fresh;
  if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
  if (!(old instanceof Element && fresh instanceof Element)) return old;
  for (const name of old.getAttributeNames()) {
    // Whether a <details> is open is the user's to say.
    if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  const values = PROPERTIES.map(name => Reflect.get(fresh, name));
  reconcile(old, [...fresh.childNodes]);
  for (const [at, name] of PROPERTIES.entries()) if (Reflect.get(old, name) !== values[at]) Reflect.set(old, name, values[at]);
  return old;
}

/** @param {Event} event @returns {HTMLInputElement} */
export function input(event) {
  return /** @type {HTMLInputElement} */ (event.target);
}

/**
 * A button for what cannot be undone. It acts on a second press within a few seconds, but not on a double click.
 * @param {string} id @param {string} label @param {() => unknown} act @returns {Element}
 */
export function guarded(id, label, act) {
  const onclick = (/** @type {MouseEvent} */ event) => {
    if (event.detail > 1) return;
    if (armed === id) act();
    armed = armed === id ? "" : id;
    setTimeout(() => armed === id && ((armed = ""), redraw()), 6000);
  };
  return h("button.danger", { id, type: "button", class: armed === id && "armed", onclick }, armed === id ? "Confirm" : label);
}

/** @param {string} label @param {string} value @param {(text: string) => void} set @returns {Element} */
export function searchBox(label, value, set) {
  const oninput = (/** @type {Event} */ event) => set(input(event).value);
  return h("input.search", { id: "search", type: "search", placeholder: label, "aria-label": label, value, oninput });
}

/** @param {Record<string, string>} labels @param {string} chosen @param {(key: string) => void} set @returns {Element} */
export function switcher(labels, chosen, set) {
  return h("div.switcher", { role: "group" }, Object.entries(labels).map(([key, label]) =>
    h("button", { type: "button", "aria-pressed": String(key === chosen), onclick: () => set(key) }, label)));
}

/** @param {string[]} headings @param {Child[][]} rows @returns {Element} */
export function table(headings, rows) {
  return h("div.table", {}, h("table", {},
    h("thead", {}, h("tr", {}, headings.map(heading => h("th", {}, heading)))),
    h("tbody", {}, rows.map(cells => h("tr", {}, cells.map(cell => h("td", {}, cell)))))));
}

/** @param {string} label @param {string} accept @param {(file: File) => void} take @returns {Element} */
export function fileButton(label, accept, take) {
  const onchange = (/** @type {Event} */ event) => [...(input(event).files ?? [])].map(take);
  return h("label.button", {}, label, h("input.unseen", { type: "file", accept, onchange }));
}
