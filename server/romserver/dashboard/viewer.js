// The field on the mesh: pan, zoom, turn, the colour bar, the value under the pointer.

import { address, remember } from "./address.js";
import { Camera, project } from "./camera.js";
import { GRADIENT } from "./colours.js";
import { html, number } from "./dom.js";
import { Renderer } from "./renderer.js";

function bounds(points) {
  const extreme = (pick) => points.reduce((best, point) => best.map((value, i) => pick(value, point[i])));
  return [extreme(Math.min), extreme(Math.max)];
}

export class Viewer {
  constructor(solid, signal) {
    this.solid = solid; // a 3-D flow, which dragging turns
    const help = `Flow field. Arrow keys ${solid ? "turn, with Shift pan" : "pan"}; + and - zoom; 0 resets.`;
    this.canvas = html("canvas", { class: "field", id: "field", tabindex: 0, role: "img", "aria-label": help });
    this.marks = html("canvas", { class: "marks", id: "marks" });
    this.readout = html("output", { class: "readout", id: "readout" });
    this.title = html("div");
    this.ticks = html("div", { class: "ticks", id: "ticks" });
    const bar = html("div", { class: "bar" });
    bar.style.background = GRADIENT;
    this.legend = html("div", { class: "legend", hidden: true }, this.title, bar, this.ticks);
    this.element = html("div", { class: "stage" }, this.canvas, this.marks, this.readout, this.legend);
    this.renderer = new Renderer(this.canvas);
    this.sample = [];
    this.listen();
    const resizing = new ResizeObserver(() => this.draw());
    resizing.observe(this.element);
    signal.addEventListener("abort", () => {
      resizing.disconnect();
      clearTimeout(this.saving);
    });
  }

  get size() {
    return [this.element.clientWidth, this.element.clientHeight];
  }

  setViews(views) {
    if (views === this.views) return;
    this.views = views;
    this.cells = views.flatMap((view) => view.cells);
    this.renderer.setViews(views);
    if (String(this.camera?.axes) === String(views[0].axes)) return;
    const [low, high] = bounds(views[0].points);
    const depth = 4 * Math.hypot(...high.map((value, i) => value - low[i]));
    const focus = views.length > 1 ? bounds(views.slice(1).flatMap((view) => view.points)) : null;
    const reach = focus && 0.3 * Math.hypot(...focus[1].map((value, i) => value - focus[0][i]));
    const box = focus ? [focus[0].map((value) => value - reach), focus[1].map((value) => value + reach)] : [low, high];
    const saved = this.camera ? null : address().get("camera")?.split(",").map(Number);
    this.camera = new Camera(views[0].axes, ...box, { turned: Boolean(focus), depth });
    if (saved?.length === 5 && saved.every(Number.isFinite) && saved[2] > 0) this.camera.pose = saved;
  }

  /** `sample` holds the centres of the cells to mark. */
  show(label, values, range, sample) {
    Object.assign(this, { label, values, sample });
    this.renderer.setValues(values, range);
    this.legend.hidden = false;
    this.title.textContent = label;
    const ticks = [range[0], (range[0] + range[1]) / 2, range[1]];
    this.ticks.replaceChildren(...ticks.map((tick) => html("span", {}, number(tick, 3 + (range[1] - range[0] < 0.1 * Math.abs(range[1])) * 2))));
    this.draw();
    this.read();
  }

  draw() {
    const [width, height] = this.size;
    if (!this.values || !width) return;
    for (const canvas of [this.canvas, this.marks]) {
      const pixels = [width, height].map((length) => Math.round(length * devicePixelRatio));
      if (canvas.width !== pixels[0] || canvas.height !== pixels[1]) [canvas.width, canvas.height] = pixels;
    }
    const rows = this.camera.rows(width, height);
    this.renderer.draw(rows, this.camera.basis.toward);
    const pen = this.marks.getContext("2d");
    pen.reset();
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, { fillStyle: "#ff5a4f", strokeStyle: "#fff" });
    for (const centre of this.sample) {
      const [x, y] = project(rows, centre);
      pen.beginPath();
      pen.arc(((x + 1) * width) / 2, ((1 - y) * height) / 2, 3, 0, 2 * Math.PI);
      pen.fill();
      pen.stroke();
    }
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
    this.readout.textContent = value === undefined ? "" : `${this.label} = ${number(value, 5)} in cell ${this.cells[this.picked]}`;
  }

  move(change) {
    if (!this.camera) return;
    change(this.camera, ...this.size);
    this.draw();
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
    let last = null;
    on("pointerdown", (event) => {
      this.canvas.setPointerCapture(event.pointerId);
      last = event;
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
      else return;
      event.preventDefault();
      this.point(this.size.map((length) => length / 2));
    });
  }
}
