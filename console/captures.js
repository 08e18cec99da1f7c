// The page of `mcptt trace` for a capture. It runs in a frame that can reach neither the console nor its token.

import { explain, request, save } from "./api.js";
import { fileButton, h, redraw } from "./dom.js";

/** @type {{ name: string, error?: string, page?: Blob, url?: string } | null} */
let shown = null;

/** @param {File} file @returns {Promise<void>} */
export async function explainCapture(file) {
  if (shown?.url) URL.revokeObjectURL(shown.url);
  const capture = (shown = { name: file.name });
  try {
    const page = await (await request("trace", { method: "POST", body: file })).blob();
    Object.assign(capture, { page, url: URL.createObjectURL(page) });
  } catch (error) {
    Object.assign(capture, { error: explain(error) });
  }
  redraw();
}

/** @returns {Element} */
export function capturesView() {
  const { name, error, page, url } = shown ?? {};
  return h("main.page.capture", {},
    h("div.toolbar", {}, h("h1", {}, name ?? "Captures"), h("span.spacer"),
      page && h("button", { onclick: () => save(page, `${name}.html`) }, "Save page"), fileButton("Open a capture…", "", explainCapture)),
    url ? h("iframe", { "data-key": url, title: `The flows in ${name}`, sandbox: "allow-scripts", src: url }) : h("div.drop", {},
      error ? h("p.error", { role: "alert" }, error) : h("strong", {}, name ? "Reading…" : "Drop a capture here"),
      h("p.dim", {}, "A pcap or pcapng file, gzipped or not. Its calls are drawn as ladders, with tokens masked. The server keeps no copy.")));
}
