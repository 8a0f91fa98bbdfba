// Axes in SVG, on which callers draw lines and points.

import { number, svg } from "./dom.js";

const MARGIN = { left: 52, right: 12, top: 8, bottom: 34 };
const INSET = 6; // keeps a dot clear of the labels

export function extent(values) {
  const finite = values.filter(Number.isFinite);
  if (!finite.length) return [0, 1];
  const [low, high] = [Math.min, Math.max].map((pick) => finite.reduce((a, b) => pick(a, b)));
  const least = 1e-4 * Math.max(Math.abs(low), Math.abs(high)) || 1;
  return high - low < least ? [low - least, high + least] : [low, high];
}

function ticks([low, high], count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, i) => (first + i) * step);
}

export class Chart {
  constructor(description, width, height) {
    Object.assign(this, { width, height });
    this.element = svg("svg", { class: "chart", viewBox: `0 0 ${width} ${height}`, role: "group", "aria-label": description });
  }

  /** Clear the chart, and draw axes over these ranges. */
  frame(xRange, yRange, xLabel) {
    const [left, right] = [MARGIN.left, this.width - MARGIN.right];
    const [top, bottom] = [MARGIN.top, this.height - MARGIN.bottom];
    const map = (from, to) => (value) => to[0] + ((value - from[0]) / (from[1] - from[0])) * (to[1] - to[0]);
    this.x = map(xRange, [left + INSET, right - INSET]);
    this.y = map(yRange, [bottom - INSET, top]);
    this.valueAt = map([bottom - INSET, top], yRange);
    this.cursor = svg("line", { class: "cursor", y1: top, y2: bottom, visibility: "hidden" });
    const text = (x, y, anchor, content) => svg("text", { x, y, "text-anchor": anchor }, content);
    this.element.replaceChildren(
      ...ticks(yRange, Math.max(5, this.height / 50)).flatMap((value) => [
        svg("line", { class: "grid", x1: left, x2: right, y1: this.y(value), y2: this.y(value) }),
        text(left - 6, this.y(value) + 4, "end", number(value, 5)),
      ]),
      ...ticks(xRange, this.width / 60).map((value) => text(this.x(value), bottom + 15, "middle", number(value))),
      text((left + right) / 2, bottom + 30, "middle", xLabel),
      this.cursor,
    );
  }

  line(xs, ys) {
    const points = xs.map((x, i) => `${this.x(x).toFixed(1)},${this.y(ys[i] ?? 0).toFixed(1)}`).join(" ");
    this.element.append(svg("polyline", { class: "series", points }));
  }

  dot(x, y, attributes, title) {
    const circle = svg("circle", { cx: this.x(x), cy: this.y(y), r: 5, ...attributes }, svg("title", {}, title));
    this.element.append(circle);
    return circle;
  }

  mark(x) {
    if (!this.cursor) return;
    for (const [name, value] of [["x1", this.x(x)], ["x2", this.x(x)], ["visibility", "visible"]]) {
      this.cursor.setAttribute(name, value);
    }
  }
}
