// The client that every view shares, and its API key.

import { ask, button, el, field } from "./dom.js";
import { Client } from "./nestrack.js";

const ADDRESS = new URL(".", location.href).href; // Works under a proxy's path prefix too.
const KEY = "nestrack-key"; // In sessionStorage, so it goes when the tab closes.

export const client = new Client(ADDRESS, { apiKey: sessionStorage.getItem(KEY) });

export const hasKey = Boolean(sessionStorage.getItem(KEY));

function dropKey() {
  sessionStorage.clear(); // Drafts go with it: the next key may be someone else's.
  location.reload();
}

/** Asks for a key. One that the server accepts is kept, and the page starts again with it. */
export function askForKey() {
  const input = el("input", { type: "password", autocomplete: "off" });
  return ask({
    title: "Enter an API key",
    body: [
      field("API key", input, "Kept in this tab until you close it."),
      hasKey && el("div", {}, button("Forget the present key", dropKey, "link")),
    ],
    action: "Connect",
    async submit() {
      const apiKey = input.value.trim();
      try {
        await new Client(ADDRESS, { apiKey }).sessions().next();
      } catch (error) {
        throw error.status === 401 ? new Error("The server does not accept this key.") : error;
      }
      sessionStorage.setItem(KEY, apiKey);
      location.reload();
    },
  });
}

/** Returns the model object of a session, which may only name a built-in one. */
export async function modelOf({ model }) {
  return typeof model === "string" ? client.model(model) : model;
}

/** Returns the address of a session's page; with a key, of that member's. */
export const sessionLink = (id, key) =>
  `#/sessions/${(key ? [id, key] : [id]).map(encodeURIComponent).join("/")}`;
