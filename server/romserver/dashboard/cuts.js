// Plots of the field itself: at a probe over time, along a wall, and over a line.

import { Chart } from "./chart.js";
import { html, number } from "./dom.js";
import { centreOf } from "./overlay.js";

const place = (point) => `(${point.map((coordinate) => number(coordinate, 3)).join(", ")})`;

/** The polygons of a view that the line crosses, and how far along it each is met. */
function crossed(view, [from, to]) {
  const [across, up] = view.axes;
  const [dx, dy] = [to[across] - from[across], to[up] - from[up]];
  const length = Math.hypot(dx, dy);
  const local = view.points.map((point) => {
    const [x, y] = [point[across] - from[across], point[up] - from[up]];
    return [(x * dx + y * dy) / length, (y * dx - x * dy) / length];
  });
  const found = { polygons: [], distances: [] };
  view.cells.forEach((_, polygon) => {
    const corners = local.slice(view.offsets[polygon], view.offsets[polygon + 1]);
    const meets = corners.flatMap(([along, aside], i) => {
      const [nextAlong, nextAside] = corners[(i + 1) % corners.length];
      return (aside > 0) === (nextAside > 0) ? [] : [along + ((nextAlong - along) * aside) / (aside - nextAside)];
    });
    if (!meets.length || Math.max(...meets) < 0 || Math.min(...meets) > length) return;
    found.polygons.push(polygon);
    found.distances.push((Math.min(...meets) + Math.max(...meets)) / 2);
  });
  return found;
}

export class Cuts {
  constructor(stage, signal) {
    this.stage = stage;
    const panel = (id, description, options) => {
      const chart = new Chart(description, 170, signal, options);
      const title = html("h2");
      return { chart, title, card: html("section", { class: "card", id, hidden: true }, title, chart.element) };
    };
    this.panels = {
      probe: panel("probe", "The field at the probe, over time"),
      wall: panel("along", "The field along the wall", { lines: false, dots: true }),
      line: panel("over", "The field over the line"),
    };
    this.element = html("div", { class: "charts" }, Object.values(this.panels).map(({ card }) => card));
  }

  clear() {
    for (const { card } of Object.values(this.panels)) card.hidden = true;
  }

  /** `frames` are those shown, one for each flow. `history()` gives the probe's times and values. */
  draw(frames, history) {
    this.drawProbe(frames[0], history);
    this.drawWall(frames);
    this.drawLine(frames);
  }

  drawProbe(frame, history) {
    const [{ polygon, label, probe, range, model }, { card, title, chart }] = [this.stage, this.panels.probe];
    card.hidden = !probe;
    if (!probe) return;
    title.textContent = `Probe at ${place(probe)}: ${number(frame.values[polygon], 6)}`;
    if (model.steady) return;
    chart.show(history(polygon), "time (s)", label, { least: 2e-3 * (range[1] - range[0]) });
    chart.mark(frame.time);
  }

  /** Against the axis along which the wall is longest. */
  drawWall(frames) {
    const [{ wall, views }, { card, title, chart }] = [frames[0], this.panels.wall];
    card.hidden = !wall;
    if (!wall) return;
    wall.centres ??= wall.cells.map((_, face) => centreOf(wall, face));
    const spread = (axis) => wall.centres.reduce((most, centre) => Math.max(most, Math.abs(centre[axis] - wall.centres[0][axis])), 0);
    const [across, up] = views[0].axes;
    const axis = spread(across) >= 0.5 * spread(up) ? across : up;
    title.textContent = `In the cells along ${wall.name.slice("surface:".length)}`;
    const columns = frames.map(({ along }) => Array.from(along));
    chart.show([wall.centres.map((centre) => centre[axis]), ...columns], `${"xyz"[axis]} (m)`, this.stage.label);
  }

  drawLine(frames) {
    const [{ line, label }, { card, title, chart }] = [this.stage, this.panels.line];
    card.hidden = !line;
    if (!line) return;
    title.textContent = line.length < 2 ? `Click the line's ${line.length ? "end" : "start"}` : `From ${place(line[0])} to ${place(line[1])}`;
    if (line.length < 2) return chart.clear();
    const view = frames[0].views[0];
    if (this.cut?.line !== line || this.cut.view !== view) this.cut = { line, view, ...crossed(view, line) };
    const columns = frames.map(({ values }) => this.cut.polygons.map((polygon) => values[polygon]));
    chart.show([this.cut.distances, ...columns], "distance (m)", label);
  }
}
