// An orthographic camera. `right`, `up` and `toward` are unit vectors in the mesh's coordinates.

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const unit = (axis) => [0, 1, 2].map((other) => Number(other === axis));
const mix = (x, a, y, b) => a.map((value, i) => x * value + y * b[i]);

export class Camera {
  /** Faces the plane of `axes`, framing the box `low` to `high`. */
  constructor(axes, low, high, { turned, depth }) {
    this.axes = axes;
    this.size = axes.map((axis) => high[axis] - low[axis]);
    this.middle = mix(0.5, low, 0.5, high);
    this.turned = turned;
    this.depth = depth;
    this.reset();
  }

  reset() {
    this.pose = [0, 0, 1, ...(this.turned ? [0.55, 0.3] : [0, 0])]; // pan x, pan y, zoom, yaw, pitch
  }

  get basis() {
    const [yaw, pitch] = this.pose.slice(3);
    const [u, v] = this.axes.map(unit);
    const w = [u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]];
    const level = mix(Math.sin(yaw), u, Math.cos(yaw), w);
    return {
      right: mix(Math.cos(yaw), u, -Math.sin(yaw), w),
      up: mix(Math.cos(pitch), v, -Math.sin(pitch), level),
      toward: mix(Math.sin(pitch), v, Math.cos(pitch), level),
    };
  }

  /** Pixels for each unit of length. */
  scale(width, height) {
    return this.pose[2] * Math.min(width / this.size[0], height / this.size[1]);
  }

  /** The rows (x, y, z, constant) that take a point to clip space. */
  rows(width, height) {
    const { right, up, toward } = this.basis;
    const scale = 2 * this.scale(width, height);
    const row = (axis, factor, shift) => [...axis.map((a) => factor * a), -factor * (dot(axis, this.middle) + shift)];
    return [row(right, scale / width, this.pose[0]), row(up, scale / height, this.pose[1]), row(toward, -1 / this.depth, 0)];
  }

  pan(dx, dy, width, height) {
    this.pose[0] -= dx / this.scale(width, height);
    this.pose[1] += dy / this.scale(width, height);
  }

  /** Zoom about the pixel (x, y). */
  zoom(factor, x, y, width, height) {
    this.pan(width / 2 - x, height / 2 - y, width, height);
    this.pose[2] = Math.min(2000, Math.max(0.1, this.pose[2] * factor));
    this.pan(x - width / 2, y - height / 2, width, height);
  }

  turn(dx, dy) {
    this.pose[3] -= dx / 150;
    this.pose[4] = Math.min(1.5, Math.max(-1.5, this.pose[4] + dy / 150));
  }
}

export const project = (rows, point) => rows.map((row) => dot(row, point) + row[3]);
