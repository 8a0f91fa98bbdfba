// The sweep page: define one, watch it, plot it, and open any of its points.

import { address, flowLink, remember } from "./address.js";
import { call, json, pause } from "./api.js";
import { Chart } from "./chart.js";
import { numberInput } from "./controls.js";
import { leastSpan } from "./plots.js";
import { card, describe, html, labelled, notices, number, save, select, table } from "./dom.js";

const MOST_SHOWN = 2000; // points in the plot; the CSV has all
const MOST_LISTED = 100;
const PLANS = { Grid: null, "Latin hypercube": "lhs", Sobol: "sobol" };

const errorName = (field) => `estimated error in ${field} (%)`;

/** One of each sort of warning, which may differ in their numbers, and how many points have it. */
function sorts(rows) {
  const groups = new Map();
  for (const text of rows.flatMap((row) => row.warnings ?? [])) {
    const sort = text.replace(/-?\d[\d.e+-]*/g, "");
    groups.set(sort, [groups.get(sort)?.[0] ?? text, (groups.get(sort)?.[1] ?? 0) + 1]);
  }
  return [...groups.values()].map(([text, count]) => (count > 1 ? `${count} points, such as: ${text}` : `1 point: ${text}`));
}

const flatten = (row) => ({
  ...row.parameters,
  ...row.quantities,
  ...Object.fromEntries(Object.entries(row.statistics ?? {}).flatMap(([name, own]) => Object.entries(own).map(([kind, value]) => [`${name}.${kind}`, value]))),
  ...Object.fromEntries(Object.entries(row.error_estimate ?? {}).map(([name, share]) => [errorName(name), 100 * share])),
  ...Object.fromEntries(Object.entries(row.error_bound ?? {}).map(([name, share]) => [`error bound in ${name} (%)`, 100 * share])),
});

class Sweep {
  constructor(model, signal) {
    Object.assign(this, { model, signal, plan: "Grid", count: 20, rows: [], failed: [] });
    this.ranges = Object.fromEntries(Object.entries(model.parameters).map(([name, limits]) => [name, [limits.minimum, limits.maximum]]));
    this.axes = { x: address().get("x"), y: address().get("y") };
    this.bar = html("progress", { max: 1, value: 0, "aria-label": "Progress" });
    this.state = html("p", { id: "state", role: "status" }, "No sweep yet.");
    this.notices = html("div", { class: "column", id: "notices" });
    this.cancel = html("button", { disabled: true, onclick: () => this.attempt(call(`sweeps/${this.id}/cancel`, { method: "POST" })) }, "Cancel");
    this.save = html("button", { disabled: true, onclick: () => this.attempt(this.download()) }, "Download CSV");
    this.choosers = html("div", { class: "row" }, html("span", { class: "soft" }, "Run a sweep to plot a quantity against a parameter."));
    this.chart = new Chart("The sweep's points", 340, signal, { lines: false, dots: true, names: ["with no warning", "with a warning"], onpick: (i) => (location.hash = this.rows[i].link) });
    this.listing = html("div", { class: "scroll", tabindex: 0 });
  }

  layOut() {
    const ranges = Object.entries(this.ranges).map(([name, range]) => html("div", { class: "row" },
      html("b", { class: "grow" }, name),
      html("span", { class: "row" },
        numberInput(`Lowest ${name}`, range[0], (value) => (range[0] = value)), "to",
        numberInput(`Highest ${name}`, range[1], (value) => (range[1] = value)))));
    const plan = card("Plan",
      labelled("Points from", select("plan", Object.keys(PLANS), this.plan, (name) => (this.plan = name))),
      ranges,
      labelled("Count (a grid's, for each parameter)", numberInput("Count", this.count, (value) => (this.count = value), { step: 1, min: 1 })),
      html("button", { class: "primary", onclick: () => this.attempt(this.submit()) }, "Run sweep"));
    return [
      html("div", { class: "column" }, plan, card("Progress", this.bar, this.state, this.notices, html("div", { class: "row" }, this.cancel, this.save))),
      html("div", { class: "column" }, card("Results", this.choosers, this.chart.element), card("Points", this.listing)),
    ];
  }

  attempt(work) {
    work.catch((error) => this.signal.aborted || this.notices.replaceChildren(...notices("error", [error.message])));
  }

  async submit() {
    const { count, ranges } = this;
    const grid = Object.fromEntries(Object.entries(ranges).map(([name, [low, high]]) => [name, { low, high, count }]));
    const points = PLANS[this.plan] ? { sampling: { method: PLANS[this.plan], count, ranges } } : { grid };
    const { id } = await json("sweeps", { method: "POST", body: { model: this.model.reference, ...points }, signal: this.signal });
    remember({ sweep: id });
    await this.watch(id);
  }

  async watch(id) {
    this.id = id;
    const get = (part) => json(`sweeps/${encodeURIComponent(id)}${part}`, { signal: this.signal });
    for (let running = true; running;) {
      const status = await get("");
      const { rows } = await get(`/results?limit=${MOST_SHOWN}`);
      if (this.id !== id) return;
      running = ["queued", "running"].includes(status.status);
      this.bar.value = status.progress;
      this.state.textContent = `${status.counts.succeeded} of ${status.total} points solved, ${status.counts.failed} failed (${status.status}).`;
      this.cancel.disabled = !running;
      this.save.disabled = false;
      const troubles = [status.stalled, ...status.warnings.filter((text) => !text.includes("points have warnings")), ...sorts(rows)].filter(Boolean);
      const cut = status.total > MOST_SHOWN ? [`The plot shows the first ${MOST_SHOWN} points.`] : [];
      this.notices.replaceChildren(...notices("warning", [...troubles, ...cut]));
      this.rows = rows.filter((row) => row.status === "succeeded").map((row) => ({ link: flowLink(status.model, row.parameters), ...row }));
      this.failed = rows.filter((row) => row.status === "failed");
      this.plot();
      if (running) await pause(400);
    }
  }

  plot() {
    const failures = this.failed.slice(0, MOST_LISTED).map((row) => `Failed at ${describe(row.parameters)}: ${row.error}`);
    this.listing.replaceChildren(...notices("error", failures));
    if (!this.rows.length) return this.chart.clear();
    const values = this.rows.map(flatten);
    const names = Object.keys(values[0]).filter((name) => typeof values[0][name] === "number");
    const usual = names.find((name) => name.endsWith(".cd")) ?? names[Object.keys(this.ranges).length];
    const [x, y] = [names.includes(this.axes.x) ? this.axes.x : names[0], names.includes(this.axes.y) ? this.axes.y : usual];
    if (!this.choosers.querySelector("select")) {
      const chooser = (axis, chosen) => select(`${axis}-axis`, names, chosen, (name) => {
        remember(Object.assign(this.axes, { [axis]: name }));
        this.plot();
      });
      this.choosers.replaceChildren(labelled("Plot", chooser("y", y)), labelled("against", chooser("x", x)),
        html("span", { class: "soft aside" }, "Click a point to see its flow."));
    }
    const series = Object.fromEntries(names.map((name) => [name, values.map((row) => row[name])]));
    const those = (warned) => series[y].map((value, i) => (this.rows[i].warnings.length > 0 === warned ? value : null));
    const split = this.rows.some((row) => row.warnings.length) ? [those(false), those(true)] : [series[y]];
    this.chart.show([series[x], ...split], x, y, { least: leastSpan(y, series) });
    const columns = [...new Set([...Object.keys(this.ranges), y, errorName("p")])];
    this.listing.append(table([...columns, "", ""], this.rows.slice(0, MOST_LISTED).map(({ link, warnings }, i) =>
      [...columns.map((name) => number(values[i][name])), html("a", { href: link }, "See the flow"),
        warnings.length ? html("span", { class: "warning", title: warnings.join("\n") }, "warns") : ""])));
  }

  async download() {
    const response = await call(`sweeps/${encodeURIComponent(this.id)}/results?format=csv`);
    save(await response.blob(), `${this.model.name}-sweep.csv`);
  }
}

export function sweepPage(main, model, signal) {
  const sweep = new Sweep(model, signal);
  main.replaceChildren(...sweep.layOut());
  if (address().has("sweep")) sweep.attempt(sweep.watch(address().get("sweep")));
}
