// The page of a session that tracks several targets in clutter.

import { alertPanels, followAlerts } from "./alerts.js";
import { button, card, el, fill, select, setText, sleep, table } from "./dom.js";
import { Follower } from "./follower.js";
import * as format from "./format.js";
import { Poll, pollRefused, smoothedOf } from "./hindsight.js";
import { regionsIn } from "./geometry.js";
import { targetsMapPanel } from "./map-panel.js";
import { parametersOf } from "./names.js";
import { cautionPanel, chartCard, startPanel, swatch, tiles } from "./panels.js";
import { parametersPanel } from "./parameters.js";
import { refusedPanel } from "./sensor-panels.js";
import { actions, feedBar, pageHeader } from "./session-actions.js";
import { settingsPanel } from "./settings-panel.js";
import { planeOf } from "./space-figures.js";
import * as figures from "./targets-figures.js";

const SPANS = [30, 100, 300];
const SCANS_SHOWN = 10;
const BOX = ["x", "y", "w", "h"];
const IMAGE_SIZE = ["image_width", "image_height"];
const LISTED = 100;
const SHORTEST_REST = 150; // Milliseconds between drawings.

/** Returns the newest scans up to an estimate, fetching only those that `known` lacks. */
async function scansUpTo(session, latest, known) {
  const after = Math.max(latest.index - SCANS_SHOWN, known.at(-1)?.index ?? 0);
  const scans = [...known];
  if (after >= latest.index) return scans;
  for await (const row of session.observations({ after, limit: latest.index - after })) {
    if (row.detections) scans.push(row);
    if (row.index >= latest.index) break;
  }
  return scans.slice(-SCANS_SHOWN);
}

export function targetsView(session, info, model, signal, reload) {
  const span = select(
    SPANS.map((rows) => [rows, `Last ${format.rows(rows)}`]),
    { ariaLabel: "Rows on show", value: 100 },
  );
  const follower = new Follower(session, info, undefined, Number(span.value), signal, reload);
  span.onchange = () => follower.show(Number(span.value));
  let [drawn, paused, scans, shown] = [null, false, [], null];
  const redraw = () => (drawn = null);
  const refused = pollRefused(session, signal, redraw);
  const alerts = followAlerts(
    session,
    () => follower.info,
    undefined,
    signal,
    () => follower.version++,
  );
  const onChanged = (state) => redraw((follower.info = state));
  const page = { session, signal, onChanged };
  const smooth = el("input", { type: "checkbox", onchange: () => redraw(smoothed.hurry()) });
  const smoothTrails = async (old) => {
    const { history } = follower;
    if (!smooth.checked || !history.latest) return null;
    const [last, first] = [history.latest.index, history.points[0].index];
    if (old?.last === last && old.first === first) return old;
    return { first, last, points: await smoothedOf(session, undefined, history, signal) };
  };
  const smoothed = new Poll(smoothTrails, signal, redraw);
  const pause = button("Pause", () => {
    paused = span.disabled = !paused;
    pause.textContent = paused ? "Resume" : "Pause";
  });
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw, { signal });

  const counts = [swatch("series-1", "expected"), swatch("series-2", "tracks")];
  const count = ({ history }) => figures.countFigure(history);
  const cards = [
    startPanel(info, model),
    cautionPanel(),
    summary(),
    ...trackPanels(page, info, model, redraw),
    detectionsPanel(model, signal, redraw),
    chartCard("count", "Number of targets", [counts, swatch("truth", "truth")], signal, count),
    ...alertPanels(page, planeOf(info.states)),
    refusedPanel(),
    parametersPanel(session, info, model, onChanged),
    settingsPanel(info),
  ];

  // Drawing rests twice as long as it works, so the page responds however fast scans arrive.
  async function keepDrawing() {
    for (let rest; !signal.aborted; await sleep(rest, signal)) {
      rest = SHORTEST_REST;
      if (document.hidden || drawn === (paused ? shown : follower)?.version) continue;
      if (!paused || !shown) {
        shown = { ...follower.freeze(), alerts: alerts() };
        const { latest, points } = shown.history;
        if (latest) scans = await scansUpTo(session, latest, scans).catch(() => scans);
        shown.detections = figures.detectionsOf(scans, points);
      }
      const start = performance.now();
      drawn = shown.version;
      for (const { update } of cards)
        if (!signal.aborted)
          await update({ ...shown, refused, smoothed: smooth.checked && smoothed });
      rest = Math.max(rest, 2 * (performance.now() - start));
    }
  }
  requestAnimationFrame(keepDrawing); // Charts take their size from the page.

  const smoothing = el(
    "label.toggle",
    { title: "Trails given all the scans so far" },
    smooth,
    "Smoothed",
  );
  const doing = actions(session, info, signal, undefined, () => smooth.checked);
  const header = pageHeader(info, [span, smoothing, pause, el("span.divider"), doing]);
  const elements = cards.map(({ element }) => element);
  return [header, feedBar(info.id, signal), el("div.session", {}, elements)];
}

function summary() {
  const labels = ["Status", "Tracks", "Expected", "Detections", "Rows", "Rows a second", "Time"];
  return tiles(labels, ({ history: { latest }, detections, index, rate, connected, loading }) => [
    connected ? (latest?.status ?? (loading ? "loading" : "waiting")) : "offline",
    latest ? format.count(latest.tracks.length) : "–",
    latest ? latest.count.toFixed(1) : "–",
    latest ? format.count(detections.filter(({ age }) => !age).length) : "–",
    format.count(index),
    format.rate(rate, connected),
    latest ? format.time(latest.t) : "–",
  ]);
}

/** Returns two drop-downs that choose axes among some names and the time. */
function axes(names, { x, y }, what, onchange) {
  const choices = [...names, "t"].map((name) => [name, name]);
  const choose = (value, side) =>
    select(choices, { value, ariaLabel: `${side} ${what}`, onchange });
  return [choose(x, "Horizontal"), choose(y, "Vertical")];
}

/** Returns the trails, and the list of tracks in the same two states. */
function trackPanels(page, { states }, model, redraw) {
  const guess = states.length > 1 ? planeOf(states) : { x: "t", y: states[0] };
  const [across, up] = axes(states, guess, "state", redraw);
  const plane = () => {
    const [x, y] = [across.value, up.value];
    return x === guess.x && y === guess.y ? guess : { x, y };
  };
  const tools = [swatch("muted", "detections"), swatch("ring", "truth"), across, up];
  const locate = () => figures.locator(model, plane());
  const defaults = parametersOf(model);
  const figure = (live) => {
    const [{ detections, info }, history] = [live, figures.trailsOf(live)];
    const size = IMAGE_SIZE.map((name) => info.params[name] ?? defaults.get(name));
    const regions = regionsIn(info, plane());
    const isImage =
      plane() === guess && BOX.every((x) => states.includes(x)) && size.every(Boolean);
    trails.element.classList.toggle("image", isImage);
    return isImage
      ? figures.boxesFigure(history, detections, size, regions)
      : figures.trailsFigure(history, detections, plane(), locate(), regions);
  };
  const trails =
    guess.unit === "degrees"
      ? targetsMapPanel(page, guess, locate())
      : chartCard("targets", "Targets", tools, page.signal, figure);

  const [scroll, body] = table(["Track", "Existence", "", ""]);
  const total = el("small", { role: "status" });
  const element = card("Tracks", total, scroll);
  element.classList.add("members", "tracks");
  function update({ history: { latest } }) {
    const tracks = latest?.tracks ?? [];
    const shown = [plane().x, plane().y].map((name) => (name === "t" ? "" : name));
    shown.forEach((name, place) => setText(scroll.querySelectorAll("thead th")[2 + place], name));
    setText(total, tracks.length > LISTED ? `${LISTED} of ${format.count(tracks.length)}` : "");
    const row = (track) => {
      const { id, existence, mean, std } = track;
      const banded = (x) => x && `${format.number(mean[x], std[x])} ± ${format.number(std[x])}`;
      const cells = [format.percent(existence), ...shown.map(banded)];
      const name = el("th", { scope: "row" }, swatch(figures.toneOf(id), figures.labelOf(track)));
      return el("tr", {}, name, ...cells.map((text) => el("td", {}, text)));
    };
    fill(body, tracks.slice(0, LISTED).map(row));
  }
  return [trails, { element, update }];
}

function detectionsPanel({ observe }, signal, redraw) {
  const names = Object.keys(observe).filter((name) => !/\[.*[a-z].*\]/i.test(name));
  const guess = names.length > 1 ? { x: names[0], y: names[1] } : { x: "t", y: names[0] ?? "t" };
  const [across, up] = axes(names, guess, "observation", redraw);
  const title = `Detections of the last ${SCANS_SHOWN} scans`;
  return chartCard("detections", title, [across, up], signal, ({ detections }) =>
    figures.detectionsFigure(detections, across.value, up.value),
  );
}
