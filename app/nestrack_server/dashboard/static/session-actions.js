// What can be done to a session from its page. Each dialog closes when that page is left.

import { client } from "./connection.js";
import { ask, button, el, saveFile, setText } from "./dom.js";
import { askToSimulate, askToUpload, feeds } from "./feeds.js";

const FEED_REFRESH = 100; // Milliseconds.

function askToReset(session, signal) {
  return ask({
    signal,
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

function askToDelete(session, signal) {
  return ask({
    signal,
    title: `Delete ${session.id}?`,
    body: el("p", {}, "The session and its whole history are deleted. This cannot be undone."),
    action: "Delete",
    danger: true,
    async submit() {
      feeds.get(session.id)?.stop?.();
      await session.delete();
      feeds.delete(session.id);
      if (!signal.aborted) location.hash = "#/";
    },
  });
}

async function exportHistory(session) {
  saveFile(`${session.id}.csv`, await session.estimatesCsv());
}

export function actions(session, signal) {
  const report = (error) =>
    feeds.set(session.id, { ...feeds.get(session.id), text: error.message, failed: true });
  const action = (label, act, kind) =>
    button(label, () => act(session, signal).catch(report), kind);
  const exporting = action("Export CSV", exportHistory);
  if (client.readOnly) return [exporting];
  return [
    action("Simulate", askToSimulate, "button.primary"),
    action("Upload file", askToUpload),
    exporting,
    action("Reset", askToReset),
    action("Delete", askToDelete),
  ];
}

/** Shows how the session's feed is going. */
export function feedBar(id, signal) {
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
  const timer = setInterval(update, FEED_REFRESH);
  signal.addEventListener("abort", () => clearInterval(timer));
  return element;
}
