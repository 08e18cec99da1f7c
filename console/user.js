// One user: their clients, their groups, and where their calls go.

import { Resource, api, explain, path, report } from "./api.js";
import { guarded, h, input, redraw } from "./dom.js";
import { openDrawer } from "./drawer.js";
import { all, live } from "./live.js";
import { expand, nameOf, short, words } from "./names.js";
import { groupName } from "./regroup.js";

/** @type {Record<string, string>} */
const CONDITIONS = { immediate: "Always", "no-answer": "On no answer", "user-not-available": "When logged off", "manual-input": "When the user chooses" };
/** @type {Record<string, string>} */
const ENDS = {
  rings: "The call rings there.",
  logged_off: "That user is logged off, so the call fails.",
  loop: "This is a loop: the call would be refused.",
  too_long: "The chain is longer than the limit: the call would be refused.",
  elsewhere: "From there on, it is a matter for another organisation or system.",
  migrated: "That user has migrated, and the call follows them to the partner.",
  no_holder: "Nobody who could take the call holds that alias.",
};

class UserPanel {
  /** @type {Resource<UserStatus>} */
  status = new Resource();
  /** @type {Resource<Outlook>} */
  inForce = new Resource();
  /** What is typed and not saved, with what would come of it. @type {{ target: string, isAlias: boolean, conditions: Record<string, boolean>, outlook?: Outlook, error?: string } | null} */
  draft = null;
  newGroup = "";

  /** @param {string} id */
  constructor(id) {
    this.id = id;
    this.path = path`users/${id}`;
  }

  /** @returns {Child} */
  view() {
    const version = live.versions.directory + live.versions.user;
    const [status, inForce] = [this.status.get(`${this.path}/status`, version), this.inForce.get(`${this.path}/forwarding`, version)];
    if (this.status.error) return h("p.error", {}, this.status.error);
    return [
      h("p.dim", {}, this.id, status?.functional_aliases.map(alias => h("span.tag", {}, short(alias)))),
      h("h3", {}, "Clients"),
      status?.clients.length === 0 && h("p.dim", {}, status.migrated_to ? `Migrated, as ${status.migrated_to}` : "Logged off"),
      status?.clients.map(client => this.client(client.client, client.groups)),
      h("h3", {}, "Forwarding"),
      inForce && this.forwarding(inForce),
    ];
  }

  /** @param {string} client @param {string[]} groups @returns {Element} */
  client(client, groups) {
    const set = (/** @type {string[]} */ groups) => report(api("PUT", `${this.path}/affiliations`, { client, groups }), "Affiliations set");
    const onsubmit = async (/** @type {Event} */ event) => {
      event.preventDefault();
      if (await set([...groups, expand(this.newGroup.trim())])) this.newGroup = "";
    };
    const chip = (/** @type {string} */ id) => (all("regroup").some(regroup => regroup.id === id)
      ? h("span.tag.joined", {}, short(id))
      : h("button.chip", { type: "button", "aria-label": `Leave ${groupName(id)}`, onclick: () => set(groups.filter(other => other !== id)) }, groupName(id), " ×"));
    return h("form.box", { "data-key": client, onsubmit },
      h("div.row", {}, h("code", {}, client), guarded(`off ${client}`, "Log off", () => report(api("DELETE", this.path + path`/clients/${client}`), "Logged off"))),
      h("div.chips", {}, groups.length ? groups.map(chip) : h("span.dim", {}, "On no group")),
      h("div.row", {},
        h("input", { placeholder: "Group ID", "aria-label": "Group to affiliate to", required: true, value: this.newGroup, oninput: (/** @type {Event} */ event) => (this.newGroup = input(event).value) }),
        h("button", {}, "Affiliate")));
  }

  /** @param {Outlook} inForce @returns {Element} */
  forwarding(inForce) {
    const saved = { target: short(inForce.target ?? inForce.target_alias ?? ""), isAlias: Boolean(inForce.target_alias), conditions: {} };
    const { target, isAlias, conditions } = this.draft ?? saved;
    const edit = (/** @type {object} */ change) => {
      this.draft = { target, isAlias, conditions, outlook: this.draft?.outlook, ...change };
      this.send(saved, true);
    };
    const box = (/** @type {string} */ label, /** @type {boolean} */ checked, /** @type {object} */ change) =>
      h("label.check", {}, h("input", { type: "checkbox", checked, onchange: () => edit(change) }), label);
    const permitted = Object.entries({ ...inForce.conditions, ...conditions });
    if (!permitted.length) return h("p.dim", {}, "This user's profile permits none.");
    return h("form.box", { onsubmit: (/** @type {Event} */ event) => (event.preventDefault(), this.send(saved, false)) },
      h("label.field", {}, "Forward to", h("input", { id: "target", value: target, placeholder: "User ID", oninput: (/** @type {Event} */ event) => edit({ target: input(event).value }) })),
      this.draft?.error && h("p.error", { role: "status" }, this.draft.error),
      box("That is a functional alias", isAlias, { isAlias: !isAlias }),
      permitted.map(([name, isOn]) => box(CONDITIONS[name] ?? words(name), isOn, { conditions: { ...conditions, [name]: !isOn } })),
      !this.draft?.error && this.chain(this.draft?.outlook ?? inForce),
      h("button.primary", { disabled: !this.draft || Boolean(this.draft.error) }, "Save forwarding"));
  }

  /** A target that is left alone is not sent, so it goes on following the profile. @param {{ target: string, isAlias: boolean }} saved @param {boolean} isTrial @returns {Promise<void>} */
  async send(saved, isTrial) {
    const { draft } = this;
    if (!draft) return;
    if (saved.target && !draft.target.trim()) return void (draft.error = "A target cannot be removed. To stop forwarding, keep it and untick the boxes.");
    const isNew = draft.target.trim() && (draft.target !== saved.target || draft.isAlias !== saved.isAlias);
    const change = { conditions: draft.conditions, [draft.isAlias ? "target_alias" : "target"]: isNew ? expand(draft.target.trim()) : undefined };
    const order = api("PUT", `${this.path}/forwarding?dry_run=${isTrial}`, change);
    if (isTrial) Object.assign(draft, await order.then(outlook => ({ outlook }), error => ({ error: explain(error) })));
    else if (await report(order, "Forwarding saved")) this.draft = null;
    redraw();
  }

  /** @param {Outlook} outlook @returns {Element} */
  chain({ chain, end }) {
    return h("div.chain", { class: ["rings", "elsewhere"].includes(end) ? "fine" : chain.length > 0 && "broken", role: "status" },
      h("p.dim", {}, this.draft ? "With this change, a call that nobody answers goes:" : "A call that nobody answers now goes:"),
      h("ol", {}, h("li", {}, h("strong", {}, nameOf("users", this.id))),
        chain.map(step => h("li", {}, h("strong", {}, nameOf("users", step.to)), h("span.dim", {}, CONDITIONS[step.condition].toLowerCase())))),
      h("p.verdict", {}, ENDS[end]));
  }
}

/** @param {string} id @returns {void} */
export function openUser(id) {
  const panel = new UserPanel(id);
  openDrawer(nameOf("users", id), () => panel.view());
}
