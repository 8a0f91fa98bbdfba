// The live page: a flow that runs on, and sliders that act on it as it does.

import { remember } from "./address.js";
import { json, pause } from "./api.js";
import { middle, numberInput, parameterControl } from "./controls.js";
import { Cuts } from "./cuts.js";
import { card, html, labelled, notices, number, percent } from "./dom.js";
import { parametersIn } from "./flow.js";
import { Plots } from "./plots.js";
import { Stage } from "./stage.js";

const FRAME_MILLISECONDS = 45;
const KEPT_STEPS = 400; // in the plots
const KEPT_FRAMES = 6; // that set the colours, one for each second

class Live {
  constructor(model, signal) {
    Object.assign(this, { model, signal, pace: Math.ceil(model.steps / 400), playing: true });
    this.wanted = Object.fromEntries(Object.entries(parametersIn(model, "p")).map(([name, value]) =>
      [name, typeof value === "number" ? value : middle(model.parameters[name])]));
    const usual = model.physics === "compressible" ? "p" : "|U|";
    this.stage = new Stage(model, signal, { usual, onchange: () => (this.recent = []), onredraw: () => this.draw() });
    this.plots = new Plots(signal);
    this.cuts = new Cuts(this.stage, signal);
    this.state = html("p", { id: "state" });
    this.notices = html("div", { class: "column", id: "notices", "aria-live": "polite" });
    this.button = html("button", { class: "primary", id: "play", onclick: () => (this.flow.failed ? this.restart() : this.play(!this.playing)) }, "Pause");
    this.restart();
  }

  restart() {
    this.flow = { parameters: { ...this.wanted }, series: {}, probed: {} };
    this.warned = null;
    this.recent = [];
    this.play(true);
  }

  play(playing) {
    this.playing = playing;
    this.button.textContent = playing ? "Pause" : "Play";
  }

  layOut() {
    const { model } = this;
    const controls = Object.entries(model.parameters).map(([name, limits]) => parameterControl(name, limits, null, this.wanted[name], (value) => {
      this.wanted[name] = value;
      if (!limits.schedule) this.restart(); // it cannot change during a flow
      clearTimeout(this.saving);
      this.saving = setTimeout(() => this.signal.aborted || remember({ [`p.${name}`]: value }), 150);
    }));
    const pace = numberInput("Steps for each frame", this.pace, (value) => (this.pace = Math.max(1, Math.round(value))), { step: 1, min: 1, max: 50 });
    this.trust = html("p", { class: "soft" });
    return [
      html("div", { class: "column side" },
        card("Parameters", controls),
        card("Flow", html("div", { class: "row" }, this.button, html("button", { onclick: () => this.restart() }, "Start again")),
          labelled("Steps for each frame", pace), this.state, this.trust, this.notices)),
      html("div", { class: "column main" }, card("", this.stage.tools(), this.stage.figures), this.cuts.element, this.plots.element),
    ];
  }

  /** Towards the sliders, no faster than the model has seen a parameter change. */
  nextParameters() {
    return Object.fromEntries(Object.entries(this.flow.parameters).map(([name, value]) => {
      const { minimum, maximum } = this.model.parameters[name];
      const most = this.pace * (this.model.fastest?.[name] ?? (maximum - minimum) / 20);
      const left = this.wanted[name] - value;
      return [name, Math.abs(left) <= most ? this.wanted[name] : value + Math.sign(left) * most];
    }));
  }

  async step() {
    const { flow, stage, signal } = this;
    const [parameters, field, names] = [this.nextParameters(), stage.field, stage.views];
    const views = await stage.mesh(names, parameters, signal);
    const body = { model: this.model.reference, parameters, steps: this.pace, state: flow.state, fields: [stage.source], views: names };
    const reply = await json("live", { method: "POST", body, signal });
    Object.assign(flow, { parameters, state: reply.state });
    if (flow !== this.flow || field !== stage.field) return;
    for (const [name, values] of Object.entries(reply.quantities)) flow.series[name] = [...flow.series[name] ?? [], ...values].slice(-KEPT_STEPS);
    this.frame = { step: reply.step, time: reply.time, views, values: stage.scalars(reply.fields[stage.source]) };
    if (!this.recent.length || reply.step >= this.recent.at(-1).step + 20 * this.pace) this.recent = [...this.recent, this.frame].slice(-KEPT_FRAMES);
    const now = Object.entries(parameters).map(([name, value]) => `${name} ${number(value)}`).join(", ");
    this.state.textContent = `t = ${number(reply.time, 5)} s, step ${reply.step}: ${now}`;
    this.trust.textContent = `By ${reply.method}. The error in U is about ${percent(reply.error_estimate.U)}, `
      + `with a bound of ${percent(reply.error_bound.U)}.`;
    if (String(reply.warnings) !== this.warned) this.notices.replaceChildren(...notices("warning", reply.warnings));
    this.warned = String(reply.warnings);
    this.plots.frame = this.frame;
    this.plots.set([flow.series]);
    this.draw();
  }

  draw() {
    if (!this.frame || !this.recent.length) return;
    this.stage.draw([this.frame], [...this.recent, this.frame]);
    this.cuts.draw([this.frame], (polygon) => this.probed(polygon));
  }

  /** Times and values, since the probe was placed or the field chosen. */
  probed(polygon) {
    const [{ flow, frame }, key] = [this, `${this.stage.field} ${polygon}`];
    if (flow.probed.key !== key) flow.probed = { key, rows: [] };
    const { rows } = flow.probed;
    if (rows.at(-1)?.[0] !== frame.time) rows.push([frame.time, frame.values[polygon]]);
    rows.splice(0, rows.length - KEPT_STEPS);
    return [rows.map(([time]) => time), rows.map(([, value]) => value)];
  }

  async go() {
    while (!this.signal.aborted) {
      const due = performance.now() + FRAME_MILLISECONDS;
      try {
        if (this.playing && !document.hidden) await this.step();
      } catch (error) {
        this.play(false);
        this.flow.failed = true; // its state leads to the same failure again
        this.notices.replaceChildren(...notices("error", [`${error.message}. Play starts a new flow.`]));
      }
      await pause(Math.max(0, due - performance.now()));
    }
  }
}

export const runsLive = (model) => Object.values(model.parameters).some((limits) => limits.schedule);

export function livePage(main, model, signal) {
  if (!runsLive(model)) throw new Error(`${model.name} takes no schedules, so it cannot run live. ${model.equations?.summary ?? ""}`);
  const live = new Live(model, signal);
  main.replaceChildren(...live.layOut());
  live.go();
}
