// A plot of a value over the last minutes. A value holds until the next, and a gap stays a gap.

import { fill, h, svg } from "./dom.js";
import { clock } from "./values.js";

/** @typedef {{time: number, value: number | undefined}} Sample One with no value starts a gap. */

const MINUTES = [1, 5, 15];
const MAX_SAMPLES = 20_000;
const [HEIGHT, TOP, BOTTOM, RIGHT] = [190, 10, 24, 8];
/** The width of a character on the axes, in pixels. */
const CHARACTER = 7;

export class Trend {
  /** @type {Sample[]} */
  #samples = [];
  /** The pointer's distance from the left edge. @type {number | undefined} */
  #pointer;
  #plot = svg("svg", { class: "plot", role: "img", height: HEIGHT });
  #span = h(
    "select",
    { "aria-label": "Length of the trend", onchange: () => this.draw() },
    MINUTES.map((value) => h("option", { value }, `Last ${value} min`)),
  );
  #readout = h("span", { class: "muted" });
  element = h(
    "div",
    { class: "trend", hidden: true },
    this.#plot,
    h("div", { class: "toolbar" }, this.#readout, this.#span),
  );

  constructor() {
    this.#plot.addEventListener("pointermove", (event) => {
      this.#pointer = /** @type {PointerEvent} */ (event).clientX - this.#plot.getBoundingClientRect().left;
      this.draw();
    });
    this.#plot.addEventListener("pointerleave", () => (this.#pointer = undefined));
  }

  /** @param {number | undefined} value */
  add(value, time = Date.now()) {
    const last = this.#samples.at(-1);
    if (last?.value === value) return;
    this.#samples.push({ time: Math.max(time, last?.time ?? 0), value });
    if (this.#samples.length > MAX_SAMPLES) this.#samples.splice(0, MAX_SAMPLES / 10);
    this.element.hidden = false;
  }

  draw() {
    const width = this.#plot.clientWidth;
    if (width === 0) return;
    const [end, span] = [Date.now(), Number(this.#span.value) * 60_000];
    const start = end - span;
    const samples = this.#samples.slice(
      Math.max(
        0,
        this.#samples.findLastIndex((sample) => sample.time <= start),
      ),
    );
    const values = samples.flatMap((sample) => sample.value ?? []);
    const [least, most] = values.length > 0 ? [Math.min(...values), Math.max(...values)] : [0, 1];
    const ticks = ticksFor(least, most);
    const [low, high] = [ticks[0], ticks[ticks.length - 1]];
    const left = 12 + CHARACTER * Math.max(...ticks.map((tick) => `${tick}`.length));
    const [right, bottom] = [width - RIGHT, HEIGHT - BOTTOM];
    const x = (/** @type {number} */ time) => Math.round(left + Math.max(0, (time - start) / span) * (right - left));
    // Halves keep the difference of the largest doubles finite.
    const y = (/** @type {number} */ value) =>
      (bottom - ((value / 2 - low / 2) / (high / 2 - low / 2 || 1)) * (bottom - TOP)).toFixed(1);

    let line = "";
    /** @type {Element[]} */
    const gaps = [];
    samples.forEach(({ time, value }, index) => {
      const [from, to] = [x(time), x(samples[index + 1]?.time ?? end)];
      if (value === undefined)
        gaps.push(svg("rect", { class: "gap", x: from, y: TOP, width: Math.max(2, to - from), height: bottom - TOP }));
      else line += `${samples[index - 1]?.value === undefined ? `M${from} ` : "V"}${y(value)}H${to}`;
    });

    const step = span / (width < 480 ? 2 : 4);
    const times = Array.from({ length: span / step }, (_, index) => (Math.ceil(start / step) + index) * step);
    const pointed = this.#pointer !== undefined && this.#pointer >= left ? Math.min(this.#pointer, right) : undefined;
    fill(
      this.#plot,
      ticks.flatMap((tick) => [
        svg("line", { class: "grid", x1: left, x2: right, y1: y(tick), y2: y(tick) }),
        svg("text", { x: left - 8, y: y(tick), dy: 4, "text-anchor": "end" }, `${tick}`),
      ]),
      times.map(
        (time) =>
          x(time) < width - 4 * CHARACTER &&
          svg("text", { x: x(time), y: HEIGHT - 5, "text-anchor": "middle" }, clock(time)),
      ),
      gaps,
      svg("path", { class: "line", d: line }),
      pointed !== undefined && svg("line", { class: "cursor", x1: pointed, x2: pointed, y1: TOP, y2: bottom }),
    );
    const range =
      values.length > 0 ? `Lowest ${rounded(least)}, highest ${rounded(most)}.` : "No good value in this time.";
    const summary = gaps.length > 0 ? `${range} Shaded: no good value.` : range;
    this.#plot.setAttribute("aria-label", `Trend. ${summary}`);
    this.#readout.textContent =
      pointed === undefined ? summary : this.#at(start + ((pointed - left) / (right - left)) * span);
  }

  /** @param {number} time */
  #at(time) {
    const value = this.#samples.findLast((sample) => sample.time <= time)?.value;
    return `${clock(time)}: ${value === undefined ? "no good value" : rounded(value)}`;
  }
}

/** The plot works in doubles, which do not hold every 64-bit number. @param {number} value */
const rounded = (value) => (Math.abs(value) > Number.MAX_SAFE_INTEGER ? `about ${value.toPrecision(6)}` : `${value}`);

/** A few round numbers that enclose the range. @param {number} least @param {number} most */
function ticksFor(least, most) {
  const size = Math.max(Math.abs(least), Math.abs(most));
  const margin = most - least > size * 1e-10 ? 0 : size / 20 || 1;
  const rough = (most - least + 2 * margin) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  const [first, last] = [Math.floor((least - margin) / step), Math.ceil((most + margin) / step)];
  const length = Number.isFinite(last - first) ? last - first + 1 : 0;
  const ticks = Array.from({ length }, (_, index) => Number(((first + index) * step).toPrecision(14)));
  return length > 1 && ticks.every(Number.isFinite) ? ticks : [least, most];
}
