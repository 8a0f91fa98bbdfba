// The model page: what it covers, how well, and where it came from.

import { card, describe, html, notices, number, percent, table } from "./dom.js";

const LABELS = {
  rom: "Reduced model",
  autoencoder: "Autoencoder (floor)",
  projection: "rSVD projection",
  interpolation: "Interpolation (baseline)",
  mapping: "Mapping alone",
};

export function modelPage(main, model) {
  const { provenance, errors, runs } = model;
  const fields = Object.keys(errors.rom ?? {});
  const labels = Object.keys(LABELS).filter((label) => label in errors);
  const leftOut = model.cross_validation?.rows ?? [];
  const scrolling = (content) => html("div", { class: "scroll", tabindex: 0 }, content);
  const basis = model.scored_on === "test"
    ? html("p", { class: "soft" }, "Mean relative L2 error on test runs, which training never saw.")
    : html("p", { class: "warning" }, "The study had no test run, so these are training errors.");
  const pressure = (run, label) => (label in run.errors ? percent(run.errors[label].p.mean) : ({ rom: "failed", mapping: "not mapped" })[label] ?? "cannot");

  main.replaceChildren(
    html("div", { class: "column" },
      card("Parameters", table(["Name", "Trained range"], Object.entries(model.parameters).map(([name, limits]) =>
        [name, `${number(limits.minimum)} to ${number(limits.maximum)}${limits.schedule ? ", may vary in time" : ""}`]))),
      card("Provenance", table(null, [
        ["Version", model.reference],
        ["Digest", model.digest.slice(0, 12)],
        ["Trained", provenance.created.slice(0, 10)],
        ["Physics", model.physics],
        ["Solver", provenance.solver],
        ["Training runs", provenance.training_runs.length],
        ["Cells", `${model.cells} in ${model.dimensions}-D`],
        ["Saved steps", model.steady ? "steady" : model.steps],
      ])),
      model.equations && card("Equations", html("p", {}, model.equations.summary)),
      card("Follows the parameters", table(null, Object.entries(model.varying)))),
    html("div", { class: "column" },
      model.verdict && card("How far to trust it", model.verdict.map((text) => html("p", {}, text))),
      leftOut.length > 0 && card("The methods, on runs left out", html("p", { class: "soft" }, model.cross_validation.how),
        scrolling(table(["Requests", "Method", "Runs", ...model.fields.filter((name) => name in leftOut[0].mean)],
          leftOut.map((row) => [row.requests, row.method, row.runs, ...model.fields.filter((name) => name in row.mean).map((name) => percent(row.mean[name]))])))),
      card("Errors", notices("error", model.warnings), basis,
        scrolling(table(["", ...fields], labels.map((label) => [LABELS[label], ...fields.map((name) => percent(errors[label][name]))])))),
      card("Error in p, run by run", scrolling(table(["Run", "Parameters", ...labels.map((label) => LABELS[label])],
        runs.map((run) => [run.case, describe(run.parameters) + (run.inside ? "" : " (outside)"), ...labels.map((label) => pressure(run, label))])))),
      model.notes.length > 0 && card("Approximations", model.notes.map((note) => html("p", {}, note)))),
  );
}
