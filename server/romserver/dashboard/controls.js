// A parameter's control: a slider, or where the model allows it a schedule's editor.

import { Chart, extent } from "./chart.js";
import { html, labelled, number } from "./dom.js";

const round = (value) => Number(value.toPrecision(4));

export function numberInput(label, value, onvalue, attributes = {}) {
  const onchange = ({ target }) => Number.isFinite(target.valueAsNumber) && onvalue(target.valueAsNumber);
  return html("input", { type: "number", step: "any", value, "aria-label": label, onchange, ...attributes });
}

export const middle = ({ minimum, maximum }) => round((minimum + maximum) / 2);

function slider(name, { minimum, maximum }, value, onvalue) {
  const step = (maximum - minimum) / 300 || 1;
  const range = html("input", { type: "range", class: "grow", min: minimum, max: maximum, step, value, "aria-label": name });
  const exact = numberInput(`${name}, exactly`, value, (typed) => onvalue((range.value = typed)));
  range.addEventListener("input", () => onvalue((exact.value = Number(range.valueAsNumber.toPrecision(6)))));
  return [html("div", { class: "row" }, range, exact)];
}

function scheduleEditor(name, { minimum, maximum }, span, schedule, onvalue, signal) {
  const { times, values } = structuredClone(schedule);
  const chart = new Chart(`The schedule of ${name}; its points can be dragged up and down`, 150, signal, { dots: true });
  const rows = html("div", { class: "column" });
  let dragged = null;

  function plot() {
    const yRange = dragged === null ? extent([minimum, maximum, ...values]) : chart.ranges[1];
    chart.show([times, values], "time (s)", null, { xRange: extent([...span, ...times]), yRange });
  }
  const place = (event) => {
    const box = chart.plot.over.getBoundingClientRect();
    return [chart.plot.posToVal(event.clientX - box.left, "x"), chart.plot.posToVal(event.clientY - box.top, "y")];
  };
  function changed(relist) {
    plot();
    if (relist) list();
    onvalue(structuredClone({ times, values }));
  }
  const edit = (change, relist) => (given) => {
    change(given);
    changed(relist);
  };
  function list() {
    rows.replaceChildren(...times.map((time, i) => {
      const remove = edit(() => [times, values].forEach((column) => column.splice(i, 1)), true);
      return html("div", { class: "row" },
        numberInput(`Time ${i + 1}`, time, edit((typed) => (times[i] = typed))),
        numberInput(`Value ${i + 1}`, values[i], edit((typed) => (values[i] = typed))),
        html("button", { "aria-label": `Remove point ${i + 1}`, disabled: times.length < 2, onclick: remove }, "×"));
    }));
  }
  function splitWidestGap() {
    const ends = [...times.slice(1), Math.max(span[1], times.at(-1) + (times.length < 2))];
    const i = ends.reduce((best, end, at) => (end - times[at] > ends[best] - times[best] ? at : best), 0);
    times.splice(i + 1, 0, round((times[i] + ends[i]) / 2));
    values.splice(i + 1, 0, round((values[i] + (values[i + 1] ?? values[i])) / 2));
  }

  chart.element.addEventListener("pointerdown", (event) => {
    const gaps = times.map((time) => Math.abs(time - place(event)[0]));
    dragged = gaps.indexOf(Math.min(...gaps));
    chart.element.setPointerCapture(event.pointerId);
  });
  chart.element.addEventListener("pointermove", (event) => {
    if (dragged === null) return;
    const value = place(event)[1];
    values[dragged] = round(Math.min(chart.ranges[1][1], Math.max(chart.ranges[1][0], value)));
    changed(true);
  });
  chart.element.addEventListener("lostpointercapture", () => (dragged = null));
  plot();
  list();
  return [chart.element, rows, html("button", { onclick: edit(splitWidestGap, true) }, "Add a point")];
}

export function parameterControl(name, limits, span, initial, onvalue, signal) {
  const body = html("div", { class: "column" });
  let value = initial;
  const set = (changed) => onvalue((value = changed));
  const fill = () => body.replaceChildren(...(typeof value === "number"
    ? slider(name, limits, value, set)
    : scheduleEditor(name, limits, span, value, set, signal)));
  function toggle({ target }) {
    const times = [0, 1, 2, 3, 4].map((i) => round(span[0] + (i * (span[1] - span[0])) / 4));
    set(target.checked ? { times, values: times.map(() => value) } : value.values[0]);
    fill();
  }
  fill();
  const varying = html("input", { type: "checkbox", checked: typeof value !== "number", onchange: toggle });
  return html("div", { class: "column" },
    html("div", {}, html("b", {}, name), html("span", { class: "soft" }, ` trained on ${number(limits.minimum)} to ${number(limits.maximum)}`)),
    body,
    limits.schedule && span && labelled(varying, "Vary in time"));
}
