// What can be done to a session from its page. Each dialog closes when that page is left.

import { client, sessionLink } from "./connection.js";
import { ask, button, el, saveFile, select, setText } from "./dom.js";
import { askToSimulate, askToUpload, feeds } from "./feeds.js";
import * as format from "./format.js";
import { planeOf } from "./space-figures.js";

const FEED_REFRESH = 100; // Milliseconds.

/** A member's page has a bar of its own. No session's id has a slash. */
const barOf = (id, key) => (key === undefined ? id : `${id}/${key}`);

async function askToReset(session, signal) {
  const { fleet } = await session.info();
  const what = fleet
    ? "Every member is forgotten"
    : "The filter and its clock go back to the prior";
  return ask({
    signal,
    title: `Reset ${session.id}?`,
    body: el("p", {}, `${what}. The history is kept.`),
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

function askToResetMember(session, signal, key) {
  return ask({
    signal,
    title: `Reset ${key}?`,
    body: el("p", {}, "This member and its clock go back to the prior. Its history is kept."),
    action: "Reset",
    async submit() {
      await session.reset({ key });
      feeds.set(barOf(session.id, key), {
        text: `${key} is back at its prior. Its next row starts a new track.`,
      });
    },
  });
}

function askToForget(session, signal, key) {
  const erase = el("input", { type: "checkbox" });
  return ask({
    signal,
    title: `Forget ${key}?`,
    body: [
      el("p", {}, "It leaves the fleet until its key has another row."),
      el("label.tools", {}, erase, "Erase its history too, for good"),
    ],
    action: "Forget",
    danger: true,
    async submit() {
      await session.forget(key, { history: erase.checked || undefined });
      if (!signal.aborted) location.hash = sessionLink(session.id);
    },
  });
}

async function exportHistory(session, key, smoothed, format) {
  const member = key === undefined ? "" : `-${key.replace(/[^\p{L}\p{N}-]+/gu, "_").slice(0, 60)}`;
  const name = `${session.id}${member}${smoothed ? "-smoothed" : ""}.${format}`;
  const what = smoothed ? "smoothed" : "estimates";
  saveFile(name, await session.download(what, { format, key, runs: true }));
}

/** Returns the top of a session's page, or with a key of its member's. */
export function pageHeader(info, tools, key) {
  const facts = [format.modelName(info), format.filterSummary(info.filter), `seed ${info.seed}`];
  if (info.durable === false) facts.push("in memory only");
  if (key !== undefined)
    facts.unshift(["member of ", el("a.link", { href: sessionLink(info.id) }, info.id)]);
  else if (info.fleet) facts.unshift("fleet");
  else if (info.targets) facts.unshift("several targets");
  const line = el(
    "p.facts",
    {},
    facts.map((fact) => el("span", {}, fact)),
  );
  const title = el("div", {}, el("h1", {}, key ?? info.id), line);
  return el("header.page", {}, title, el("div.tools", {}, tools));
}

/** `isSmoothed()` says which estimates an export is to hold. */
export function actions(session, info, signal, key, isSmoothed = () => false) {
  const bar = barOf(session.id, key);
  const report = ({ message }) => {
    const feed = feeds.get(bar);
    if (feed?.running) feed.remark = message;
    else feeds.set(bar, { text: message, failed: true });
  };
  const action = (label, act, kind) =>
    button(label, () => act(session, signal, key).catch(report), kind);
  const save = (format) => exportHistory(session, key, isSmoothed(), format).catch(report);
  const places = planeOf(info.states).unit === "degrees" ? ["GeoJSON", "GPX"] : [];
  const formats = [...places, "Parquet"].map((name) => [name.toLowerCase(), name]);
  const other = select([["", "Export as"], ...formats], { ariaLabel: "Export as" });
  other.onchange = () => {
    save(other.value);
    other.value = "";
  };
  const exporting = [button("Export CSV", () => save("csv")), other];
  if (client.readOnly) return [exporting];
  if (key !== undefined) {
    return [exporting, action("Reset", askToResetMember), action("Forget", askToForget)];
  }
  return [
    action("Simulate", askToSimulate, "button.primary"),
    action("Upload file", askToUpload),
    exporting,
    action("Reset", askToReset),
    action("Delete", askToDelete),
  ];
}

/** Shows how the session's feed is going. */
export function feedBar(session, signal, key) {
  const id = barOf(session, key);
  const text = el("span");
  const progress = el("progress");
  const stop = button("Stop", () => feeds.get(id).stop(), "link");
  const dismiss = button("Dismiss", () => feeds.delete(id), "link");
  const skip = button("Skip such rows", () => feeds.get(id).skipBad(), "link");
  const parts = [text, progress, skip, stop, dismiss];
  const element = el("div.feed", { role: "status", hidden: true }, parts);
  function update() {
    const feed = feeds.get(id);
    element.hidden = !feed;
    if (!feed) return;
    element.classList.toggle("failed", Boolean(feed.failed || feed.remark));
    setText(text, [feed.remark, feed.text].filter(Boolean).join(" "));
    skip.hidden = !feed.skipBad;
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
