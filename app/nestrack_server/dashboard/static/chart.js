// A Plotly chart in the page's colours, which can be redrawn many times a second.

import { el } from "./dom.js";

const STYLE = getComputedStyle(document.documentElement);
const CONFIG = { displayModeBar: false, showTips: false, doubleClick: "autosize" };

/** Returns one of the colours in base.css, with an opacity if one is given. */
export function colour(name, opacity) {
  const hex = STYLE.getPropertyValue(`--${name}`).trim();
  return opacity
    ? hex +
        Math.round(255 * opacity)
          .toString(16)
          .padStart(2, "0")
    : hex;
}

export const seriesName = (place) => `series-${(place % 6) + 1}`;

/** Plotly reads a subset of HTML in labels. */
export const plain = (text) =>
  text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

export const line = (color, width) => ({ mode: "lines", line: { color, width } });

export function axis(options) {
  const lines = { gridcolor: colour("grid"), zeroline: false, showline: false };
  return { ...lines, exponentformat: "e", ticklabelstandoff: 4, automargin: true, ...options };
}

export function axisTitle(text) {
  return { text: plain(text), standoff: 8, font: { size: 12, color: colour("ink"), weight: 600 } };
}

export class Chart {
  plot = el("div.plot");
  #message = el("p.placeholder", {}, "Loading");
  element = el("div.chart", {}, this.plot, this.#message);
  #held = false;

  constructor(signal) {
    const resized = new ResizeObserver(
      () => this.plot.data && Plotly.Plots.resize(this.plot).catch(() => {}),
    );
    resized.observe(this.plot);
    // A redraw would cancel the drag that zooms.
    this.plot.addEventListener("pointerdown", ({ button }) => (this.#held = button === 0));
    for (const type of ["pointerup", "pointercancel"]) {
      addEventListener(type, () => (this.#held = false), { signal });
    }
    signal.addEventListener("abort", () => {
      resized.disconnect();
      Plotly.purge(this.plot);
    });
  }

  /** Draws a figure, `{ data, layout, panels }`; given a string, says that instead. */
  async draw(figure) {
    const isMessage = typeof figure === "string";
    this.#message.textContent = isMessage ? figure : "";
    if (isMessage) return Plotly.purge(this.plot);
    if (this.#held) return;
    this.element.style.setProperty("--panels", figure.panels ?? 1);
    const font = { family: getComputedStyle(this.element).fontFamily, size: 11 };
    const layout = {
      font: { ...font, color: colour("muted") },
      hoverlabel: {
        bgcolor: colour("card"),
        bordercolor: colour("line"),
        font: { ...font, color: colour("ink") },
      },
      margin: { l: 36, r: 6, t: 6, b: 24 },
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "rgba(0,0,0,0)",
      showlegend: false,
      uirevision: "keep the zoom",
      ...figure.layout,
    };
    const ticks = Math.max(3, Math.floor(this.element.clientWidth / 85));
    layout.xaxis = { nticks: ticks, ...layout.xaxis };
    const isNew = !this.plot.data;
    await Plotly.react(this.plot, figure.data, layout, CONFIG);
    if (isNew) this.plot.on?.("plotly_afterplot", () => this.#thinLabels());
    if (isNew) this.#thinLabels();
  }

  /** Hides each label of a point that runs into one of a later trace or point. */
  #thinLabels() {
    const labels = [...this.plot.querySelectorAll(".textpoint")].reverse();
    const boxes = labels.map((label) => label.getBoundingClientRect());
    const shown = [];
    boxes.forEach((box, place) => {
      const meets = ({ left, right, top, bottom }) =>
        left < box.right + 2 && box.left < right + 2 && top < box.bottom && box.top < bottom;
      const covered = shown.some(meets);
      if (!covered) shown.push(box);
      labels[place].style.visibility = covered ? "hidden" : "";
    });
  }
}
