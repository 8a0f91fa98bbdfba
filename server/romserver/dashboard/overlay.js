// What is drawn over the field: axes, the mesh's edges, the sample, the probe and the line.

import { project } from "./camera.js";
import { number } from "./dom.js";

function ticks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

export const centreOf = ({ points, offsets }, polygon) => [0, 1, 2].map((axis) => {
  const corners = points.slice(offsets[polygon], offsets[polygon + 1]);
  return corners.reduce((sum, corner) => sum + corner[axis], 0) / corners.length;
});

function label(pen, text, x, y) {
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

function drawAxes(pen, camera, pixel, width, height) {
  Object.assign(pen, { font: "11px system-ui", fillStyle: "#fff", strokeStyle: "#10161d", lineWidth: 3, lineJoin: "round" });
  const origin = pixel([0, 0, 0]);
  const along = (axis) => pixel([0, 1, 2].map((other) => Number(other === axis))).map((end, i) => end - origin[i]);
  if (camera.pose[3] || camera.pose[4]) { // a turned view has no scale to read, only directions
    for (const axis of [0, 1, 2]) {
      const [dx, dy] = along(axis).map((length) => (26 * length) / camera.scale(width, height));
      for (let i = 0; i < 12; i++) pen.fillRect(40 + (dx * i) / 12, height - 40 + (dy * i) / 12, 2, 2);
      label(pen, "xyz"[axis], 38 + 1.2 * dx, height - 36 + 1.2 * dy);
    }
    return;
  }
  camera.axes.forEach((axis, upright) => {
    const [scale, length] = [along(axis)[upright], upright ? height : width];
    const ends = [28, length - 28].map((at) => (at - origin[upright]) / scale).sort((a, b) => a - b);
    pen.textAlign = upright ? "left" : "center";
    for (const value of ticks(...ends, length / 80)) {
      const at = origin[upright] + value * scale;
      pen.fillRect(...(upright ? [0, at, 5, 1] : [at, height - 5, 1, 5]));
      label(pen, number(value, 6), ...(upright ? [8, at + 4] : [at, height - 9]));
    }
    pen.textAlign = upright ? "left" : "right";
    label(pen, `${"xyz"[axis]} (m)`, ...(upright ? [6, 14] : [width - 4, height - 22]));
  });
}

export function drawOverlay(pen, camera, [width, height], { views, edges, sample, probe, line }) {
  const rows = camera.rows(width, height);
  const pixel = (point) => project(rows, point).slice(0, 2).map((c, i) => (i ? (1 - c) * height : (1 + c) * width) / 2);
  pen.reset();
  pen.scale(devicePixelRatio, devicePixelRatio);
  if (edges) {
    const { points, offsets } = views[0];
    for (let polygon = 0; polygon + 1 < offsets.length; polygon++) {
      pen.moveTo(...pixel(points[offsets[polygon + 1] - 1]));
      for (let i = offsets[polygon]; i < offsets[polygon + 1]; i++) pen.lineTo(...pixel(points[i]));
    }
    Object.assign(pen, { strokeStyle: "#0007", lineWidth: 0.5 });
    pen.stroke();
  }
  const dot = (centre, radius, fillStyle) => {
    Object.assign(pen, { fillStyle, strokeStyle: "#fff", lineWidth: 1 });
    pen.beginPath();
    pen.arc(...pixel(centre), radius, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
  };
  for (const centre of sample ?? []) dot(centre, 3, "#ff5a4f");
  if (line?.length === 2) {
    Object.assign(pen, { strokeStyle: "#fff", lineWidth: 1.5 });
    pen.beginPath();
    for (const end of line) pen.lineTo(...pixel(end));
    pen.stroke();
  }
  for (const end of line ?? []) dot(end, 3, "#10161d");
  if (probe) dot(probe, 5, "#10161d");
  drawAxes(pen, camera, pixel, width, height);
}
