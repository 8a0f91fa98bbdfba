// One prediction on the server, and the frames that have come of it.

import { call, json, pause, snapshots } from "./api.js";

const MOST_FRAMES = 125;
const SETTLE_MILLISECONDS = 40; // between jobs while a slider is dragged
const PATIENCE_MILLISECONDS = 2500;

export class Run {
  /** `on` has `start`, `frame`, `done`, `stall` and `fail`. `wall()` names a patch to follow too. */
  constructor(model, stage, wall, on, signal) {
    Object.assign(this, { model, stage, wall, on, signal, frames: [] });
    this.endAt(null);
    signal.addEventListener("abort", () => this.drop());
  }

  /** The last step of the next predictions. Null is that of the training runs. */
  endAt(steps) {
    this.steps = steps;
    this.every = Math.max(1, Math.ceil((steps ?? this.model.steps) / MOST_FRAMES));
    this.count = Math.ceil((steps ?? this.model.steps) / this.every) + 1;
  }

  /** Stop following the job, and have the server forget it, which also cancels it. */
  drop() {
    this.watching?.abort();
    if (this.job) call(`predictions/${this.job}`, { method: "DELETE" }).catch(() => {});
    this.job = this.series = this.status = null;
  }

  /** One submission at a time: values that a slider passes meanwhile are never sent. */
  async predict(parameters) {
    this.parameters = parameters;
    this.drop();
    if (this.submitting) return;
    this.submitting = true;
    for (let sent = null; sent !== this.parameters && this.parameters && !this.signal.aborted;) {
      sent = this.parameters;
      this.on.start?.();
      try {
        this.job = (await json("predictions", { method: "POST", body: { model: this.model.reference, parameters: sent, steps: this.steps } })).id;
        if (sent === this.parameters && !this.signal.aborted) this.watch();
        else this.drop();
      } catch (error) {
        this.on.fail(error);
      }
      await pause(SETTLE_MILLISECONDS);
    }
    this.submitting = false;
  }

  async watch() {
    if (!this.job) return;
    this.watching?.abort();
    this.watching = new AbortController();
    const { job, stage, watching: { signal } } = this;
    const get = (part) => json(`predictions/${job}${part}`, { signal });
    const waiting = setTimeout(() => get("").then(({ stalled }) => stalled && this.on.stall?.(stalled), () => {}), PATIENCE_MILLISECONDS);
    try {
      const drawn = stage.views.length;
      const names = [...stage.views, ...(this.wall() ? [`surface:${this.wall()}`] : [])];
      const cut = await stage.mesh(names, this.parameters, signal);
      const views = (cut.drawn ??= cut.slice(0, drawn));
      const size = views.reduce((sum, view) => sum + view.cells.length, 0);
      const frames = [];
      for await (const { step, time, fields } of snapshots(job, { field: stage.source, every: this.every, views: names, signal })) {
        const values = stage.scalars(fields[stage.source]);
        frames.push({ step, time, views, values: values.subarray(0, size), wall: cut[drawn], along: values.subarray(size) });
        this.frames = frames;
        this.on.frame();
      }
      [this.status, this.series, { samples: this.samples }] = await Promise.all(["", "/quantities", "/samples"].map(get));
      this.on.done();
    } catch (error) {
      if (!signal.aborted) this.on.fail(error);
    } finally {
      clearTimeout(waiting);
    }
  }
}
