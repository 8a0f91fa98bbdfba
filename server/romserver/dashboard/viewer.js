// The field on the mesh: pan, zoom, turn, the colour bar, the value under the pointer.

import { address, remember } from "./address.js";
import { Camera } from "./camera.js";
import { html, number } from "./dom.js";
import { Legend } from "./legend.js";
import { drawOverlay } from "./overlay.js";
import { Renderer } from "./renderer.js";

const CLICK_PIXELS = 4;

function bounds(points) {
  const extreme = (pick) => points.reduce((best, point) => best.map((value, i) => pick(value, point[i])));
  return [extreme(Math.min), extreme(Math.max)];
}

export class Viewer {
  /** The viewers of one `group` share its camera. Its `onpick(polygon)` follows a click. */
  constructor(solid, group, signal) {
    this.solid = solid; // a 3-D flow, which dragging turns
    this.group = group;
    const main = group.viewers.push(this) === 1;
    const help = `Flow field. Arrow keys ${solid ? "turn, with Shift pan" : "pan"}; + and - zoom; 0 resets; Enter probes the middle.`;
    this.canvas = html("canvas", { class: "field", id: main && "field", tabindex: 0, role: "img", "aria-label": help });
    this.marks = html("canvas", { class: "marks", id: main && "marks" });
    this.readout = html("output", { class: "readout", id: main && "readout" });
    this.legend = new Legend(main);
    this.stage = html("div", { class: "stage" }, this.canvas, this.marks, this.readout);
    this.element = html("figure", {}, this.stage, this.legend.element);
    this.renderer = new Renderer(this.canvas);
    this.listen();
    const resizing = new ResizeObserver(() => this.draw());
    resizing.observe(this.stage);
    signal.addEventListener("abort", () => {
      resizing.disconnect();
      clearTimeout(this.saving);
    });
  }

  get size() {
    return [this.stage.clientWidth, this.stage.clientHeight];
  }

  get camera() {
    return this.group.camera;
  }

  setViews(views) {
    if (views === this.views) return;
    this.views = views;
    this.cells = views.flatMap((view) => view.cells);
    this.renderer.setViews(views);
    const [across, up] = views[0].axes.map((axis) => bounds(views[0].points).reduce((low, high) => high[axis] - low[axis]));
    this.stage.style.aspectRatio = this.solid ? 1.7 : Math.max(1, 0.9 * (across / up));
    if (String(this.camera?.axes) === String(views[0].axes)) return;
    const [low, high] = bounds(views[0].points);
    const depth = 4 * Math.hypot(...high.map((value, i) => value - low[i]));
    const focus = views.length > 1 ? bounds(views.slice(1).flatMap((view) => view.points)) : null;
    const reach = focus && 0.3 * Math.hypot(...focus[1].map((value, i) => value - focus[0][i]));
    const box = focus ? [focus[0].map((value) => value - reach), focus[1].map((value) => value + reach)] : [low, high];
    const saved = this.camera ? null : address().get("camera")?.split(",").map(Number);
    this.group.camera = new Camera(views[0].axes, ...box, { turned: Boolean(focus), depth });
    if (saved?.length === 5 && saved.every(Number.isFinite) && saved[2] > 0) this.camera.pose = saved;
  }

  /** `marks` says what to draw over the field: `edges`, the `sample`'s centres, a `probe`, a `line`. */
  show(label, values, range, stops, marks) {
    const same = this.values && ["views", "edges", "sample", "probe", "line"].every((key) => marks[key] === this.marked[key]);
    Object.assign(this, { label, values, marked: marks });
    this.renderer.setValues(values, range, stops);
    this.legend.show(label, values, range, stops);
    this.draw(!same);
    this.read();
  }

  clear() {
    this.values = null;
    this.renderer.clear();
    this.marks.getContext("2d").reset();
    this.legend.element.hidden = true;
    this.readout.textContent = "";
  }

  draw(overlay = true) {
    const [width, height] = this.size;
    if (!this.values || !width) return;
    for (const canvas of [this.canvas, this.marks]) {
      const pixels = [width, height].map((length) => Math.round(length * devicePixelRatio));
      if (canvas.width !== pixels[0] || canvas.height !== pixels[1]) [canvas.width, canvas.height] = pixels;
    }
    this.renderer.draw(this.camera.rows(width, height), this.camera.basis.toward);
    if (overlay) drawOverlay(this.marks.getContext("2d"), this.camera, this.size, this.marked);
  }

  /** Under the pointer, or for the keyboard in the middle of the view. */
  point(at) {
    if (!this.values) return;
    const pixel = at?.map((coordinate) => coordinate * devicePixelRatio);
    this.picked = at ? this.renderer.pick(this.camera.rows(...this.size), this.camera.basis.toward, ...pixel) : -1;
    this.read();
  }

  read() {
    const value = this.values[this.picked];
    this.readout.textContent = value === undefined ? "" : `${this.label} = ${number(value, Math.abs(value) > 1e4 ? 9 : 5)} in cell ${this.cells[this.picked]}`;
  }

  move(change) {
    if (!this.camera) return;
    change(this.camera, ...this.size);
    for (const viewer of this.group.viewers) viewer.draw();
    clearTimeout(this.saving); // browsers limit how often the URL may change
    this.saving = setTimeout(() => remember({ camera: this.camera.pose.map((value) => number(value)) }), 150);
  }

  drag(dx, dy, panning) {
    this.move((camera, ...size) => (this.solid && !panning ? camera.turn(dx, dy) : camera.pan(dx, dy, ...size)));
  }

  zoom(factor, at = this.size.map((length) => length / 2)) {
    this.move((camera, ...size) => camera.zoom(factor, ...at, ...size));
  }

  listen() {
    const on = (name, handler) => this.canvas.addEventListener(name, handler, { passive: false });
    const probe = (at) => {
      this.point(at);
      if (this.picked >= 0) this.group.onpick?.(this.picked);
    };
    let [first, last] = [null, null];
    on("click", (event) => {
      const moved = first ? Math.hypot(event.clientX - first.clientX, event.clientY - first.clientY) : 0;
      if (moved < CLICK_PIXELS) probe([event.offsetX, event.offsetY]);
    });
    on("pointerdown", (event) => {
      this.canvas.setPointerCapture(event.pointerId);
      first = last = event;
    });
    on("lostpointercapture", () => (last = null));
    on("pointerleave", () => this.point(null));
    on("pointermove", (event) => {
      if (!last) return this.point([event.offsetX, event.offsetY]);
      this.drag(event.clientX - last.clientX, event.clientY - last.clientY, event.shiftKey);
      last = event;
    });
    on("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY / 400), [event.offsetX, event.offsetY]);
    });
    on("keydown", (event) => {
      const arrow = { ArrowLeft: [30, 0], ArrowRight: [-30, 0], ArrowUp: [0, 30], ArrowDown: [0, -30] }[event.key];
      const factor = { "+": 1.25, "=": 1.25, "-": 0.8 }[event.key];
      if (event.ctrlKey || event.metaKey) return;
      if (arrow) this.drag(...arrow, event.shiftKey);
      else if (factor) this.zoom(factor);
      else if (event.key === "0") this.move((camera) => camera.reset());
      else if (event.key === "Enter") probe(this.size.map((length) => length / 2));
      else return;
      event.preventDefault();
      this.point(this.size.map((length) => length / 2));
    });
  }
}
