// Every member of a fleet on one plot. Plotly draws the axes and zooms; the members are painted on
// a canvas over them, since thousands of SVG markers would take a fifth of a second to redraw.

import { Chart, axis, axisTitle, colour } from "./chart.js";
import { el } from "./dom.js";
import { isDate } from "./format.js";
import { scaleOf } from "./space-figures.js";

const MARGIN = { l: 64, r: 10, t: 8, b: 44 };
const REACH = 14; // Pixels within which the pointer means a member.
const MOST_LABELS = 40;
const TONES = { ok: "estimate", recovered: "recovered", outlier: "outlier", lost: "lost" };

/** Returns a member's place along an axis: a state, or "t" for the time of its newest row. */
export const valueOf = ({ latest }, name) => (name === "t" ? latest?.t : latest?.mean[name]);

export class FleetPlot {
  #chart;
  #canvas = el("canvas");
  #tip = el("span.tip", { hidden: true });
  #dots = []; // { key, status, chosen, x, y }, and `left` and `top` once painted.
  #marked = null;
  #zooms = 0;
  #listening = false;

  /** `open(key)` is called when a member is clicked. */
  constructor(signal, open) {
    this.#chart = new Chart(signal);
    const { element, plot } = this.#chart;
    this.element = element;
    element.append(this.#canvas, this.#tip);
    let pressed = null;
    plot.addEventListener("pointerdown", (event) => (pressed = event.button === 0 && event));
    const release = (event) => {
      const moved = pressed && Math.hypot(event.x - pressed.x, event.y - pressed.y);
      const dot = pressed && moved < 5 && this.#nearest(event);
      pressed = null;
      if (dot) open(dot.key);
    };
    addEventListener("pointerup", release, { signal });
    plot.addEventListener("pointermove", (event) => this.mark(this.#nearest(event)?.key));
    plot.addEventListener("pointerleave", () => this.mark());
  }

  /** Forgets the zoom, from the next drawing on. */
  fit() {
    this.#zooms++;
  }

  /** Draws the members on a plane, `{ x, y, unit }`. Those that aren't `chosen` are pale. */
  async draw(members, chosen, { x, y, unit }) {
    const placed = members.filter(({ latest }) => latest);
    const dated = (name) => name === "t" && isDate(placed[0].latest.t);
    this.#dots = placed.map((member) => ({
      key: member.key,
      status: member.latest.status,
      chosen: chosen.has(member),
      x: valueOf(member, x) * (dated(x) ? 1000 : 1),
      y: valueOf(member, y) * (dated(y) ? 1000 : 1),
    }));
    if (!placed.length) {
      [this.#listening, this.#canvas.width, this.#tip.hidden] = [false, 0, true];
      return this.#chart.draw("Waiting for rows");
    }
    const ends = (name) =>
      [Math.min, Math.max].map((end) => end(...this.#dots.map((d) => d[name])));
    const corners = { x: ends("x"), y: ends("y"), mode: "markers", hoverinfo: "none" };
    const along = (name) => ({
      title: axisTitle(name),
      type: dated(name) ? "date" : "linear",
      automargin: false,
    });
    const layout = {
      xaxis: axis(along(x)),
      yaxis: axis({ ...along(y), ...scaleOf(unit, (corners.y[0] + corners.y[1]) / 2) }),
      margin: MARGIN,
      hovermode: false,
      uirevision: JSON.stringify([x, y, this.#zooms]),
    };
    await this.#chart.draw({ data: [{ ...corners, marker: { opacity: 0, size: 20 } }], layout });
    if (!this.#listening) this.#chart.plot.on?.("plotly_afterplot", () => this.#paint());
    this.#listening = Boolean(this.#chart.plot.on);
    this.#paint();
  }

  /** Names the member with this key on the plot; with no key, none. */
  mark(key) {
    this.#marked = key;
    const dot = key !== undefined && this.#dots.find((each) => each.key === key && each.inside);
    this.#tip.hidden = !dot;
    this.element.classList.toggle("pointing", Boolean(dot));
    if (!dot) return;
    this.#tip.textContent = key;
    this.#tip.classList.toggle("leftward", dot.left > this.element.clientWidth / 2);
    Object.assign(this.#tip.style, { left: `${dot.left}px`, top: `${dot.top}px` });
  }

  #paint() {
    const { layout } = this.#chart.plot;
    if (!layout?.xaxis.range) return;
    const { clientWidth: width, clientHeight: height } = this.element;
    const toPixels = ({ range, type }, from, to) => {
      const read = (end) =>
        type === "date" && typeof end === "string" ? millisecondsOf(end) : Number(end);
      const [low, high] = range.map(read);
      return (value) => from + ((value - low) / (high - low)) * (to - from);
    };
    const [right, bottom] = [width - MARGIN.r, height - MARGIN.b];
    const across = toPixels(layout.xaxis, MARGIN.l, right);
    const up = toPixels(layout.yaxis, bottom, MARGIN.t);
    for (const dot of this.#dots) {
      const [left, top] = [across(dot.x), up(dot.y)];
      const inside = left >= MARGIN.l && left <= right && top >= MARGIN.t && top <= bottom;
      Object.assign(dot, { left, top, inside });
    }
    const visible = this.#dots.filter(({ inside }) => inside);
    const chosen = visible.filter((dot) => dot.chosen);

    const [canvas, ratio] = [this.#canvas, devicePixelRatio];
    [canvas.width, canvas.height] = [width * ratio, height * ratio];
    const pen = canvas.getContext("2d");
    pen.scale(ratio, ratio);
    const paint = (dots, color, count) => {
      const radius = count > 1500 ? 2 : count > 200 ? 3 : 4.5;
      pen.fillStyle = color;
      for (const { left, top } of dots) {
        pen.beginPath();
        pen.arc(left, top, radius, 0, 2 * Math.PI);
        pen.fill();
      }
    };
    const others = visible.filter((dot) => !dot.chosen);
    paint(others, colour("muted", 0.18), visible.length);
    for (const [status, tone] of Object.entries(TONES)) {
      const dots = chosen.filter((dot) => dot.status === status);
      paint(dots, colour(tone, 0.85), status === "ok" ? chosen.length : dots.length + 200);
    }
    if (chosen.length <= MOST_LABELS) this.#label(pen, chosen);
    this.mark(this.#marked);
  }

  /** Writes each key beside its dot, unless it would run into another. */
  #label(pen, dots) {
    pen.font = `11px ${getComputedStyle(this.element).fontFamily}`;
    pen.fillStyle = colour("ink");
    const written = [];
    for (const { key, left, top } of dots) {
      const label = key.length > 20 ? `${key.slice(0, 19)}…` : key;
      const { width } = pen.measureText(label);
      const from = left + 8 + width < this.element.clientWidth ? left + 8 : left - 8 - width;
      const meets = (box) =>
        Math.abs(box.top - top) < 12 && box.from < from + width && from < box.to;
      if (written.some(meets)) continue;
      written.push({ top, from, to: from + width });
      pen.fillText(label, from, top + 4);
    }
  }

  #nearest({ clientX, clientY }) {
    const box = this.element.getBoundingClientRect();
    let [best, least] = [null, REACH];
    for (const dot of this.#dots) {
      const gap = Math.hypot(dot.left + box.left - clientX, dot.top + box.top - clientY);
      if (dot.inside && dot.chosen && gap < least) [best, least] = [dot, gap];
    }
    return best;
  }
}

/** Reads one of Plotly's dates, which are in UTC and end at their last digit that isn't 0. */
function millisecondsOf(date) {
  const [year, month = 1, day = 1, hour = 0, minute = 0, second = 0] = date.split(/[- :]/);
  return Date.UTC(year, month - 1, day, hour, minute) + 1000 * second;
}
