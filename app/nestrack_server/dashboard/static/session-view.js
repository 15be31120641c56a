// One session's page: its actions, and the loop that redraws its panels.

import { client, modelOf } from "./connection.js";
import { ask, button, el, saveFile, select, setText, sleep } from "./dom.js";
import { askToSimulate, askToUpload, feeds } from "./feeds.js";
import { Follower } from "./follower.js";
import * as format from "./format.js";
import * as panels from "./panels.js";

const SPANS = [100, 300, 1000, 10_000, 100_000];
const SPAN_KEY = "nestrack-span";
const FIRST_PLOTTED = 4;
const SHORTEST_REST = 100; // Milliseconds between drawings.
const LONGEST_REST = 1500;

const reload = () => dispatchEvent(new Event("nestrack-reload"));

function askToReset(session) {
  return ask({
    title: `Reset ${session.id}?`,
    body: el("p", {}, "The filter and its clock go back to the prior. The history is kept."),
    action: "Reset",
    async submit() {
      feeds.get(session.id)?.stop?.();
      await session.reset();
      feeds.set(session.id, {
        text: "The session is back at its prior. The next row starts a new track.",
      });
    },
  });
}

function askToDelete(session) {
  return ask({
    title: `Delete ${session.id}?`,
    body: el("p", {}, "The session and its whole history are deleted. This cannot be undone."),
    action: "Delete",
    danger: true,
    async submit() {
      feeds.get(session.id)?.stop?.();
      await session.delete();
      feeds.delete(session.id);
      location.hash = "#/";
    },
  });
}

async function exportHistory(session) {
  saveFile(`${session.id}.csv`, await session.estimatesCsv());
}

function actions(session) {
  const report = (error) =>
    feeds.set(session.id, { ...feeds.get(session.id), text: error.message, failed: true });
  const action = (label, act, kind) => button(label, () => act(session).catch(report), kind);
  return [
    action("Simulate", askToSimulate, "button.primary"),
    action("Upload file", askToUpload),
    action("Export CSV", exportHistory),
    action("Reset", askToReset),
    action("Delete", askToDelete),
  ];
}

/** Shows how the session's feed is going. */
function feedBar(id, signal) {
  const text = el("span");
  const progress = el("progress");
  const stop = button("Stop", () => feeds.get(id).stop(), "link");
  const dismiss = button("Dismiss", () => feeds.delete(id), "link");
  const element = el("div.feed", { role: "status", hidden: true }, text, progress, stop, dismiss);
  function update() {
    const feed = feeds.get(id);
    element.hidden = !feed;
    if (!feed) return;
    element.classList.toggle("failed", Boolean(feed.failed));
    setText(text, feed.text);
    progress.hidden = !feed.running;
    if (feed.progress) progress.value = feed.progress;
    else progress.removeAttribute("value");
    stop.hidden = !(feed.running && feed.stop);
    dismiss.hidden = Boolean(feed.running);
  }
  const timer = setInterval(update, SHORTEST_REST);
  signal.addEventListener("abort", () => clearInterval(timer));
  return element;
}

export async function sessionView(id, signal) {
  const session = client.session(id);
  const info = await session.info();
  const model = await modelOf(info);
  signal.throwIfAborted();
  const angles = new Set(model.angles);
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
    panels.summaryPanel(),
    track,
    panels.statesPanel(info, angles, plotted, signal, redraw),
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
  const tools = el("div.tools", {}, span, pause, el("span.divider"), actions(session));
  const grid = el(
    "div.session",
    {},
    cards.map(({ element }) => element),
  );
  return [el("header.page", {}, title, tools), feed, grid];
}
