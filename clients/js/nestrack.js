// The Nestrack client for browsers and Node. It has no dependencies; nestrack.d.ts documents it.

const FRAME_ROWS = 250;
const FRAME_BYTES = 250_000;
const READ_AHEAD = 4096; // Rows that `sendAll` holds, and estimates that `watch` holds.
const TOO_LARGE = 1009;

export class NestrackError extends Error {
  constructor({ code = "error", detail, status, seq, equation, position, text, line }, options) {
    super(detail ?? code, options);
    Object.assign(this, { name: "NestrackError", code, detail: this.message, status, seq });
    Object.assign(this, { equation, position, text, line });
  }
}

const failure = (code, detail, cause) => new NestrackError({ code, detail }, cause && { cause });

/**
 * JSON.stringify would turn infinity and invalid dates into null, which means "missing".
 * NaN is left out of a row's values, since null there can mean that a report was lost.
 */
function encode(data) {
  let values;
  return JSON.stringify(data, function (key, value) {
    if (key === "values") values = value;
    if (this === values && Number.isNaN(value)) return undefined;
    if (ArrayBuffer.isView(value)) return Array.from(value);
    if (value === Infinity || value === -Infinity) {
      throw failure("invalid", `${key}: infinity is not allowed; send null for a missing value`);
    }
    if (value === null && this[key] instanceof Date) {
      throw failure("invalid", `${key}: the date is invalid`);
    }
    return value;
  });
}

const byteLength = (text) =>
  (/[^\0-\x7f]/.test(text) ? new TextEncoder().encode(text) : text).length;
const base64url = (text) =>
  btoa(text).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

function randomName() {
  const bytes = crypto.getRandomValues(new Uint8Array(12)); // randomUUID needs HTTPS.
  return `js-${Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("")}`;
}

/** A server's address and key. */
class Server {
  #apiKey;
  #WebSocket;
  readOnly = false;

  constructor(url = "http://127.0.0.1:8000", { apiKey, WebSocket = globalThis.WebSocket } = {}) {
    if (!/^https?:\/\//i.test(url)) {
      throw failure("invalid", `the address must start with http:// or https://, not "${url}"`);
    }
    if (apiKey && !/^[!-~]+$/.test(apiKey)) {
      throw failure("invalid", "an API key is printable ASCII without spaces");
    }
    this.url = String(url).replace(/\/+$/, "");
    this.#apiKey = apiKey;
    this.#WebSocket = WebSocket;
  }

  async json(method, path, options) {
    return (await this.request(method, path, options)).json();
  }

  async request(method, path, { query, json, body, type, signal } = {}) {
    if (json !== undefined) [body, type] = [encode(json), "application/json"];
    const headers = {};
    if (type) headers["Content-Type"] = type;
    if (this.#apiKey) headers.Authorization = `Bearer ${this.#apiKey}`;
    let response;
    try {
      response = await fetch(this.#address(path, query), { method, headers, body, signal });
    } catch (error) {
      if (signal?.aborted) throw error;
      throw failure("unavailable", `cannot reach ${this.url}`, error);
    }
    if (response.ok) {
      this.readOnly = response.headers.get("Nestrack-Access") === "read";
      return response;
    }
    const { status } = response;
    const problem = await response.json().catch(() => ({})); // A proxy's error page isn't JSON.
    const code = [502, 503, 504].includes(status) ? "unavailable" : "error";
    throw new NestrackError({ code, detail: `HTTP status ${status}`, ...problem, status });
  }

  openSocket(path, query) {
    if (!this.#WebSocket) {
      const advice =
        "use Node 22, run Node 20 with --experimental-websocket, or pass { WebSocket }";
      throw failure("unsupported", `there is no WebSocket here: ${advice}`);
    }
    const protocols = ["nestrack.v1"];
    if (this.#apiKey) protocols.push(`nestrack.key.${base64url(this.#apiKey)}`);
    return new this.#WebSocket(this.#address(path, query).replace(/^http/i, "ws"), protocols);
  }

  #address(path, query = {}) {
    const pairs = Object.entries(query).flatMap(([name, x]) =>
      [x ?? []].flat().map((y) => [name, y instanceof Date ? y.toISOString() : y]),
    );
    const search = String(new URLSearchParams(pairs));
    return this.url + path + (search && `?${search}`);
  }
}

export class Client {
  #server;

  constructor(url, options) {
    this.#server = new Server(url, options);
    this.url = this.#server.url;
  }

  get readOnly() {
    return this.#server.readOnly;
  }

  async createSession(settings) {
    const info = await this.#server.json("POST", "/v1/sessions", { json: settings });
    return new Session(this.#server, info.id);
  }

  async importSnapshot(bytes, { id } = {}) {
    const options = { body: bytes, type: "application/octet-stream", query: { id } };
    return new Session(
      this.#server,
      (await this.#server.json("POST", "/v1/snapshots", options)).id,
    );
  }

  session(id) {
    return new Session(this.#server, id);
  }

  async *sessions({ pageSize } = {}) {
    let after;
    do {
      const query = { after, limit: pageSize };
      const page = await this.#server.json("GET", "/v1/sessions", { query });
      yield* page.items;
      after = page.next;
    } while (after != null);
  }

  async models() {
    return (await this.#server.json("GET", "/v1/models")).items;
  }

  model(name) {
    return this.#server.json("GET", `/v1/models/${encodeURIComponent(name)}`);
  }

  parseModel(text) {
    return this.#server.json("POST", "/v1/models/parse", { body: text, type: "application/yaml" });
  }

  checkModel(model) {
    return this.#server.json("POST", "/v1/models/check", { json: { model } });
  }

  async simulate(model, options = {}) {
    return (await this.#server.json("POST", "/v1/models/simulate", { json: { model, ...options } }))
      .items;
  }
}

export class Session {
  #server;
  #path;

  constructor(server, id) {
    this.id = id;
    this.#server = server;
    this.#path = `/v1/sessions/${encodeURIComponent(id)}`;
  }

  info({ tables } = {}) {
    return this.#server.json("GET", this.#path, { query: { tables } });
  }

  async delete() {
    await this.#server.request("DELETE", this.#path);
  }

  members({ after, limit, where, at } = {}) {
    const query = { after, limit, where, at };
    return this.#server.json("GET", `${this.#path}/members`, { query });
  }

  async forget(key, { history } = {}) {
    const query = { key, history: history || undefined };
    await this.#server.request("DELETE", `${this.#path}/members`, { query });
  }

  async reset({ key } = {}) {
    await this.#server.request("POST", `${this.#path}/reset`, { query: { key } });
  }

  async forecast(ahead, { key } = {}) {
    const path = `${this.#path}/forecast`;
    const rows = Array.isArray(ahead) ? ahead : ahead?.rows;
    if (!rows) return this.#server.json("GET", path, { query: { horizon: ahead, key } });
    return (await this.#server.json("POST", path, { query: { key }, json: { rows } })).items;
  }

  particles(n, { key } = {}) {
    return this.#server.json("GET", `${this.#path}/particles`, { query: { n, key } });
  }

  async modes({ key } = {}) {
    return (await this.#server.json("GET", `${this.#path}/modes`, { query: { key } })).items;
  }

  async snapshot() {
    const response = await this.#server.request("GET", `${this.#path}/snapshot`);
    return new Uint8Array(await response.arrayBuffer());
  }

  observe(rows) {
    return this.#server.json("POST", `${this.#path}/observations`, { json: rows });
  }

  async upload(file, { columns = {}, reset, skipBad, signal, ...reading } = {}) {
    const { encoding, decimal, timeUnit, timeFormat, timezone, by, fps } = reading;
    const column = Object.entries(columns).map((pair) => pair.join("="));
    const query = {
      column,
      encoding,
      decimal,
      time_unit: timeUnit,
      time_format: timeFormat,
      timezone,
      by,
      fps,
      reset: reset || undefined,
      skip_bad: skipBad || undefined,
    };
    const options = { body: file, type: "text/csv", query, signal }; // The server tells the format.
    const response = await this.#server.request("POST", `${this.#path}/observations`, options);
    const notes = decodeURIComponent(response.headers.get("Nestrack-Notes") ?? "");
    return { replies: await response.json(), notes };
  }

  estimatesCsv(options) {
    return this.download("estimates", { ...options, format: "csv" });
  }

  observationsCsv(options) {
    return this.download("observations", { ...options, format: "csv" });
  }

  smoothedCsv(options) {
    return this.download("smoothed", { ...options, format: "csv" });
  }

  async download(what, { format = "csv", signal, ...query } = {}) {
    const path = `${this.#path}/${encodeURIComponent(what)}`;
    const options = { query: { format, ...query }, signal };
    return (await this.#server.request("GET", path, options)).blob();
  }

  events(options) {
    return this.#items("events", options);
  }

  async alerts({ key } = {}) {
    return (await this.#server.json("GET", `${this.#path}/alerts`, { query: { key } })).items;
  }

  estimates(options) {
    return this.#items("estimates", options);
  }

  observations(options) {
    return this.#items("observations", options);
  }

  smoothed(options) {
    return this.#items("smoothed", options);
  }

  innovations(options) {
    return this.#items("innovations", options);
  }

  async *#items(name, { after = 0, last, key, since, until, runs } = {}) {
    while (after != null) {
      const query = { after, last, key, since, until, runs };
      const page = await this.#server.json("GET", `${this.#path}/${name}`, { query });
      yield* page.items;
      [after, last] = [page.next, undefined];
    }
  }

  diagnostics({ key } = {}) {
    return this.#server.json("GET", `${this.#path}/diagnostics`, { query: { key } });
  }

  refused() {
    return this.#server.json("GET", `${this.#path}/refused`);
  }

  configure(changes) {
    return this.#server.json("PATCH", this.#path, { json: changes });
  }

  stream(options = {}) {
    return new Stream(() => this.#server.openSocket(`${this.#path}/stream`), options);
  }

  watch(options) {
    return this.#follow({ route: "watch", type: "estimate", counter: "index" }, options);
  }

  watchEvents(options) {
    return this.#follow({ route: "events", type: "event", counter: "event" }, options);
  }

  async *#follow({ route, type, counter }, { after, key, runs, signal, ...options } = {}) {
    after ??= (await this.info())[type === "event" ? "events" : "index"] ?? 0;
    const held = [];
    let error, openedAt;
    let wake = () => {};
    const open = () => this.#server.openSocket(`${this.#path}/${route}`, { after, key, runs });
    const link = new Link(open, options, {
      opened() {
        openedAt = performance.now();
        link.expect(false);
      },
      received(message) {
        if (message.type !== type) return;
        held.push(message);
        after = message[counter];
        link.progressed();
        // A WebSocket cannot be paused, so hang up on a slow reader and resume from `after`.
        if (held.length >= READ_AHEAD) link.stop();
        wake();
      },
      dropped() {
        if (performance.now() - openedAt > 1000) link.progressed(); // Quiet, but it did work.
        openedAt = undefined;
      },
      failed(reason) {
        error = reason;
        wake();
      },
    });
    const stop = () => {
      link.stop();
      wake();
    };
    signal?.addEventListener("abort", stop);
    try {
      while (!signal?.aborted) {
        if (held.length) {
          for (const message of held.splice(0)) if (!signal?.aborted) yield message;
        } else if (error) {
          throw error;
        } else {
          await new Promise((resolve) => {
            wake = resolve;
            link.start();
          });
        }
      }
    } finally {
      signal?.removeEventListener("abort", stop);
      link.stop();
    }
  }
}

/** Keeps each row until it is answered, and after any break sends the unanswered ones again. */
class Stream {
  #link;
  #source = randomName();
  #seq = 0;
  #rows = []; // Unanswered, oldest first: { text, bytes, seq, reply, resolve, reject }.
  #frames = []; // The number of rows in each unanswered frame of this connection.
  #sent = 0; // Their sum.
  #ready = null; // This connection's opening message, which says how much may be sent.
  #index = 0; // The highest that the server has confirmed.
  #flushing = false;
  #error = null;

  constructor(open, options) {
    this.#link = new Link(open, options, {
      received: (message) => this.#receive(message),
      dropped: () => this.#drop(),
      failed: (error) => this.abort(error),
    });
  }

  get pending() {
    return this.#rows.length;
  }

  async send(row) {
    const reply = await this.#submit(row);
    if (reply.type === "error") throw new NestrackError(reply);
    return reply;
  }

  async *sendAll(rows) {
    const source = (async function* () {
      yield* rows;
    })();
    const replies = [];
    let reading = false;
    let ended = false;
    let wake = () => {};
    const hold = (reply) => {
      reply.catch(() => {}); // It is thrown below, in its turn.
      replies.push(reply);
    };
    // Reads beside the loop below, so that a slow source never delays a reply.
    const read = async () => {
      reading = true;
      try {
        while (!ended && replies.length < READ_AHEAD) {
          const { done, value } = await source.next();
          ended ||= done;
          if (!ended) hold(this.#submit(value));
          wake();
        }
      } catch (error) {
        ended = true;
        hold(Promise.reject(error));
        wake();
      }
      reading = false;
    };
    try {
      while (replies.length || !ended) {
        if (!reading && replies.length <= READ_AHEAD - FRAME_ROWS) read();
        if (replies.length) yield await replies.shift();
        else if (!ended) await new Promise((resolve) => (wake = resolve));
      }
    } finally {
      ended = true;
      source.return().catch(() => {}); // Not awaited: the source may be waiting for a sensor.
    }
  }

  async close() {
    this.#error ??= failure("closed", "the stream is closed");
    try {
      await Promise.all(this.#rows.map(({ reply }) => reply));
    } finally {
      this.#link.stop();
    }
  }

  abort(error = failure("closed", "the stream was aborted")) {
    this.#error = error;
    this.#link.stop();
    this.#ready = null;
    error.unanswered ??= this.#rows.map(({ text }) => JSON.parse(text));
    for (const row of this.#rows.splice(0)) row.reject(error);
  }

  async #submit(row) {
    if (this.#error) throw this.#error;
    let text;
    try {
      if (typeof row !== "object" || row === null || Array.isArray(row)) {
        throw new TypeError("a row is an object, such as { t: 1, values: { y: 2 } }");
      }
      // Only a numbered row is safe to send twice.
      if (row.seq == null) {
        const source = row.source ? `${row.source}/${this.#source}` : this.#source;
        row = { ...row, source, seq: ++this.#seq };
      }
      text = encode(row);
    } catch (error) {
      return { type: "error", seq: row?.seq, code: "invalid", detail: error.message };
    }
    const reply = new Promise((resolve, reject) => {
      this.#rows.push({ text, bytes: byteLength(text), seq: row.seq, resolve, reject });
    });
    this.#rows.at(-1).reply = reply;
    this.#link.start();
    if (!this.#flushing) {
      this.#flushing = true;
      // Rows sent in one turn of the event loop share a frame; a lone row needn't wait for more.
      if (this.#sent) setTimeout(() => this.#flush());
      else queueMicrotask(() => this.#flush());
    }
    return reply;
  }

  #flush() {
    this.#flushing = false;
    for (let texts; this.#ready && (texts = this.#nextFrame()).length;) {
      if (!this.#frames.length) this.#link.expect(true);
      this.#frames.push(texts.length);
      this.#link.send(`[${texts.join(",")}]`);
    }
  }

  /** Takes as many unsent rows as the window and the server's limits on a frame allow. */
  #nextFrame() {
    const { window, max_rows: mostRows, max_bytes: mostBytes } = this.#ready;
    const room = Math.min(FRAME_ROWS, mostRows || 1, window - this.#sent);
    const texts = [];
    for (let size = 1; texts.length < room && this.#sent < this.#rows.length;) {
      const { text, bytes, seq, resolve } = this.#rows[this.#sent];
      if (bytes + 2 > mostBytes) {
        this.#rows.splice(this.#sent, 1);
        const detail = `the row has ${bytes} bytes; the server takes ${mostBytes} in a frame`;
        resolve({ type: "error", seq, code: "limit", detail });
        continue;
      }
      size += bytes + 1;
      if (texts.length && size > Math.min(FRAME_BYTES, mostBytes)) break;
      texts.push(text);
      this.#sent++;
    }
    return texts;
  }

  #receive(message) {
    if (message.type === "ready") {
      if (message.index < this.#index) {
        const detail = `the session holds ${message.index} rows but had confirmed ${this.#index}`;
        return this.abort(failure("conflict", `${detail}: it was replaced or has lost data`));
      }
      this.#ready = message;
    } else if (Array.isArray(message)) {
      this.#sent -= this.#frames.shift();
      this.#rows.splice(0, message.length).forEach((row, place) => {
        this.#index = Math.max(this.#index, message[place].index ?? 0);
        row.resolve(message[place]);
      });
      this.#link.progressed();
    }
    this.#link.expect(this.#frames.length > 0);
    this.#flush();
  }

  #drop() {
    [this.#frames, this.#sent, this.#ready] = [[], 0, null];
    if (!this.#rows.length) this.#link.stop(); // The next row reconnects.
  }
}

/** A socket that reopens itself, with backoff, until it is stopped or retrying is pointless. */
class Link {
  #open;
  #owner;
  #retryFor;
  #timeout;
  #onState;
  #socket = null;
  #timer;
  #running = false;
  #failures = 0;
  #failingSince = 0;
  #silences = 0;

  constructor(open, { retryFor = 60, timeout = 30, onState = () => {} }, owner) {
    [this.#open, this.#owner] = [open, owner];
    [this.#retryFor, this.#timeout, this.#onState] = [retryFor, timeout, onState];
  }

  start() {
    if (this.#running) return;
    this.#running = true;
    this.progressed();
    this.#connect();
  }

  stop() {
    this.#running = false;
    this.#hangUp();
  }

  send(text) {
    this.#socket.send(text);
  }

  /** Notes that the connection works, so that the next outage gets the whole of `retryFor`. */
  progressed() {
    this.#failures = 0;
  }

  /** Says whether a message is due. A cut cable gives no close event, only silence. */
  expect(due) {
    clearTimeout(this.#timer);
    if (!due || !this.#socket) return;
    const giveUp = () => {
      this.#silences++; // The server may only be slow, so wait longer each time.
      this.retry(failure("unavailable", "the server stopped answering"));
    };
    this.#timer = setTimeout(giveUp, Math.min(1000 * this.#timeout * 2 ** this.#silences, 1e9));
  }

  retry(error) {
    this.#hangUp();
    this.#owner.dropped();
    if (!this.#running) return;
    if (!this.#failures++) this.#failingSince = performance.now();
    const expired = performance.now() - this.#failingSince >= 1000 * this.#retryFor;
    if (expired || error.code !== "unavailable") return this.#fail(error);
    const delay = Math.min(50 * 2 ** this.#failures, 3000) * (0.5 + Math.random() / 2);
    this.#timer = setTimeout(() => this.#connect(), delay);
    this.#onState("reconnecting", error);
  }

  #connect() {
    try {
      this.#socket = this.#open();
    } catch (error) {
      return this.#fail(error);
    }
    const socket = this.#socket;
    const on = (type, handle) =>
      socket.addEventListener(type, (event) => socket === this.#socket && handle(event));
    let opened = false;
    this.expect(true);
    on("open", () => {
      opened = true;
      this.#owner.opened?.();
      this.#onState("open");
    });
    on("message", ({ data }) => {
      const message = JSON.parse(data);
      // Rows travel in arrays, so a bare error is about the connection.
      if (message.type === "error") this.retry(new NestrackError(message));
      else this.#owner.received(message);
    });
    // Node 20 reports a refused connection with no close event.
    on("error", () => opened || this.retry(failure("unavailable", `cannot open ${socket.url}`)));
    on("close", ({ code }) => {
      if (code === TOO_LARGE) this.retry(failure("limit", "a frame was too large to deliver"));
      else this.retry(failure("unavailable", `the connection closed with code ${code}`));
    });
  }

  #fail(error) {
    this.stop();
    this.#owner.failed(error);
  }

  #hangUp() {
    clearTimeout(this.#timer);
    const socket = this.#socket;
    this.#socket = null;
    socket?.close();
  }
}
