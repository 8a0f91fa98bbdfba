// Finding the parameters from a table of readings.

import { search } from "./api.js";
import { html, notices, number, table } from "./dom.js";

function places(text) {
  const pairs = text.split(/[;\n]/).filter((part) => part.trim()).map((part) => part.split("="));
  return Object.fromEntries(pairs.map(([name, place = ""]) => [name.trim(), place.split(",").map(Number)]));
}

async function decoded(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  return new TextDecoder({ 255: "utf-16le", 254: "utf-16be" }[bytes[0]] ?? "utf-8").decode(bytes);
}

export function readingsForm(model, onfound, signal) {
  const file = html("input", { type: "file", id: "readings", accept: ".csv,.tsv,.txt", required: true });
  const probes = html("input", { type: "text", id: "probes", placeholder: "a=0.4,0.2,0; b=0.6,0.1,0" });
  const noise = html("input", { type: "text", id: "noise", placeholder: "estimated; or such as 2%" });
  const density = html("input", { type: "number", id: "density", step: "any", min: 0 });
  const result = html("div", { class: "column", id: "found", "aria-live": "polite" });

  async function find() {
    const body = { model: model.reference, csv: await decoded(file.files[0]), probes: places(probes.value) };
    Object.assign(body, { noise: noise.value.trim() || null, density: density.valueAsNumber || null });
    const job = await search("calibrations", body, signal, (text) => result.replaceChildren(html("p", {}, text)));
    const rows = Object.entries(job.intervals).map(([name, ends]) => [name, number(job.parameters[name]), ends.map((end) => number(end)).join(" to ")]);
    const found = job.fits ? table(["", "Found", "95% interval"], rows) : html("p", {}, "These readings give no values, so the flow stays as it was.");
    result.replaceChildren(found, ...notices(job.fits ? "warning" : "error", job.warnings), ...notices("soft", job.notes));
    if (job.fits) onfound(job.parameters);
  }
  function onsubmit(event) {
    event.preventDefault();
    find().catch((error) => result.replaceChildren(...notices("error", [error.message])));
  }
  return html("details", { class: "card" }, html("summary", {}, "Find the parameters from readings"),
    html("form", { class: "column", onsubmit },
      html("label", {}, "A table with time, and columns such as a.Ux", file),
      html("label", {}, "Where its probes lie", probes),
      html("label", {}, "Its noise", noise),
      model.physics === "incompressible" && html("label", {}, "The fluid's density, for readings in Pa or N", density),
      html("button", {}, "Find"), result));
}
