// The frame of the console: signing in, the views, and the state of the link to the server.

import { session, signOut, toast } from "./api.js";
import { boardView } from "./board.js";
import { capturesView, explainCapture } from "./captures.js";
import { directoryView } from "./directory.js";
import { focus, h, input, mount, redraw } from "./dom.js";
import { closeDrawer, drawerView } from "./drawer.js";
import { alarms, alarmsView } from "./emergencies.js";
import { auditView, refusalsView } from "./history.js";
import { follow, live } from "./live.js";
import { clock, words } from "./names.js";
import { positionsView } from "./positions.js";
import { previewImport } from "./sheets.js";

/** @type {Record<string, () => Element>} */
const VIEWS = { board: boardView, positions: positionsView, directory: directoryView, refusals: refusalsView, audit: auditView, captures: capturesView };
const THEMES = ["auto", "dark", "light"];

const signIn = { token: "", message: sessionStorage.getItem("message") };
const { dataset } = document.documentElement;

/** @returns {Element} */
function signInView() {
  const onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    sessionStorage.setItem("token", (session.token = signIn.token.trim()));
    follow();
  };
  return h("form.sign-in", { onsubmit },
    h("h1.brand", {}, h("img", { src: "console/icon.svg", alt: "" }), "mcptt console"),
    h("label.field", {}, "Administrator's token",
      h("input", { id: "token", type: "password", autocomplete: "current-password", required: true, pattern: "[ -~]+", value: signIn.token, oninput: (/** @type {Event} */ event) => (signIn.token = input(event).value) })),
    signIn.message && h("p.error", { role: "alert" }, signIn.message),
    h("button.primary", {}, "Sign in"));
}

/** @returns {Child} */
function consoleView() {
  const current = Object.keys(VIEWS).find(name => location.hash === `#${name}`) ?? "board";
  const [raised, isLost] = [alarms().length, live.link === "lost"];
  const nextTheme = () => localStorage.setItem("theme", (dataset.theme = THEMES[(THEMES.indexOf(dataset.theme ?? "") + 1) % THEMES.length]));
  document.title = `${isLost ? "No connection · " : ""}${raised ? `(${raised}) EMERGENCY · ` : ""}mcptt console`;
  return [
    h("header.top", {},
      h("span.brand", {}, h("img", { src: "console/icon.svg", alt: "" }), "mcptt"),
      h("nav", {}, Object.keys(VIEWS).map(name => h("a", { href: `#${name}`, "aria-current": name === current && "page" }, words(name)))),
      h("span.scope", {}, live.organisation ?? live.domain),
      h("span.state", { class: { live: "up", lost: "down", connecting: "" }[live.link] }, words(live.link)),
      h("span.time", {}, clock(Date.now())),
      h("button", { onclick: nextTheme }, `Theme: ${dataset.theme}`),
      h("button", { onclick: () => signOut("") }, "Sign out")),
    isLost && h("div.lost", { role: "alert" }, h("strong", {}, "Connection lost. "), `${live.cause}. This page shows how things were at ${clock(live.lastHeard)}, and keeps trying.`),
    alarmsView(),
    h("div.content", { class: isLost && "stale" }, live.link !== "connecting" && VIEWS[current](), drawerView()),
    h("div.toast", { role: "status", class: toast.isError && "error" }, toast.text || null),
  ];
}

addEventListener("hashchange", () => (closeDrawer(), redraw()));
addEventListener("keydown", event => {
  const isTyping = /** @type {Element} */ (event.target).matches("input:not([type=checkbox]), textarea, select");
  if (event.key === "Escape") closeDrawer();
  else if (event.key === "/" && !isTyping) focus("search");
  // A key that is held down must not confirm what it has asked for.
  else if (event.key !== "Enter" || !event.repeat || isTyping) return;
  event.preventDefault();
  redraw();
});
addEventListener("dragover", event => event.preventDefault());
addEventListener("drop", event => {
  const file = event.dataTransfer?.files[0];
  if (!file) return;
  event.preventDefault();
  if (/\.(csv|tsv|xlsx)$/i.test(file.name)) return previewImport(file);
  location.hash = "captures";
  return explainCapture(file);
});

sessionStorage.removeItem("message");
dataset.theme = localStorage.getItem("theme") ?? "auto";
if (session.token) follow();
else focus("token");
setInterval(redraw, 1000);
mount(() => (session.token ? consoleView() : signInView()));
