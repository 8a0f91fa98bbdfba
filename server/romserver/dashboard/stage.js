// One to three viewers, with the tools that choose a field and its colours.

import { address, remember } from "./address.js";
import { json } from "./api.js";
import { extent } from "./chart.js";
import { SIGNED, VIRIDIS, robustRange } from "./colours.js";
import { numberInput } from "./controls.js";
import { checkbox, html, labelled, select } from "./dom.js";
import { centreOf } from "./overlay.js";
import { Viewer } from "./viewer.js";

const AXES = ["x", "y", "z"];
const RANGES = ["most cells", "all cells", "locked"];
const PARTS = { "|U|": -1, Ux: 0, Uy: 1, Uz: 2 };

function fieldChoices(model) {
  const own = model.fields.flatMap((name) => (name === "U" ? Object.keys(PARTS) : name));
  const derived = (model.derived_fields ?? ["vorticity", "Cp"]).filter((name) => name !== "speed");
  return ["p", ...own.filter((name) => name !== "p"), ...derived];
}

export class Stage {
  /** `onchange` follows a choice that needs other data, and `onredraw` one that does not. */
  constructor(model, signal, { onchange, onredraw, usual = "p" }) {
    const view = address();
    Object.assign(this, { model, signal, onchange, onredraw });
    this.field = fieldChoices(model).find((name) => name === view.get("field")) ?? usual;
    this.slice = view.get("slice") ?? "";
    this.edges = view.has("edges");
    const locked = view.get("range")?.split(",").map(Number);
    this.locked = locked?.length === 2 && locked[0] < locked[1] ? locked : null;
    this.mode = this.locked ? "locked" : view.get("range") === "all" ? "all cells" : "most cells";
    this.group = { viewers: [], onpick: (polygon) => (this.line ? this.extendLine(polygon) : this.probeAt(polygon)) };
    const ends = view.get("line")?.split(",").map(Number);
    this.line = ends?.length === 6 && ends.every(Number.isFinite) ? [ends.slice(0, 3), ends.slice(3)] : null;
    this.polygon = view.has("probe") ? Number(view.get("probe")) : null;
    this.figures = html("div", { class: "figures" });
    this.viewer(0);
  }

  viewer(index) {
    while (this.group.viewers.length <= index) this.figures.append(new Viewer(this.model.dimensions === 3, this.group, this.signal).element);
    return this.group.viewers[index];
  }

  /** The field to ask the server for. */
  get source() {
    return this.field in PARTS ? "U" : this.field;
  }

  get label() {
    const units = this.model.units?.[this.source];
    return units ? `${this.field} (${units})` : this.field;
  }

  scalars(values) {
    if (!Array.isArray(values[0])) return Float64Array.from(values);
    const axis = PARTS[this.field] ?? -1;
    return Float64Array.from(values, (own) => (axis < 0 ? Math.hypot(...own) : own[axis]));
  }

  /** A slice, and in 3-D the bodies: the patches whose force the model reports. */
  get views() {
    const bodies = this.model.dimensions === 3 ? Object.values(this.model.quantities.forces ?? {}) : [];
    const patches = [...new Set(bodies.map((force) => `surface:${force.patch}`))].slice(0, 6);
    return [this.slice ? `slice:${this.slice}` : "slice", ...patches];
  }

  async mesh(names, parameters, signal) {
    const query = new URLSearchParams(names.map((view) => ["view", view]));
    if (this.model.moving_mesh) query.set("parameters", JSON.stringify(parameters));
    const path = `models/${encodeURIComponent(this.model.reference)}/mesh?${query}`;
    if (this.cut?.path !== path) this.cut = { path, views: (await json(path, { signal })).views };
    return this.cut.views;
  }

  change(choices) {
    Object.assign(this, choices);
    remember(choices);
    if (this.locked) this.colour(RANGES[0]);
    this.onchange();
  }

  colour(mode, range = this.range) {
    this.mode = this.modes.value = mode;
    this.locked = mode === "locked" && range?.[0] < range?.[1] ? range : null;
    remember({ range: this.locked ?? (mode === "all cells" ? "all" : null) });
    this.onredraw();
  }

  probeAt(polygon) {
    this.polygon = polygon;
    this.probe = null;
    remember({ probe: polygon });
    this.onredraw();
  }

  /** Null for none, or as many of its two ends as have been clicked. */
  setLine(line) {
    this.line = line;
    remember({ line: line?.length === 2 ? line.flat().map((coordinate) => coordinate.toPrecision(6)) : null });
    this.onredraw();
  }

  extendLine(polygon) {
    const [slice] = this.viewer(0).views;
    if (polygon >= slice.cells.length) return;
    const point = centreOf(slice, polygon);
    this.setLine(this.line.length === 1 && String(this.line[0]) !== String(point) ? [this.line[0], point] : [point]);
  }

  tools(...more) {
    const end = (i) => numberInput(i ? "Highest colour" : "Lowest colour", "", (value) => this.colour("locked", this.range.with(i, value)));
    this.ends = [end(0), end(1)];
    this.modes = select("range-mode", RANGES, this.mode, (mode) => this.colour(mode));
    const edges = checkbox("edges", "Mesh", this.edges, (checked) => {
      remember({ edges: (this.edges = checked) ? 1 : null });
      this.onredraw();
    });
    const main = this.viewer(0);
    return html("div", { class: "row" },
      labelled("Field", select("field-name", fieldChoices(this.model), this.field, (field) => this.change({ field }))),
      this.model.dimensions === 3 && this.sliceControls(),
      html("span", { class: "row tight" }, labelled("Colours", this.modes), this.ends),
      edges, checkbox("line", "Plot over a line", Boolean(this.line), (checked) => this.setLine(checked ? [] : null)), ...more,
      html("span", { class: "aside row tight" },
        html("button", { "aria-label": "Zoom in", onclick: () => main.zoom(1.4) }, "+"),
        html("button", { "aria-label": "Zoom out", onclick: () => main.zoom(1 / 1.4) }, "−"),
        html("button", { onclick: () => main.move((camera) => camera.reset()) }, "Reset view")));
  }

  sliceControls() {
    const [axis = "y", at = ""] = this.slice.split("=").filter(Boolean);
    const position = numberInput("Position of the slice", at, (value) => this.change({ slice: `${chooser.value}=${value}` }), { placeholder: "middle" });
    const chooser = select("slice-axis", AXES, axis, (slice) => {
      position.value = "";
      this.change({ slice });
    });
    return html("span", { class: "row" }, labelled("Slice", chooser), position);
  }

  /** Draw a frame, or two and their difference. `among` are the frames that share the colours. */
  draw(frames, among, sample) {
    const all = this.mode === "all cells";
    const ranges = among.flatMap((frame) => (all ? (frame.whole ??= extent(frame.values)) : (frame.robust ??= robustRange(frame.values))));
    this.range = this.locked ?? extent(ranges, 1e-12);
    this.ends.forEach((input, i) => input === document.activeElement || (input.value = Number(this.range[i].toPrecision(6))));
    const { views } = frames[0];
    if (this.polygon < views[0].cells.length && this.polygon !== null) this.probe ??= centreOf(views[0], this.polygon);
    const panels = frames.map((frame, i) => [`${frames[1] ? `${"AB"[i]}: ` : ""}${this.label}`, frame, frame.values, this.range, VIRIDIS]);
    if (frames[1]?.values.length === frames[0].values.length) {
      const difference = frames[0].values.map((value, i) => value - frames[1].values[i]);
      const reach = Math.max(...extent(difference).map(Math.abs), 1e-4 * (this.range[1] - this.range[0]));
      panels.push([`A − B: ${this.label}`, frames[0], difference, [-reach, reach], SIGNED]);
    }
    panels.forEach(([label, frame, ...colours], i) => {
      this.viewer(i).element.hidden = false;
      this.viewer(i).setViews(frame.views);
      this.viewer(i).show(label, ...colours, { views: frame.views, edges: this.edges, sample: i ? null : sample, probe: this.probe, line: this.line });
    });
    for (const viewer of this.group.viewers.slice(panels.length)) viewer.element.hidden = true;
  }

  clear() {
    for (const viewer of this.group.viewers) viewer.clear();
  }

  /** All that is shown, with the colour bars and the lines of a `caption`, as a PNG. */
  picture(caption) {
    const shown = this.group.viewers.filter((viewer) => viewer.values && !viewer.element.hidden);
    const [width, height] = shown[0].size;
    const canvas = html("canvas", { width: 2 * width, height: 2 * (shown.length * (height + 64) + 20 * caption.length + 8) });
    const pen = canvas.getContext("2d");
    pen.fillStyle = "#10161d";
    pen.fillRect(0, 0, canvas.width, canvas.height);
    pen.scale(2, 2);
    shown.forEach((viewer, i) => {
      for (const layer of [viewer.canvas, viewer.marks]) pen.drawImage(layer, 0, i * (height + 64), width, height);
      viewer.legend.paint(pen, 12, i * (height + 64) + height, width - 24);
    });
    pen.textAlign = "left";
    caption.forEach((line, i) => pen.fillText(line, 12, shown.length * (height + 64) + 20 * i + 14, width - 24));
    return new Promise((resolve) => canvas.toBlob(resolve));
  }
}
