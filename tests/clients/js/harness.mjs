// What the scenarios share. test_client.py starts the server and runs one scenario per process.

import { readSync, writeSync } from "node:fs";
import net from "node:net";

import { Client } from "../../../clients/js/nestrack.js";

export const { NESTRACK_URL: url, NESTRACK_KEY: apiKey } = process.env;
export const client = new Client(url, { apiKey });
export const SMALL = {
  model: "dpf-2d",
  seed: 5,
  filter: { kind: "bootstrap", particles: 100 },
  tuning: { proposal: "prior" },
};

export const rowsOf = (steps) => client.simulate("dpf-2d", { steps, seed: 3 });

export async function collect(iterator, most = Infinity) {
  const items = [];
  for await (const item of iterator) if (items.push(item) === most) break;
  return items;
}

/** Leaves out what depends on how a row travelled. */
export const essence = (replies) => replies.map(({ seq, source, truth, ...rest }) => rest);

/** Returns the replies of a session that nothing disturbs. */
export async function unbroken(rows) {
  return essence(await (await client.createSession(SMALL)).observe(rows));
}

/** Has the test "kill", "stop" or "start" the server. Blocks until it has, reading no socket. */
export function order(command) {
  writeSync(1, `server: ${command}\n`);
  readSync(0, Buffer.alloc(1));
}

/** A relay to the server. `fault(chunk)` sees replies, and may return "cut" or "mute". */
export async function faultyRelay(fault) {
  const { hostname, port } = new URL(url);
  const relay = net.createServer((near) => {
    const far = net.connect(port, hostname);
    const cut = () => [near, far].forEach((socket) => socket.destroy());
    let muted = false;
    near.pipe(far);
    far.on("data", (chunk) => {
      const verdict = muted ? "mute" : fault(chunk);
      muted = verdict === "mute";
      if (verdict === "cut") cut();
      else if (!muted) near.write(chunk);
    });
    for (const socket of [near, far]) socket.on("error", cut).on("close", cut).unref();
  });
  await new Promise((resolve) => relay.listen(0, "127.0.0.1", resolve));
  relay.unref();
  return new Client(`http://127.0.0.1:${relay.address().port}`, { apiKey });
}

/** Returns a client whose sockets record their use in `seen`. */
export function spiedClient() {
  const seen = { sockets: [], closed: 0, unanswered: 0, mostUnanswered: 0 };
  class Spy extends WebSocket {
    constructor(address, protocols) {
      super(address, protocols);
      seen.sockets.push(address);
      this.addEventListener("message", ({ data }) => {
        const message = JSON.parse(data);
        if (message.type === "ready") seen.ready = message;
        else seen.unanswered -= message.length;
      });
    }

    close() {
      seen.closed++;
      super.close();
    }

    send(text) {
      seen.unanswered += JSON.parse(text).length;
      seen.mostUnanswered = Math.max(seen.mostUnanswered, seen.unanswered);
      super.send(text);
    }
  }
  return { seen, spied: new Client(url, { apiKey, WebSocket: Spy }) };
}
