// The colour bar. It says what the field truly spans, and marks an end beyond which it goes.

import { gradient } from "./colours.js";
import { html, number } from "./dom.js";

export class Legend {
  constructor(main) {
    this.title = html("div");
    this.bar = html("div", { class: "bar" });
    this.ticks = html("div", { class: "ticks", id: main && "ticks" });
    this.truth = html("div", { class: "truth", id: main && "span" });
    this.element = html("div", { class: "legend", hidden: true }, this.title, this.bar, this.ticks, this.truth);
  }

  show(label, values, [low, high], stops) {
    let [least, most, clipped] = [Infinity, -Infinity, 0];
    for (const value of values) {
      [least, most] = [Math.min(least, value), Math.max(most, value)];
      clipped += value < low || value > high;
    }
    const digits = Math.min(12, 3 + Math.max(0, Math.ceil(Math.log10(Math.max(-low, high) / (high - low)))));
    const text = (value) => number(value, digits);
    this.texts = [low, (low + high) / 2, high].map(text);
    this.stops = stops;
    this.element.hidden = false;
    this.title.textContent = label;
    this.bar.style.background = gradient(stops);
    this.bar.classList.toggle("below", least < low);
    this.bar.classList.toggle("above", most > high);
    this.ticks.replaceChildren(...this.texts.map((tick) => html("span", {}, tick)));
    this.truth.textContent = `Spans ${text(least)} to ${text(most)}${clipped ? `; ${clipped} cells are clipped` : ""}`;
  }

  /** The same on a picture, in a strip 64 high. */
  paint(pen, x, y, width) {
    const fill = pen.createLinearGradient(x, 0, x + width, 0);
    this.stops.forEach((stop, i) => fill.addColorStop(i / (this.stops.length - 1), `rgb(${stop})`));
    pen.fillStyle = fill;
    pen.fillRect(x, y + 24, width, 12);
    Object.assign(pen, { fillStyle: "#fff", font: "13px system-ui", textAlign: "left" });
    pen.fillText(`${this.title.textContent}. ${this.truth.textContent}`, x, y + 16);
    this.texts.forEach((text, i) => {
      pen.textAlign = ["left", "center", "right"][i];
      pen.fillText(text, x + (i * width) / 2, y + 52);
    });
  }
}
