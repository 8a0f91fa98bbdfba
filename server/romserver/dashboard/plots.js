// Drag, lift, a probe and the residual over time.

import { address, remember } from "./address.js";
import { Chart } from "./chart.js";
import { html, number, select } from "./dom.js";

const NOISE = 2e-3; // of the largest of a quantity's kind, as lift is of drag's

/** The least span of a quantity's axis, below which it would show the model's rounding. */
export function leastSpan(name, series) {
  const kind = (own) => own.replace(/(\.(pressure|friction))?\.([fmU])[xyz]$/, ".$3").replace(/\.c[dlm]$/, ".c").replace(/\.m$/, ".f");
  const kin = Object.keys(series).filter((other) => other !== name && kind(other) === kind(name));
  return NOISE * kin.flatMap((other) => series[other].slice(-50)).reduce((most, value) => Math.max(most, Math.abs(value)), 0);
}

export class Plots {
  constructor(signal) {
    this.signal = signal;
    this.element = html("div", { class: "charts", id: "plots" });
    this.panels = [];
  }

  /** Each of `runs` has columns by name. The first is the one whose values are read out. */
  set(runs) {
    this.runs = runs;
    if (!this.panels.length) this.layOut(Object.keys(runs[0]).filter((name) => !["step", "time"].includes(name)));
    for (const panel of this.panels) this.plot(panel);
  }

  clear() {
    this.runs = null;
    for (const { chart, value } of this.panels) {
      chart.clear();
      value.textContent = "";
    }
  }

  layOut(names) {
    const first = (...endings) => endings.map((ending) => names.find((name) => name.endsWith(ending))).find(Boolean);
    const wanted = [["Drag", first(".cd", ".fx")], ["Lift", first(".cl", ".fy")], ["Heat", first(".nusselt", ".heat_flux")],
      ["Probe", first(".p")], ["Residual", first("residual")]];
    for (const [title, usual] of wanted.filter(([, found]) => found)) {
      const name = names.find((own) => own === address().get(`plot.${title}`)) ?? usual;
      const panel = { name, chart: new Chart(`${title} over time`, 160, this.signal), value: html("output", { class: "aside" }) };
      const heading = html("h2", {}, name === usual ? title : "Quantity");
      const chooser = select(null, names, name, (chosen) => {
        heading.textContent = chosen === usual ? title : "Quantity";
        remember({ [`plot.${title}`]: chosen });
        if (Object.assign(panel, { name: chosen }) && this.runs) this.plot(panel);
      });
      chooser.setAttribute("aria-label", `The quantity in the ${title} plot`);
      this.panels.push(panel);
      this.element.append(html("section", { class: "card" },
        html("div", { class: "row" }, heading, chooser, panel.value), panel.chart.element));
    }
  }

  plot(panel) {
    // The first state is given, not solved for, and its jump would flatten the rest.
    const columns = [this.runs[0].time, ...this.runs.map((run) => run[panel.name])].map((column) => column.slice(1));
    panel.least = leastSpan(panel.name, this.runs[0]);
    panel.chart.show(columns, "time (s)", null, { least: panel.least });
    this.mark(this.frame);
  }

  mark(frame) {
    this.frame = frame;
    for (const { name, chart, value, least } of frame && this.runs ? this.panels : []) {
      const now = this.runs[0][name][frame.step - this.runs[0].step[0]];
      chart.mark(frame.time);
      value.textContent = Math.abs(now) < 0.01 * least ? "0" : number(now, 4);
    }
  }
}
