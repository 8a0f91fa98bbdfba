// Drag, lift, a probe and the residual over time.

import { Chart, extent } from "./chart.js";
import { html, number, select } from "./dom.js";

export class Plots {
  constructor() {
    this.element = html("div", { class: "charts", id: "plots" });
    this.panels = [];
  }

  set(series) {
    this.series = series;
    if (!this.panels.length) this.layOut(Object.keys(series).filter((name) => !["step", "time"].includes(name)));
    for (const panel of this.panels) this.plot(panel);
  }

  layOut(names) {
    const first = (...endings) => endings.map((ending) => names.find((name) => name.endsWith(ending))).find(Boolean);
    const wanted = [["Drag", first(".cd", ".fx")], ["Lift", first(".cl", ".fy")], ["Probe", first(".p")], ["Residual", "residual"]];
    for (const [title, name] of wanted.filter(([, found]) => found)) {
      const panel = { name, chart: new Chart(`${title} over time`, 260, 140), value: html("output", { class: "aside" }) };
      const heading = html("h2", {}, title);
      const chooser = select(null, names, name, (chosen) => {
        heading.textContent = chosen === name ? title : "Quantity";
        this.plot(Object.assign(panel, { name: chosen }));
      });
      chooser.setAttribute("aria-label", `The quantity in the ${title} plot`);
      this.panels.push(panel);
      this.element.append(html("section", { class: "card" },
        html("div", { class: "row" }, heading, chooser, panel.value), panel.chart.element));
    }
  }

  plot({ name, chart }) {
    // The first state is given, not solved for, and its jump would flatten the rest.
    const [times, values] = [this.series.time, this.series[name]].map((column) => column.slice(1));
    chart.frame(extent(this.series.time), extent(values), "time");
    chart.line(times, values);
    this.mark(this.frame);
  }

  mark(frame) {
    this.frame = frame;
    for (const { name, chart, value } of frame ? this.panels : []) {
      chart.mark(frame.time);
      value.textContent = number(this.series[name][frame.step - this.series.step[0]], 3);
    }
  }
}
