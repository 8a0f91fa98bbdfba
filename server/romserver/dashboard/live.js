// The live page: a flow that runs on, and sliders that act on it as it does.

import { remember } from "./address.js";
import { json, pause } from "./api.js";
import { middle, numberInput, parameterControl } from "./controls.js";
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
    this.state = html("p", { id: "state" });
    this.notices = html("div", { class: "column", id: "notices", "aria-live": "polite" });
    this.button = html("button", { class: "primary", id: "play", onclick: () => this.play(!this.playing) }, "Pause");
    this.restart();
  }

  restart() {
    this.flow = { parameters: { ...this.wanted }, series: {} };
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
    const typical = model.errors?.rom?.U;
    return [
      html("div", { class: "column side" },
        card("Parameters", controls),
        card("Flow", html("div", { class: "row" }, this.button, html("button", { onclick: () => this.restart() }, "Start again")),
          labelled("Steps for each frame", pace), this.state, this.notices,
          typical && html("p", { class: "soft" }, `In training's checks U was ${percent(typical)} wrong. `
            + "Errors are larger under fast changes, and an oscillation's phase drifts with time."))),
      html("div", { class: "column main" }, card("", this.stage.tools(), this.stage.figures), this.plots.element),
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
    if (String(reply.warnings) !== this.warned) this.notices.replaceChildren(...notices("warning", reply.warnings));
    this.warned = String(reply.warnings);
    this.plots.frame = this.frame;
    this.plots.set([flow.series]);
    this.draw();
  }

  draw() {
    if (this.frame && this.recent.length) this.stage.draw([this.frame], [...this.recent, this.frame]);
  }

  async go() {
    while (!this.signal.aborted) {
      const due = performance.now() + FRAME_MILLISECONDS;
      try {
        if (this.playing && !document.hidden) await this.step();
      } catch (error) {
        this.play(false);
        this.warned = null;
        this.notices.replaceChildren(...notices("error", [error.message]));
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
