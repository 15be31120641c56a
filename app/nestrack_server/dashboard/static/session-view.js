// One session's page: its actions, and the loop that redraws its panels.

import { client, modelOf } from "./connection.js";
import { button, el, select, sleep } from "./dom.js";
import { Follower } from "./follower.js";
import * as format from "./format.js";
import * as panels from "./panels.js";
import { actions, feedBar } from "./session-actions.js";

const SPANS = [100, 300, 1000, 10_000, 100_000];
const SPAN_KEY = "nestrack-span";
const FIRST_PLOTTED = 4;
const SHORTEST_REST = 100; // Milliseconds between drawings.
const LONGEST_REST = 1500;

const reload = () => dispatchEvent(new Event("nestrack-reload"));

/** Returns the states that wrap. An entry such as "phase[k]" stands for each of its indices. */
function anglesOf({ angles }, states) {
  const fits = (state) => (angle) => {
    const [entry, name] = [angle, state].map((text) => text.match(/[^[\], ]+/g));
    const isFree = (part, place) => place > 0 && !/^\d+$/.test(part);
    return entry.every((part, place) => part === name[place] || isFree(part, place));
  };
  return new Set(states.filter((state) => angles?.some(fits(state))));
}

export async function sessionView(id, signal) {
  const session = client.session(id);
  const info = await session.info();
  const model = await modelOf(info);
  signal.throwIfAborted();
  const angles = anglesOf(model, info.states);
  const plotted = new Set(info.states.slice(0, FIRST_PLOTTED));
  const span = select(
    SPANS.map((rows) => [rows, `Last ${format.rows(rows)}`]),
    { ariaLabel: "Rows on show", value: localStorage.getItem(SPAN_KEY) ?? 300 },
  );
  const follower = new Follower(session, info, Number(span.value), signal, reload);

  let drawn = null; // The follower's version that is on screen.
  let shown = follower.freeze();
  let paused = false;
  let resting = new AbortController();
  const redraw = () => {
    drawn = null;
    resting.abort();
  };
  const pause = button("Pause", () => {
    paused = !paused;
    pause.textContent = paused ? "Resume" : "Pause";
    span.disabled = paused;
  });
  span.onchange = () => {
    localStorage.setItem(SPAN_KEY, span.value);
    follower.show(Number(span.value));
    redraw();
  };
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw, { signal });

  const feed = feedBar(id, signal);
  const [track, ...closeUp] = panels.trackPanels(info, signal, redraw);
  const cards = [
    panels.startPanel(info, model),
    panels.summaryPanel(info),
    track,
    panels.statesPanel(info, angles, plotted, signal, redraw),
    ...panels.outputsPanels(model, signal),
    ...closeUp,
    panels.healthPanel(signal),
    panels.orderingPanel(info, signal),
    panels.tuningPanel(signal),
    panels.tablePanel(info, angles, plotted, redraw),
    panels.settingsPanel(info),
  ];

  // Drawing rests twice as long as it works, so the page responds however fast rows arrive.
  async function keepDrawing() {
    for (let rest; !signal.aborted; await sleep(rest, resting.signal)) {
      [rest, resting] = [SHORTEST_REST, new AbortController()];
      if (document.hidden || drawn === (paused ? shown : follower).version) continue;
      if (!paused && follower.history.latest) await follower.sampleCloud();
      const start = performance.now();
      if (!paused) shown = follower.freeze();
      drawn = shown.version;
      for (const { update } of cards) {
        if (signal.aborted) return;
        await update(shown);
        await sleep(0); // Clicks get a turn between charts.
      }
      rest = Math.min(Math.max(rest, 2 * (performance.now() - start)), LONGEST_REST);
    }
  }
  requestAnimationFrame(keepDrawing); // Charts take their size from the page.

  const facts = [format.modelName(info), format.filterSummary(info.filter), `seed ${info.seed}`];
  if (info.durable === false) facts.push("in memory only");
  const title = el(
    "div",
    {},
    el("h1", {}, id),
    el(
      "p.facts",
      {},
      facts.map((fact) => el("span", {}, fact)),
    ),
  );
  const tools = el("div.tools", {}, span, pause, el("span.divider"), actions(session, signal));
  const grid = el(
    "div.session",
    {},
    cards.map(({ element }) => element),
  );
  return [el("header.page", {}, title, tools), feed, grid];
}
