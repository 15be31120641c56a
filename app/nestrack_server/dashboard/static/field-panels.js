// The cards of an indexed state, such as a temperature along a rod: a heat map, and its newest profile.

import { axis, axisTitle, colour, line } from "./chart.js";
import { select } from "./dom.js";
import { isDate } from "./format.js";
import { truthOf } from "./history.js";
import { chartCard, swatch } from "./panels.js";
import { band, times } from "./time-figures.js";

const FEWEST_ENTRIES = 8; // Fewer are read better as lines.
const MOST_CELLS = { across: 200, up: 400 };

/** Returns each indexed state's entries, by its name. */
export function fieldsOf(states) {
  const indexed = states.filter((state) => state.endsWith("]"));
  const groups = Map.groupBy(indexed, (state) => state.split("[")[0]);
  return new Map([...groups].filter(([, entries]) => entries.length >= FEWEST_ENTRIES));
}

export function fieldPanels(fields, signal, redraw) {
  if (!fields.size) return [];
  const choose = (choices, ariaLabel) => select(choices, { ariaLabel, onchange: redraw });
  const pairs = (values) => values.map((value) => [value, value]);
  const name = choose(pairs([...fields.keys()]), "Indexed state");
  const moment = choose(Object.entries({ mean: "Mean", std: "Std" }), "Colour by");
  const legend = [swatch("estimate", "estimate"), swatch("band", "95% band")];
  const truth = swatch("truth", "truth");
  const profile = ({ history: { latest } }) => {
    truth.hidden = !latest.truth;
    return profileFigure(latest, name.value, fields.get(name.value));
  };
  return [
    chartCard("profile", "Latest profile", [legend, truth], signal, profile),
    chartCard("heat", "Heat map", [name, moment], signal, ({ history }) =>
      heatFigure(history.points, fields.get(name.value), moment.value),
    ),
  ];
}

/** Entries with several indices are numbered in the order of the states. */
const indexTitle = (entries) => axisTitle(entries[0].includes(",") ? "entry" : "index");

/** Returns at most `most` of a list's places, evenly spread, the last among them. */
function thinned(list, most) {
  const stride = Math.ceil(list.length / most);
  return [...list.keys()].filter((place) => (list.length - 1 - place) % stride === 0);
}

function heatFigure(all, entries, moment) {
  const distinct = all.filter(({ t }, place) => t !== all[place + 1]?.t);
  const points = thinned(distinct, MOST_CELLS.across).map((place) => distinct[place]);
  const y = thinned(entries, MOST_CELLS.up);
  const trace = {
    type: "heatmap",
    x: times(points),
    y,
    z: y.map((place) => points.map((point) => point[moment][entries[place]])),
    zsmooth: "fast", // Otherwise Plotly sets a style attribute, which the page's policy forbids.
    colorscale: "Viridis",
    colorbar: { thickness: 10, outlinewidth: 0, xpad: 4 },
    hovertemplate: "%{y} at %{x}: %{z}<extra></extra>",
  };
  const xaxis = axis({ type: isDate(points[0].t) ? "date" : "linear" });
  return { data: [trace], layout: { xaxis, yaxis: axis({ title: indexTitle(entries) }) } };
}

function profileFigure(latest, name, entries) {
  const [mean, std] = ["mean", "std"].map((moment) => entries.map((x) => latest[moment][x]));
  const truth = entries.map((entry) => truthOf(latest, entry));
  const data = [
    ...band(mean, std, "estimate"),
    { name: "truth", y: truth, ...line(colour("truth"), 1.3) },
    { name: "estimate", y: mean, ...line(colour("estimate"), 1.6) },
  ];
  const layout = {
    xaxis: axis({ title: indexTitle(entries) }),
    yaxis: axis({ title: axisTitle(name) }),
    hovermode: "x unified",
  };
  return { data, layout };
}
