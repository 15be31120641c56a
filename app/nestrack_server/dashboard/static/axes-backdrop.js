// The backdrop of a scene in any plane: Plotly's axes, with its zooming.

import { Chart, axis, axisTitle } from "./chart.js";
import { isDate } from "./format.js";
import { scaleOf } from "./space-figures.js";

const MARGIN = { l: 64, r: 10, t: 8, b: 44 };

export class AxesBackdrop {
  tools = [];
  #chart;
  #moved;
  #zooms = 0;
  #listening = false;

  /** `moved` is called whenever places come to lie at other pixels. */
  constructor(signal, moved) {
    [this.#chart, this.#moved] = [new Chart(signal), moved];
    [this.element, this.surface] = [this.#chart.element, this.#chart.plot];
  }

  /** Forgets the zoom, from the next `frame` on. */
  fit() {
    this.#zooms++;
  }

  async frame(bounds, { x, y, unit }, absence) {
    if (!bounds) {
      this.#listening = false;
      return this.#chart.draw(absence);
    }
    const dated = (name, [low]) => name === "t" && isDate(low);
    const ends = (name, span) => span.map((end) => end * (dated(name, span) ? 1000 : 1));
    const along = (name, span) => ({
      title: axisTitle(name),
      type: dated(name, span) ? "date" : "linear",
      automargin: false,
    });
    const corners = { x: ends(x, bounds.x), y: ends(y, bounds.y), hoverinfo: "none" };
    const layout = {
      xaxis: axis(along(x, bounds.x)),
      yaxis: axis({ ...along(y, bounds.y), ...scaleOf(unit, (bounds.y[0] + bounds.y[1]) / 2) }),
      margin: MARGIN,
      hovermode: false,
      uirevision: JSON.stringify([x, y, this.#zooms]),
    };
    const data = [{ ...corners, mode: "markers", marker: { opacity: 0, size: 20 } }];
    await this.#chart.draw({ data, layout });
    if (!this.#listening) this.surface.on?.("plotly_afterplot", this.#moved);
    this.#listening = Boolean(this.surface.on);
  }

  /** Returns the `box` in view, and the conversions between places and pixels; or null. */
  view() {
    const { layout } = this.surface;
    if (!layout?.xaxis.range) return null;
    const { clientWidth: width, clientHeight: height } = this.element;
    const box = { left: MARGIN.l, top: MARGIN.t, right: width - MARGIN.r };
    box.bottom = height - MARGIN.b;
    const scale = ({ range, type }, from, to) => {
      const [low, high] = range.map(type === "date" ? secondsOf : Number);
      const rate = (to - from) / (high - low);
      return [(value) => from + (value - low) * rate, (pixel) => low + (pixel - from) / rate];
    };
    const [across, fromLeft] = scale(layout.xaxis, box.left, box.right);
    const [up, fromTop] = scale(layout.yaxis, box.bottom, box.top);
    const toPixel = (x, y) => [across(x), up(y)];
    return {
      box,
      toPixel,
      toPixels: (places) => places.map(([x, y]) => toPixel(x, y)),
      fromPixel: (left, top) => [fromLeft(left), fromTop(top)],
    };
  }
}

/** Reads one of Plotly's dates, which are in UTC and end at their last digit that isn't 0. */
function secondsOf(date) {
  if (typeof date !== "string") return date / 1000;
  const [year, month = 1, day = 1, hour = 0, minute = 0, second = 0] = date.split(/[- :]/);
  return Date.UTC(year, month - 1, day, hour, minute) / 1000 + Number(second);
}
