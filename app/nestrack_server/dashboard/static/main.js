// Chooses the view from the address: #/, #/new, #/copy/ID, #/model/ID,
// #/sessions/ID or #/sessions/ID/KEY.

import { askForKey, client, sessionLink } from "./connection.js";
import { changeModelView, createView } from "./create-view.js";
import { el, fill, sleep } from "./dom.js";
import { SessionList } from "./session-list.js";
import { sessionView } from "./session-view.js";

const view = document.getElementById("view");
const menu = document.getElementById("menu");
const list = new SessionList();
let leaving = new AbortController();

function notice(title, text, ...actions) {
  return el("div.notice", {}, el("h1", {}, title), el("p", {}, text), el("div.tools", {}, actions));
}

const newSession = () => el("a.button.primary.changes", { href: "#/new" }, "Start a session");

async function home(signal) {
  const address = location.hash;
  const { value: first } = await client.sessions({ pageSize: 1 }).next();
  // The address changes a moment before the event that aborts the signal.
  if (signal.aborted || location.hash !== address) return;
  if (first) return location.replace(sessionLink(first.id));
  list.addEventListener("filled", route, { signal });
  const text =
    "A session tracks one target, or a fleet. Start one here, or through the API, and it appears live.";
  return notice("No sessions yet", text, newSession());
}

async function build(signal) {
  const [, page, name, key] = location.hash.split("/").map(decodeURIComponent);
  list.select(page === "sessions" ? name : null);
  document.title = page === "sessions" ? `${name} · Nestrack` : "Nestrack";
  if (page === "sessions" && name) return sessionView(name, key || undefined, signal);
  if (page === "model" && name) return changeModelView(name, signal);
  return page === "new" || page === "copy" ? createView(name, signal) : home(signal);
}

function explain(error) {
  if (error.status === 401) {
    const enter = el("button.button.primary", { onclick: askForKey }, "Enter a key");
    return notice("This server needs an API key", "Each key sees only its own sessions.", enter);
  }
  if (error.code === "unavailable") return notice("Waiting for the server", error.message);
  const title = error.status === 404 ? "Not found" : "This page could not be shown";
  return notice(title, error.message, newSession());
}

function show(content) {
  fill(view, content);
  view.inert = false;
}

/** On a phone, the list of sessions is folded away until it is asked for. */
function showMenu(open) {
  menu.ariaExpanded = String(open);
}

async function route() {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  view.inert = true; // The last page stays in sight until the next has loaded, but must not act.
  showMenu(false);
  try {
    const content = await build(signal);
    if (!signal.aborted) show(content);
  } catch (error) {
    if (signal.aborted) return;
    show(explain(error));
    if (error.status === 401 && !document.querySelector("dialog")) askForKey();
    // A program may create the session again, as the demo does after a restart.
    if (error.status === 404)
      list.addEventListener("filled", () => list.hasSelected && route(), { signal });
    if (error.code !== "unavailable") return;
    await sleep(1500, signal);
    if (!signal.aborted) route();
  }
}

document.getElementById("change-key").onclick = askForKey;
menu.onclick = () => showMenu(menu.ariaExpanded !== "true");
addEventListener("hashchange", route);
addEventListener("nestrack-reload", route);
route();
list.keepFresh();
