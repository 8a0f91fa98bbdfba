// The page for design: the best parameters, a Pareto front, and how much each parameter matters.

import { address, flowLink, remember } from "./address.js";
import { call, search } from "./api.js";
import { Chart, COLOURS } from "./chart.js";
import { numberInput } from "./controls.js";
import { card, describe, html, notices, number, select, table } from "./dom.js";

const PALE = "#a9c8ee";
const scrolling = (content) => html("div", { class: "scroll", tabindex: 0 }, content);

function suggestions(model) {
  const { forces = {}, probes = {}, patches = {} } = model.quantities;
  const names = [
    ...Object.entries(forces).flatMap(([name, own]) => (own.area ? ["cd", "cl"] : ["fx", "fy"]).map((label) => `${name}.${label}`)),
    ...[...Object.keys(probes), ...Object.keys(patches)].flatMap((name) => [`${name}.p`, `${name}.Ux`]),
  ];
  return model.steady ? names : names.flatMap((name) => [`${name}.mean`, `${name}.rms`]);
}

function bars(first, total) {
  const bar = (share, colour) => Object.assign(html("i"), { style: `width: ${100 * share}%; background: ${colour}` });
  return html("div", { class: "bars" }, html("span", {}, bar(total, PALE), bar(first, COLOURS[0])), `${first.toFixed(2)} / ${total.toFixed(2)}`);
}

class Design {
  constructor(model, signal) {
    Object.assign(this, { model, signal, window: [] });
    this.ranges = Object.fromEntries(Object.entries(model.parameters).map(([name, limits]) => [name, [limits.minimum, limits.maximum]]));
    this.goals = ["first", "second"].map((id, place) => ({
      id,
      sense: address().get(`${id}.sense`) === "maximise" ? "maximise" : "minimise",
      input: html("input", {
        type: "text", id, list: "quantities", size: 28, "aria-label": `The ${id} objective`,
        value: address().get(id) ?? (place ? "" : suggestions(model)[0] ?? ""), placeholder: place ? "none" : "",
      }),
    }));
    this.limits = html("textarea", { id: "constraints", rows: 2, placeholder: "body.cl >= 0.8" }, address().get("subject") ?? "");
    this.state = html("p", { id: "state", role: "status" });
    this.cancel = html("button", { disabled: true, onclick: () => call(`${this.job}/cancel`, { method: "POST" }).catch(() => {}) }, "Cancel");
    this.optimum = html("div", { class: "column", id: "optimum" }, html("p", { class: "soft" }, "Name what to improve, and press Optimise."));
    this.matters = html("div", { class: "column", id: "sensitivities" }, html("p", { class: "soft" }, "Press Sensitivities to see which parameters matter."));
    this.chart = new Chart("The Pareto front", 300, signal, { lines: false, dots: true, onpick: (i) => (location.hash = this.link(this.front[i])) });
  }

  layOut() {
    const pair = (title, [low, high], ends) => html("div", { class: "row" }, html("b", { class: "grow" }, title),
      html("span", { class: "row" }, numberInput(low, ends[0], (value) => (ends[0] = value)), "to", numberInput(high, ends[1], (value) => (ends[1] = value))));
    this.buttons = [
      html("button", { class: "primary", onclick: () => this.optimise() }, "Optimise"),
      html("button", { onclick: () => this.sensitivities() }, "Sensitivities"),
    ];
    const plan = card("Plan",
      html("datalist", { id: "quantities" }, suggestions(this.model).map((value) => html("option", { value }))),
      this.goals.map((goal) => html("div", { class: "row" },
        Object.assign(select(`${goal.id}-sense`, ["minimise", "maximise"], goal.sense, (sense) => (goal.sense = sense)), { ariaLabel: `The ${goal.id} objective's sense` }),
        goal.input)),
      html("label", {}, "Subject to, one on each line", this.limits),
      Object.entries(this.ranges).map(([name, ends]) => pair(name, [`Lowest ${name}`, `Highest ${name}`], ends)),
      html("p", { class: "soft" }, "Equal ends hold a parameter."),
      !this.model.steady && pair("Window (s)", ["The window's start", "The window's end"], this.window),
      html("div", { class: "row" }, this.buttons, this.cancel), this.state);
    return [html("div", { class: "column" }, plan), html("div", { class: "column" }, card("The optimum", this.optimum), card("Sensitivities", this.matters))];
  }

  get named() {
    return this.goals.map(({ sense, input }) => [sense, input.value.trim()]).filter(([, text]) => text);
  }

  link(design) {
    return flowLink(this.model.name, design.parameters);
  }

  async run(collection, settings, place, show) {
    const ranges = Object.entries(this.ranges);
    const body = {
      model: this.model.reference,
      parameters: Object.fromEntries(ranges.filter(([, [low, high]]) => low === high).map(([name, [low]]) => [name, low])),
      ranges: Object.fromEntries(ranges.filter(([, [low, high]]) => low !== high)),
      window: this.window.length ? [this.window[0], this.window[1]] : null,
      ...settings,
    };
    remember(Object.fromEntries([["subject", this.limits.value || null], ...this.goals.flatMap(({ id, sense, input }) => [[id, input.value || null], [`${id}.sense`, sense]])]));
    for (const button of this.buttons) button.disabled = true;
    try {
      const job = await search(collection, body, this.signal, (text, id) => {
        [this.state.textContent, this.job, this.cancel.disabled] = [text, `${collection}/${id}`, false];
      });
      place.replaceChildren(...show(job), ...notices(job.feasible === false ? "error" : "warning", job.warnings));
    } catch (error) {
      place.replaceChildren(...notices("error", [error.message]));
    }
    [this.state.textContent, this.cancel.disabled] = ["", true];
    for (const button of this.buttons) button.disabled = false;
  }

  async optimise() {
    const of = (wanted) => this.named.filter(([sense]) => sense === wanted).map(([, text]) => text);
    const constraints = this.limits.value.split("\n").filter((line) => line.trim());
    this.front = null;
    await this.run("optimisations", { minimise: of("minimise"), maximise: of("maximise"), subject_to: constraints }, this.optimum, (job) => this.shown(job));
    if (!this.front) return;
    const [x, y] = this.front[0].objectives.map((own) => own.expression);
    this.chart.show([0, 1].map((i) => this.front.map((design) => design.objectives[i].value)), x, y);
  }

  shown(job) {
    const figure = ({ value, error_bound: bound }) => `${number(value, 5)} ± ${number(bound, 2)}`;
    const rows = [
      ...Object.entries(job.parameters).map(([name, value]) => [name, number(value, 5)]),
      ...job.objectives.map((own) => [own.expression, figure(own)]),
      ...job.constraints.map((own) => [own.constraint, `margin ${figure({ ...own, value: own.margin })}`]),
    ];
    const best = [
      table(["", job.feasible ? "Value, with its error bound" : "The nearest, which is not feasible"], rows),
      html("p", {}, `By ${job.method}, after ${job.solves} predictions. `, html("a", { href: this.link(job) }, "See this flow")),
    ];
    if (!(this.front = job.front)) return best;
    const listed = job.front.map((design) => [html("a", { href: this.link(design) }, describe(design.parameters)), ...design.objectives.map(figure)]);
    return [this.chart.element, scrolling(table(["On the front", ...job.objectives.map((own) => own.expression)], listed)), html("p", {}, "The nearest to the best of both:"), ...best];
  }

  sensitivities() {
    return this.run("sensitivities", { of: this.named.map(([, text]) => text) }, this.matters, ({ derivatives, sobol, parameters, method }) => [
      ...Object.entries(derivatives).map(([quantity, slopes]) => scrolling(table([quantity, "Sobol index, alone / with interactions", "Derivative"],
        Object.entries(slopes).map(([name, slope]) => [name, bars(sobol.first_order[quantity][name], sobol.total[quantity][name]), number(slope)])))),
      html("p", { class: "soft" }, `An index is a parameter's share of the variance over these ranges, to about ${number(sobol.sampling_error, 1)}. The derivatives are at ${describe(parameters)}, by ${method}.`),
    ]);
  }
}

export function optimisePage(main, model, signal) {
  main.replaceChildren(...new Design(model, signal).layOut());
}
