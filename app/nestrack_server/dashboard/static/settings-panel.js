// The card that says in words how a session is set up.

import { card, el, fill } from "./dom.js";
import * as format from "./format.js";

// Not settings, or shown on another card.
const ELSEWHERE = [
  ...["id", "index", "latest", "members", "sources", "states", "rotations", "events"],
  ...["params", "regions", "alerts"],
];
const onOrOff = (value) => (value ? "on" : "off");
const TERMS = {
  model: ["Model", (model) => format.modelName({ model })],
  filter: [
    "Filter",
    ({ kind, ...sizes }) =>
      [format.filterName(kind), kind !== "auto" && plain(sizes)].filter(Boolean).join(": "),
  ],
  ordering: ["Outer states"],
  tuning: ["Tuning"],
  clutter: ["False detections a scan"],
  recovery: ["Recovery after a jump", onOrOff],
  adapt: ["Adapting noise levels", onOrOff],
  gate: ["Outliers", (gate) => (gate ? `set aside if rarer than ${gate}` : "none are set aside")],
  late: ["Late rows", (late) => (late ? `taken up to ${format.duration(late)} late` : "refused")],
  lag: ["Smoothing lag", format.duration],
  keep: ["Rows are erased", (keep) => `after ${format.duration(keep)}`],
  covariance: ["Covariance in estimates", onOrOff],
  innovations: ["Predictions in estimates", onOrOff],
  time_unit: ["Unit of times"],
  durable: ["Stored", (durable) => (durable ? "on disk" : "in memory only")],
  created: ["Created", (t) => `${format.time(t)} UTC`],
};

/** Returns any value as a phrase, with no braces or quotes. */
function plain(value, isInner = false) {
  if (typeof value === "boolean") return onOrOff(value);
  if (typeof value !== "object" || value === null) return String(value ?? "");
  const parts = Array.isArray(value)
    ? value.map((item) => plain(item, true))
    : Object.entries(value).flatMap(([name, item]) => {
        const text = plain(item, true);
        return text ? [`${name.replaceAll("_", " ")} ${text}`] : [];
      });
  const text = format.names(parts, 12);
  return isInner && parts.length > 1 ? `(${text})` : text;
}

const prefixed = (observe = {}) =>
  Object.fromEntries(Object.entries(observe).map(([name, where]) => [`a false ${name}`, where]));

function termsOf(info) {
  const { clutter, ...targets } = info.targets ?? {};
  const parts = { ...info, targets, clutter: clutter?.rate, ...prefixed(clutter?.observe) };
  return Object.entries(parts).flatMap(([key, value]) => {
    const [term = key[0].toUpperCase() + key.slice(1), describe = plain] = TERMS[key] ?? [];
    const unused = info.targets && ["gate", "recovery", "tuning", "innovations"].includes(key);
    const automatic = key === "ordering" && info.filter.kind === "auto";
    const text =
      ELSEWHERE.includes(key) || automatic || unused || value === null ? "" : describe(value);
    return text ? [[term, text]] : [];
  });
}

export function settingsPanel(info) {
  const list = el("dl.scroll.terms", { tabIndex: 0 });
  const link = (page, text) =>
    el("a.link.changes", { href: `#/${page}/${encodeURIComponent(info.id)}` }, text);
  const links = [link("model", "Change the model"), link("copy", "Edit a copy of the model")];
  const element = card("Settings", links, list);
  element.classList.add("settings");
  let shown;
  function update({ info }) {
    const terms = termsOf(info);
    if (shown === (shown = String(terms))) return;
    fill(
      list,
      terms.map(([term, text]) => [el("dt", {}, term), el("dd", {}, text)]),
    );
  }
  update({ info });
  return { element, update };
}
