// The panel at the side. It is not modal, so that an emergency can always be reached.

import { focus, h } from "./dom.js";

/** @type {{ title: string, view: () => Child, opener: string } | null} */
let open = null;

/** @param {string} title @param {() => Child} view @returns {void} */
export function openDrawer(title, view) {
  open = { title, view, opener: open?.opener ?? document.activeElement?.id ?? "" };
  focus("drawer");
}

/** @returns {void} */
export function closeDrawer() {
  focus(open?.opener ?? "");
  open = null;
}

/** @returns {Child} */
export function drawerView() {
  return open && h("aside.drawer", { id: "drawer", role: "dialog", tabindex: -1, "aria-label": open.title },
    h("header", {}, h("h2", {}, open.title), h("button", { onclick: closeDrawer }, "Close")),
    open.view());
}
