// Users and group membership to and from a spreadsheet. An import is shown before it is made.

import { Refusal, api, explain, report, request, save } from "./api.js";
import { fileButton, h, redraw, table } from "./dom.js";
import { closeDrawer, openDrawer } from "./drawer.js";
import { short, words } from "./names.js";

const MAX_ROWS = 200;

/** @returns {Child} */
export function sheetButtons() {
  const download = async (/** @type {string} */ sheet) => save(await (await request(`export?sheet=${sheet}`)).blob(), `${sheet}.csv`);
  return [
    fileButton("Import…", ".csv,.tsv,.txt,.xlsx", previewImport),
    ["users", "members"].map(sheet => h("button", { onclick: () => report(download(sheet), `Exported ${sheet}.csv`) }, `Export ${sheet}`)),
  ];
}

/** @param {File} file @returns {Promise<void>} */
export async function previewImport(file) {
  /** @type {Import | Refusal | undefined} */
  let outcome;
  // A copy, so that what is applied is what was shown, even if the file is saved again meanwhile.
  const bytes = new Blob([await file.arrayBuffer()]);
  const send = async (/** @type {boolean} */ isTrial) => {
    outcome = undefined;
    outcome = await api("POST", `import?dry_run=${isTrial}`, bytes).catch(error => error);
    if (outcome && "applied" in outcome && outcome.applied && await report(Promise.resolve(), `Imported ${file.name}`)) closeDrawer();
    redraw();
  };
  openDrawer(`Import ${file.name}`, () => (outcome instanceof Refusal ? problems(outcome) : outcome ? changes(outcome, () => send(false)) : h("p.dim", {}, "Reading…")));
  redraw();
  await send(true);
}

/** @param {Refusal} refusal @returns {Child} */
function problems(refusal) {
  const rows = refusal.problems.map(({ row, column, message }) => [row, column, message]);
  return [h("p.error", { role: "alert" }, "Nothing was imported. ", !rows.length && explain(refusal)), rows.length > 0 && table(["Row", "Column", "Problem"], rows)];
}

/** @param {Import} outcome @param {() => void} apply @returns {Child} */
function changes({ created, changed, unchanged, changes }, apply) {
  const text = (/** @type {Json} */ value) => [value ?? "nothing"].flat().slice(0, 20).map(item => short(String(item))).join(", ");
  const rows = changes.slice(0, MAX_ROWS).map(({ kind, id, action, fields }) => [
    [h("strong", {}, short(id)), h("p.dim", {}, action === "create" ? `New ${kind}` : words(kind))],
    fields.map(({ name, from, to }) => h("p", {}, h("span.dim", {}, `${words(name)}: `), from !== null && [h("del", {}, text(from)), " → "], text(to))),
  ]);
  return [
    h("div.row", {},
      h("p", { role: "status" }, `${created.toLocaleString()} new, ${changed.toLocaleString()} changed, ${unchanged.toLocaleString()} unchanged`),
      h("button.primary", { disabled: created + changed === 0, onclick: apply }, "Import")),
    rows.length > 0 && table(["Entry", "Change"], rows),
    created + changed > rows.length && h("p.empty", {}, `The first ${rows.length} are shown.`),
  ];
}
