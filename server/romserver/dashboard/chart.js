// Plots by uPlot, which follow their box's width and never magnify rounding.

import { html, number } from "./dom.js";

export const COLOURS = ["#0b63ce", "#d9570d"];

/** The values' range, widened to `least`, or to a ten-thousandth of their size. */
export function extent(values, least = 0) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (low > high) return [0, 1];
  const span = Math.max(least, 1e-4 * Math.max(Math.abs(low), Math.abs(high))) || 1;
  return high - low < span ? [(low + high - span) / 2, (low + high + span) / 2] : [low, high];
}

const padded = ([low, high]) => [low - 0.05 * (high - low), high + 0.05 * (high - low)];

function axis(label) {
  const digits = (ticks) => 2 + Math.max(1, Math.ceil(Math.log10(Math.max(...ticks.map(Math.abs)) / (ticks[1] - ticks[0] || 1))));
  const values = (_, ticks) => ticks.map((tick) => number(Math.abs(tick) < 1e-9 * (ticks[1] - ticks[0]) ? 0 : tick, Math.min(digits(ticks), 9)));
  return { label, labelSize: 18, values, stroke: "#55626f", grid: { stroke: "#e6ebf0", width: 1 } };
}

export class Chart {
  /** `onpick(index)` is called on a click near a point. With two series, a legend gives their `names`. */
  constructor(description, height, signal, { lines = true, dots = false, names = ["A", "B"], onpick } = {}) {
    Object.assign(this, { height, lines, dots, names, onpick });
    this.element = html("div", { class: "chart", role: "img", "aria-label": description });
    const resizing = new ResizeObserver(() => this.plot?.setSize(this.size));
    resizing.observe(this.element);
    signal.addEventListener("abort", () => {
      resizing.disconnect();
      this.clear();
    });
  }

  get size() {
    return { width: this.element.clientWidth || 260, height: this.height };
  }

  clear() {
    this.plot?.destroy();
    this.element.replaceChildren();
    this.plot = this.labels = null;
  }

  /** `columns` are x, then each series' y. */
  show(columns, xLabel, yLabel, { least = 0, xRange, yRange } = {}) {
    const order = columns[0].map((_, i) => i).sort((a, b) => columns[0][a] - columns[0][b]);
    this.order = order;
    this.ranges = [xRange ?? extent(columns[0]), yRange ?? extent(columns.slice(1).flat(), least)];
    const data = columns.map((column) => order.map((i) => column[i] ?? null));
    const labels = [xLabel, yLabel, columns.length].join();
    if (labels !== this.labels) this.make(data, xLabel, yLabel);
    this.labels = labels;
    this.plot.setData(data);
  }

  make(data, xLabel, yLabel) {
    this.clear();
    const series = data.slice(1).map((_, i) => ({
      stroke: COLOURS[i], width: 1.8, points: { show: this.dots, size: this.lines ? 10 : 6, fill: COLOURS[i] },
      ...(this.lines ? {} : { paths: () => null }),
    }));
    const nearest = (plot, _, index) => (this.lines ? index : this.nearest(plot));
    this.plot = new uPlot({
      ...this.size,
      legend: { show: false },
      cursor: { y: false, drag: { x: false }, dataIdx: nearest },
      scales: { x: { time: false, range: () => (this.dots ? padded(this.ranges[0]) : this.ranges[0]) }, y: { range: () => padded(this.ranges[1]) } },
      axes: [{ ...axis(xLabel), size: 32 }, { ...axis(yLabel), size: 58, space: 24 }],
      series: [{}, ...series],
    }, data, this.element);
    const keys = this.names.map((name, i) => html("span", {}, Object.assign(html("i"), { style: `background: ${COLOURS[i]}` }), name));
    if (series.length > 1) this.element.append(html("div", { class: "row keys" }, keys));
    if (this.onpick) this.plot.over.addEventListener("click", () => this.onpick(this.order[this.nearest(this.plot)]));
  }

  nearest(plot) {
    const [xs, ys, others] = plot.data;
    const away = (i) => Math.hypot(plot.valToPos(xs[i], "x") - plot.cursor.left, plot.valToPos(ys[i] ?? others?.[i], "y") - plot.cursor.top);
    return xs.reduce((best, _, i) => (away(i) < away(best) ? i : best), 0);
  }

  mark(x) {
    this.plot?.setCursor({ left: this.plot.valToPos(x, "x"), top: 0 });
  }
}
