// The flow page: parameters in, a moving field out, and beside it another to compare with.

import { address, readValue, remember, writeValue } from "./address.js";
import { call } from "./api.js";
import { middle, numberInput, parameterControl } from "./controls.js";
import { Cuts } from "./cuts.js";
import { card, checkbox, describe, html, labelled, notices, number, percent, save, select, table } from "./dom.js";
import { Player } from "./player.js";
import { Plots, leastSpan } from "./plots.js";
import { readingsForm } from "./readings.js";
import { Run } from "./run.js";
import { Stage } from "./stage.js";

const NO_WALL = "none";
const FILES = { Table: ["quantities?format=csv", "csv"], ParaView: ["export?format=vtk", "vtk.zip"], OpenFOAM: ["export?format=openfoam", "foam.zip"] };

/** The parameters under a prefix in the URL. What it lacks is the middle of the range. */
export function parametersIn(model, prefix) {
  return Object.fromEntries(Object.entries(model.parameters).map(([name, limits]) => {
    const given = readValue(address().get(`${prefix}.${name}`));
    return [name, given !== null && (typeof given === "number" || limits.schedule) ? given : middle(limits)];
  }));
}

const inUrl = (prefix, parameters, keep = true) =>
  Object.fromEntries(Object.entries(parameters).map(([name, value]) => [`${prefix}.${name}`, keep ? writeValue(value) : null]));

class Flow {
  constructor(model, signal) {
    Object.assign(this, { model, signal, marking: address().has("samples") });
    this.walls = Object.keys(model.patches).filter((name) => model.patches[name] === "wall");
    this.wall = this.walls.find((name) => name === address().get("wall"));
    this.player = new Player((index) => this.draw(index), signal);
    const [redraw, fail] = [() => this.player.refresh(), (error) => this.fail(error)];
    this.stage = new Stage(model, signal, { onchange: () => this.watch(), onredraw: redraw });
    const events = {
      start: () => (this.state.textContent = "Solving…"),
      stall: (cause) => this.notices.replaceChildren(...notices("warning", [cause])),
      frame: () => {
        if (this.player.frames !== this.run.frames) this.player.restart(this.run.frames, this.run.count);
        this.player.grown();
      },
      done: () => this.report(),
      fail,
    };
    const failOther = (error) => {
      [this.otherFailure, this.other.frames] = [error.message, []];
      this.report();
    };
    this.run = new Run(model, this.stage, () => this.wall, events, signal);
    this.other = new Run(model, this.stage, () => this.wall, { frame: () => this.player.grown(), done: () => this.report(), fail: failOther }, signal);
    this.plots = new Plots(signal);
    this.cuts = new Cuts(this.stage, signal);
    this.state = html("p", { id: "state", role: "status" });
    this.notices = html("div", { class: "column", id: "notices", "aria-live": "polite" });
    this.estimate = html("div", { id: "estimate" });
    this.values = html("div", { id: "values" });
    this.controls = html("div", { class: "column" });
    this.pinned = html("p", { class: "soft", id: "pinned" });
  }

  layOut() {
    const { model } = this;
    const comparing = Object.keys(model.parameters).some((name) => address().has(`b.${name}`));
    const marking = checkbox("samples", "Sample cells", this.marking, (checked) => {
      remember({ samples: (this.marking = checked) ? 1 : null });
      this.player.refresh();
    });
    const walls = select("wall", [NO_WALL, ...this.walls], this.wall, (name) => {
      remember({ wall: (this.wall = name === NO_WALL ? null : name) });
      this.watch();
    });
    const compare = checkbox("compare", "Keep this one, to compare", comparing, (checked) => this.pin(checked && this.run.parameters));
    this.downloads = ["Picture", ...Object.keys(FILES)].map((kind) =>
      html("button", { disabled: true, onclick: () => this.download(kind).catch((error) => this.fail(error)) }, kind));
    this.endAt(Number(address().get("end") ?? NaN));
    this.set(parametersIn(model, "p"));
    if (comparing) this.pin(parametersIn(model, "b"));
    return [
      html("div", { class: "column side" },
        card("Parameters", this.controls, this.endControl(), compare, this.pinned),
        card("Prediction", this.state, this.notices, this.estimate)),
      html("div", { class: "column main" },
        card("", this.stage.tools(marking, this.walls.length > 0 && labelled("Along", walls)), this.stage.figures, !model.steady && this.player.element),
        this.cuts.element,
        model.steady ? card("Quantities", this.values) : this.plots.element),
      html("div", { class: "column side" },
        card("Download", html("div", { class: "row tight" }, this.downloads)),
        readingsForm(model, (parameters) => this.set(parameters), this.signal)),
    ];
  }

  /** Only a model that takes schedules is sure to run past its training runs. */
  endControl() {
    const { model } = this;
    if (!model.time_span || !Object.values(model.parameters).some((limits) => limits.schedule)) return null;
    return labelled("End time (s)", numberInput("End time", Number(this.span[1].toPrecision(6)), (time) => {
      remember({ end: time });
      this.endAt(time);
      this.set({ ...this.run.parameters });
      if (this.other.parameters) this.pin({ ...this.other.parameters });
    }));
  }

  endAt(time) {
    const [start, end] = this.model.time_span ?? [];
    const chosen = Number.isFinite(time) && end > start;
    this.span = chosen ? [start, time] : this.model.time_span;
    const steps = chosen ? Math.max(2, Math.round((this.model.steps * (time - start)) / (end - start))) : null;
    for (const run of [this.run, this.other]) run.endAt(steps === this.model.steps ? null : steps);
  }

  set(parameters) {
    const { model } = this;
    this.controls.replaceChildren(...Object.entries(model.parameters).map(([name, limits]) => parameterControl(
      name, limits, this.span, parameters[name], (value) => this.predict({ ...this.run.parameters, [name]: value }), this.signal)));
    this.predict(parameters);
  }

  async predict(parameters) {
    await this.run.predict(parameters);
    if (!this.signal.aborted && !this.run.submitting) remember(inUrl("p", this.run.parameters));
  }

  pin(parameters) {
    remember(inUrl("b", parameters || this.run.parameters, Boolean(parameters)));
    this.pinned.textContent = parameters ? `B has ${Object.entries(parameters).map(([name, value]) => `${name} ${writeValue(value)}`).join(", ")}. The controls move A.` : "";
    [this.otherFailure, this.other.frames] = [null, []];
    this.other.predict(parameters || null);
    this.report();
  }

  watch() {
    for (const run of [this.run, this.other]) run.watch();
  }

  draw(index) {
    const runs = [this.run, this.other].filter((run) => run.frames[index]);
    const frames = runs.map((run) => run.frames[index]);
    const [frame, samples] = [frames[0], this.marking ? this.run.samples ?? [] : []];
    const among = runs.flatMap((run) => run.frames.filter((_, i) => i % 8 === 1 || i === run.frames.length - 1 || this.stage.mode === "all cells"));
    this.stage.draw(frames, among, (samples.find(({ last }) => last >= frame.step) ?? samples.at(-1))?.centres);
    this.plots.mark(frame);
    this.shown = frame;
    this.cuts.draw(frames, (polygon) => [this.run.frames.map(({ time }) => time), ...runs.map((run) => run.frames.map(({ values }) => values[polygon]))]);
  }

  plot() {
    const series = [this.run.series, this.other.series].filter(Boolean);
    if (this.run.series && !this.model.steady) this.plots.set(series);
    else if (this.run.series) {
      const names = Object.keys(series[0]).filter((name) => !["step", "time", "residual"].includes(name));
      const cell = (own, name) => (Math.abs(own[name][0]) < 0.01 * leastSpan(name, own) ? "0" : number(own[name][0], 5));
      this.values.replaceChildren(table(series[1] && ["", "A", "B"], names.map((name) => [name, ...series.map((own) => cell(own, name))])));
    }
    this.player.refresh();
  }

  /** Of the flow, and of the one that it is compared with. */
  report() {
    if (!this.run.status) return;
    const { timings, options, last_step: steps } = this.run.status;
    const [what, took] = [steps ? `${steps} steps` : "the steady flow", `${number(1000 * timings.solve_seconds, 2)} ms`];
    this.state.textContent = options.method.endsWith("interpolation")
      ? `Predicted ${what} in ${took} by ${options.method}; no equation was solved.`
      : `Solved ${what} in ${took} by ${options.method}, on ${options.points} of ${this.model.cells} cells.`;
    const both = [this.run.status, this.other.status].filter(Boolean);
    if (both[1] && both[1].options.method !== options.method) this.state.textContent += ` B is by ${both[1].options.method}.`;
    const warnings = both.flatMap((own, i) => own.warnings.map((text) => (this.other.parameters ? `${"AB"[i]}: ${text}` : text)));
    this.notices.replaceChildren(...notices("error", this.otherFailure ? [`B: ${this.otherFailure}`] : []),
      ...notices("warning", [...warnings, ...(this.model.warnings ?? [])]));
    const estimates = both.map((own) => ({ ...own.error_estimate, ...own.derived_errors }));
    const bounds = both.map((own) => ({ ...own.error_bound, ...own.derived_bounds }));
    const cell = (name) => (own, i) => percent(own[name]) + (name in bounds[i] ? ` (${percent(bounds[i][name])})` : "");
    this.estimate.replaceChildren(table(both[1] ? ["Estimated error (bound)", "A", "B"] : ["", "Estimated error (bound)"],
      Object.keys(estimates[0]).map((name) => [name, ...estimates.map(cell(name))])));
    for (const button of this.downloads) button.disabled = false;
    this.plot();
  }

  /** Nothing of an earlier prediction may stay, as if it were this one's. */
  fail(error) {
    this.state.textContent = "Failed.";
    this.notices.replaceChildren(...notices("error", [error.message]));
    this.player.restart((this.run.frames = []), 1);
    for (const part of [this.stage, this.plots, this.cuts]) part.clear();
    for (const element of [this.estimate, this.values]) element.replaceChildren();
    for (const button of this.downloads) button.disabled = true;
  }

  caption() {
    const { model, run, other, shown } = this;
    const when = model.steady ? "steady" : `t = ${number(shown.time, 6)} s`;
    const flows = other.parameters ? [`A: ${describe(run.parameters)}`, `B: ${describe(other.parameters)}`] : [describe(run.parameters)];
    const doubted = [run, other].some(({ status }) => status?.warnings.length);
    return [`${model.reference} by ${run.status.options.method}, ${when}${doubted ? ", with warnings" : ""}`, ...flows];
  }

  async download(kind) {
    if (kind === "Picture") return save(await this.stage.picture(this.caption()), `${this.model.name}.png`);
    const [path, ending] = FILES[kind];
    const stride = kind === "Table" ? "" : `&every=${this.run.every}`;
    return save(await (await call(`predictions/${this.run.job}/${path}${stride}`)).blob(), `${this.model.name}.${ending}`);
  }
}

export function flowPage(main, model, signal) {
  main.replaceChildren(...new Flow(model, signal).layOut());
}
