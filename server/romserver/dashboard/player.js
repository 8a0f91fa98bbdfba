// The frames that have come so far, and the bar that plays and scrubs them.

import { address, remember } from "./address.js";
import { html, number } from "./dom.js";

const FRAME_MILLISECONDS = 45;

export class Player {
  /** `show(index)` draws. Until the user picks a step, the newest frame is shown. */
  constructor(show, signal) {
    this.show = show;
    this.frames = [];
    this.wanted = Number(address().get("step") ?? NaN);
    this.button = html("button", { class: "primary", id: "play", onclick: () => this.play(!this.timer) }, "Play");
    this.bar = html("input", { type: "range", class: "grow", id: "scrub", min: 0, max: 0, "aria-label": "Time" });
    this.bar.addEventListener("input", () => {
      this.seek(this.bar.valueAsNumber);
      this.play(false);
    });
    this.clock = html("output", { id: "clock", class: "soft" });
    this.element = html("div", { class: "row" }, this.button, this.bar, this.clock);
    signal.addEventListener("abort", () => {
      clearInterval(this.timer);
      clearTimeout(this.saving);
    });
  }

  /** `frames` grows as they come, up to `count`. */
  restart(frames, count) {
    this.frames = frames;
    this.bar.max = count - 1;
    this.clock.textContent = "";
  }

  grown() {
    if (this.frames.length === 1) this.refresh();
    else this.pending ??= setTimeout(() => this.refresh(), FRAME_MILLISECONDS);
  }

  refresh() {
    clearTimeout(this.pending);
    this.pending = null;
    if (!this.frames.length) return;
    const found = this.frames.findIndex((frame) => frame.step >= this.wanted);
    this.index = found < 0 ? this.frames.length - 1 : found;
    const frame = this.frames[this.index];
    this.bar.value = this.index;
    this.clock.textContent = `t = ${number(frame.time, 6)} s, step ${frame.step}`;
    this.bar.setAttribute("aria-valuetext", this.clock.textContent);
    this.show(this.index);
  }

  seek(index) {
    this.wanted = this.frames[Math.min(index, this.frames.length - 1)]?.step;
    this.refresh();
  }

  play(playing) {
    clearInterval(this.timer);
    const next = () => this.seek(this.index >= Number(this.bar.max) ? 0 : this.index + 1);
    this.timer = playing ? setInterval(next, FRAME_MILLISECONDS) : null;
    this.button.textContent = playing ? "Pause" : "Play";
    clearTimeout(this.saving);
    if (!playing) this.saving = setTimeout(() => remember({ step: this.wanted }), 150);
  }
}
