// The flow page: parameters in, a moving field out.

import { address, readValue, remember, writeValue } from "./address.js";
import { call, json, pause, snapshots } from "./api.js";
import { middle, numberInput, parameterControl } from "./controls.js";
import { card, html, labelled, notices, number, percent, select, table } from "./dom.js";
import { Player } from "./player.js";
import { Plots } from "./plots.js";
import { Viewer } from "./viewer.js";

const MOST_FRAMES = 125;
const SETTLE_MILLISECONDS = 40; // between jobs while a slider is dragged
const AXES = ["x", "y", "z"];

function fieldChoices(model) {
  const parts = AXES.slice(0, model.dimensions === 2 ? 2 : 3).map((axis) => `U${axis}`);
  return ["p", ...model.fields.filter((name) => name !== "p").flatMap((name) => (name === "U" ? ["|U|", ...parts] : name))];
}

function scalars(snapshot, choice) {
  const [values] = Object.values(snapshot.fields);
  if (!choice.includes("U")) return Float32Array.from(values);
  const axis = AXES.indexOf(choice[1]);
  return Float32Array.from(values, (u) => (axis < 0 ? Math.hypot(...u) : u[axis]));
}

class Flow {
  constructor(model, signal) {
    const view = address();
    this.model = model;
    this.signal = signal;
    this.parameters = Object.fromEntries(Object.entries(model.parameters).map(([name, limits]) => {
      const given = readValue(view.get(`p.${name}`));
      return [name, given !== null && (typeof given === "number" || limits.schedule) ? given : middle(limits)];
    }));
    this.field = fieldChoices(model).find((name) => name === view.get("field")) ?? "p";
    this.slice = view.get("slice") ?? "";
    this.marking = view.has("samples");
    this.samples = [];
    this.viewer = new Viewer(model.dimensions === 3, signal);
    this.plots = new Plots();
    this.player = new Player((frame, range) => this.draw(frame, range), signal);
    this.state = html("p", { id: "state", role: "status" });
    this.notices = html("div", { class: "column", id: "notices", "aria-live": "polite" });
    this.estimate = html("div", { id: "estimate" });
    signal.addEventListener("abort", () => this.drop());
  }

  layOut() {
    const { model } = this;
    const controls = Object.entries(model.parameters).map(([name, limits]) =>
      parameterControl(name, limits, model.time_span, this.parameters[name], (value) => {
        this.parameters = { ...this.parameters, [name]: value };
        this.predict();
      }));
    const marking = html("input", { type: "checkbox", id: "samples", checked: this.marking });
    marking.addEventListener("change", () => {
      this.marking = marking.checked;
      remember({ samples: this.marking ? 1 : null });
      this.player.refresh();
    });
    const tools = html("div", { class: "row" },
      labelled("Field", select("field-name", fieldChoices(model), this.field, (field) => this.change({ field }))),
      model.dimensions === 3 && this.sliceControls(),
      labelled(marking, "Sample cells"),
      html("span", { class: "aside row" },
        html("button", { "aria-label": "Zoom in", onclick: () => this.viewer.zoom(1.4) }, "+"),
        html("button", { "aria-label": "Zoom out", onclick: () => this.viewer.zoom(1 / 1.4) }, "−"),
        html("button", { onclick: () => this.viewer.move((camera) => camera.reset()) }, "Reset view")));
    return [
      html("div", { class: "column" }, card("Parameters", controls), card("Prediction", this.state, this.notices, this.estimate)),
      html("div", { class: "column" }, card("", tools, this.viewer.element, this.player.element), this.plots.element),
    ];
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

  /** A slice, and in 3-D the bodies: the patches whose force the model reports. */
  get views() {
    const bodies = this.model.dimensions === 3 ? Object.values(this.model.quantities.forces ?? {}) : [];
    const patches = [...new Set(bodies.map((force) => `surface:${force.patch}`))].slice(0, 7);
    return [this.slice ? `slice:${this.slice}` : "slice", ...patches];
  }

  change(choices) {
    Object.assign(this, choices);
    remember(choices);
    if (this.job) this.watch();
    else this.predict();
  }

  /** Stop following the job, and have the server forget it, which also cancels it. */
  drop() {
    this.watching?.abort();
    if (this.job) call(`predictions/${this.job}`, { method: "DELETE" }).catch(() => {});
    this.job = null;
  }

  /** One submission at a time: values that a slider passes meanwhile are never sent. */
  async predict() {
    this.drop();
    if (this.submitting) return;
    this.submitting = true;
    for (let sent = null; sent !== this.parameters && !this.signal.aborted;) {
      sent = this.parameters;
      this.state.textContent = "Solving…";
      try {
        this.job = (await json("predictions", { method: "POST", body: { model: this.model.reference, parameters: sent } })).id;
        if (sent === this.parameters && !this.signal.aborted) this.watch();
        else this.drop();
      } catch (error) {
        this.fail(error);
      }
      await pause(SETTLE_MILLISECONDS);
    }
    this.submitting = false;
    if (this.signal.aborted) return;
    remember(Object.fromEntries(Object.entries(this.parameters).map(([name, value]) => [`p.${name}`, writeValue(value)])));
  }

  async mesh(signal) {
    const query = new URLSearchParams(this.views.map((view) => ["view", view]));
    if (this.model.moving_mesh) query.set("parameters", JSON.stringify(this.parameters));
    const path = `models/${encodeURIComponent(this.model.reference)}/mesh?${query}`;
    if (this.cut?.path !== path) this.cut = { path, views: (await json(path, { signal })).views };
    return this.cut.views;
  }

  async watch() {
    this.watching?.abort();
    this.watching = new AbortController();
    const { signal } = this.watching;
    const { job, field, model } = this;
    const every = Math.ceil(model.steps / MOST_FRAMES);
    try {
      const views = await this.mesh(signal);
      let first = true;
      for await (const snapshot of snapshots(job, { field: field.includes("U") ? "U" : field, every, views: this.views, signal })) {
        if (first) this.player.restart(Math.floor(model.steps / every) + 1);
        first = false;
        this.player.add({ step: snapshot.step, time: snapshot.time, values: scalars(snapshot, field), field, views });
      }
      const get = (part) => json(`predictions/${job}${part}`, { signal });
      const [status, series, { samples }] = await Promise.all(["", "/quantities", "/samples"].map(get));
      this.samples = samples;
      this.plots.set(series);
      this.player.refresh();
      this.report(status);
    } catch (error) {
      if (!signal.aborted) this.fail(error);
    }
  }

  draw(frame, range) {
    const sample = this.marking && (this.samples.find(({ last }) => last >= frame.step) ?? this.samples.at(-1));
    this.viewer.setViews(frame.views);
    this.viewer.show(frame.field, frame.values, range, sample?.centres ?? []);
    this.plots.mark(frame);
  }

  report({ timings, options, last_step: steps, warnings, error_estimate: estimate }) {
    this.state.textContent = `Solved ${steps} steps in ${number(1000 * timings.solve_seconds, 2)} ms, `
      + `on ${options.points} of ${this.model.cells} cells.`;
    this.notices.replaceChildren(...notices("warning", [...warnings, ...(this.model.warnings ?? [])]));
    this.estimate.replaceChildren(table(["Field", "Estimated error"], Object.entries(estimate).map(([name, share]) => [name, percent(share)])));
  }

  fail(error) {
    this.state.textContent = "Failed.";
    this.notices.replaceChildren(...notices("error", [error.message]));
    this.estimate.replaceChildren();
  }
}

export function flowPage(main, model, signal) {
  const flow = new Flow(model, signal);
  main.replaceChildren(...flow.layOut());
  flow.predict();
}
