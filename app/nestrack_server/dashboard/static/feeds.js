// Feeding a session from the page: a simulated target, or an uploaded file.

import { client, modelOf } from "./connection.js";
import { ask, el, field, select, sleep } from "./dom.js";
import * as format from "./format.js";

/**
 * The newest feed of each session, by id: `{ text, remark, running, failed, progress }`, and
 * those of `stop()` and `skipBad()` that it offers.
 * A feed goes on while another page of the dashboard is in view.
 */
export const feeds = new Map();

const PER_SECOND = { s: 1, ms: 1e3, us: 1e6, ns: 1e9 };

const MOST_SIMULATED = 200; // Members; each takes a request.

const READING = {
  encoding: ["Encoding", "cp1252"],
  decimal: ["Decimal mark", ","],
  timeUnit: ["Time unit", "ms"],
  timeFormat: ["Time format", "%d/%m/%Y %H:%M"],
  timezone: ["Time zone", "Europe/Paris"],
  fps: ["Frames a second", "30"],
};

async function run(session, text, work) {
  const feed = { text, running: true };
  feeds.set(session.id, feed);
  try {
    feed.text = await work(feed);
  } catch (error) {
    Object.assign(feed, { text: error.message, failed: true });
  }
  feed.running = false;
}

/** Counts replies, and sums them up in a sentence. */
class Tally {
  total = 0;
  #refused = 0;
  #firstRefusal;
  #withdrawn = 0;
  #note;
  #ignored = new Set();

  add(reply) {
    this.total++;
    for (const name of reply.ignored ?? []) this.#ignored.add(name);
    this.#withdrawn += reply.withdrawn?.length ?? 0;
    this.#note ??= reply.note;
    if (reply.type !== "error") return;
    this.#refused++;
    this.#firstRefusal ??= `${reply.line ? `line ${reply.line}` : `row ${format.count(this.total)}`}: ${reply.detail}`;
  }

  report(feed, origin) {
    feed.failed = this.#refused > 0;
    const parts = [`Tracked ${format.rows(this.total - this.#refused)} of ${origin}.`];
    if (this.#ignored.size) parts.push(`Not in the model: ${format.names([...this.#ignored], 8)}.`);
    if (this.#refused)
      parts.push(`Refused ${format.count(this.#refused)}, first ${this.#firstRefusal}`);
    if (this.#withdrawn) parts.push(`Withdrew ${format.rows(this.#withdrawn)} with a wild time.`);
    if (this.#note) parts.push(`Note: ${this.#note}`);
    return parts.join(" ");
  }
}

/** No row goes while `feed.held`, a promise, is pending. */
async function* paced(rows, rate, signal, feed) {
  let start = performance.now();
  for (const [place, row] of rows.entries()) {
    const wait = start + (1000 * place) / rate - performance.now();
    if (wait > 0) await sleep(wait, signal);
    if (feed.held) {
      const since = performance.now();
      await feed.held;
      [start, feed.held] = [start + performance.now() - since, null];
    }
    if (signal.aborted) return;
    yield row;
  }
}

function play(session, rows, rate) {
  return run(session, "Simulating", async (feed) => {
    const stopping = new AbortController();
    const stream = session.stream({ retryFor: Infinity });
    const tally = new Tally();
    feed.stop = () => {
      stopping.abort();
      stream.abort();
    };
    try {
      for await (const reply of stream.sendAll(paced(rows, rate, stopping.signal, feed))) {
        tally.add(reply);
        feed.progress = tally.total / rows.length;
      }
    } catch (error) {
      if (!stopping.signal.aborted) throw error;
      return "The simulation was stopped.";
    } finally {
      stream.abort();
    }
    return stopping.signal.aborted
      ? "The simulation was stopped."
      : tally.report(feed, "the simulation");
  });
}

/** Returns the rows of several targets, a step at a time, each with its key. */
async function simulateFleet(model, options, count, signal) {
  const paths = [];
  for (let place = 0; place < count && !signal.aborted; place++) {
    const key = `target-${String(place + 1).padStart(String(count).length, "0")}`;
    const rows = await client.simulate(model, { ...options, seed: options.seed + place });
    paths.push(rows.map((row) => ({ ...row, key })));
  }
  return paths[0].flatMap((_, step) => paths.map((rows) => rows[step]));
}

export async function askToSimulate(session, signal) {
  const {
    model,
    params,
    index,
    fleet,
    targets,
    time_unit: unit,
  } = await session.info({ tables: true });
  const number = (value, limits) =>
    el("input", { type: "number", required: true, value, ...limits });
  const steps = number(fleet || targets ? 200 : 1000, { min: 1 });
  const members = number(20, { min: 1, max: MOST_SIMULATED });
  const dt = number(1, { min: 0, step: "any" });
  const seed = number(1, { min: 0 });
  const rates = [5, 20, 100, 1000].map((rate) => [rate, `${format.rows(rate)} a second`]);
  const rate = select([...rates, [Infinity, "As fast as possible"]], { value: fleet ? 100 : 20 });
  const fields = [
    fleet && field("Members", members),
    field("Steps", steps),
    field("Seconds per step", dt),
    field("Seed", seed),
    field("Speed", rate),
  ];
  return ask({
    signal,
    title: fleet
      ? "Simulate a fleet"
      : targets
        ? "Simulate targets in clutter"
        : "Simulate a target",
    body: [
      el("p", {}, "The target follows this session's model, and its true states are plotted too."),
      el("div.fields", {}, fields),
      index > 0 &&
        el(
          "p.caution",
          {},
          "A new target starts at the prior, so this resets the session. Its history is kept.",
        ),
    ],
    action: index ? "Reset and start" : "Start",
    async submit(open) {
      const options = {
        steps: steps.valueAsNumber,
        dt: dt.valueAsNumber,
        seed: seed.valueAsNumber,
        params,
        targets,
      };
      const rows = await (fleet
        ? simulateFleet(model, options, members.valueAsNumber, open)
        : client.simulate(model, options));
      if (open.aborted) return;
      for (const row of rows) row.t *= PER_SECOND[unit ?? "s"];
      feeds.get(session.id)?.stop?.();
      if (index) await session.reset();
      play(session, rows, Number(rate.value));
    },
  });
}

/** A simulation waits for the server's verdict on the file, and ends only if that is accepted. */
async function upload(session, file, options) {
  const simulation = feeds.get(session.id)?.running && feeds.get(session.id);
  let refusal;
  const tracking = run(session, `Tracking ${file.name}`, async (feed) => {
    const tally = new Tally();
    const { replies, notes } = await session.upload(file, options).catch((error) => {
      throw (refusal = error);
    });
    simulation?.stop?.();
    for (const reply of replies) tally.add(reply);
    const stopped = simulation?.stop && "The simulation was stopped.";
    return [tally.report(feed, file.name), notes && `Note: ${notes}`, stopped]
      .filter(Boolean)
      .join(" ");
  });
  const feed = feeds.get(session.id);
  if (simulation) simulation.held = tracking;
  await tracking;
  if (!refusal) return;
  const shown = simulation?.running ? simulation : feed;
  if (shown !== feed) feeds.set(session.id, Object.assign(shown, { remark: `${feed.text}.` }));
  if (refusal.line && / in column /.test(refusal.message))
    shown.skipBad = () => upload(session, file, { ...options, skipBad: true });
}

function readColumns(text) {
  const lines = text.split("\n").filter((line) => line.trim());
  return Object.fromEntries(
    lines.map((line) => {
      const [, name, header] = line.match(/^([^=]+)=(.+)$/) ?? [];
      if (!name) throw new Error(`Write each column as name = header, not "${line}".`);
      return [name.trim(), header.trim()];
    }),
  );
}

export async function askToUpload(session, signal) {
  const info = await session.info();
  const { observe = {}, inputs = {}, increments = [], attributes = {} } = await modelOf(info);
  const known = [
    ...new Set(["t", ...Object.keys({ ...observe, ...inputs, ...attributes }), ...increments]),
  ];
  const file = el("input", { type: "file", required: true });
  const by = el("input", { placeholder: "key", spellcheck: false });
  const [reset, skip] = [0, 1].map(() => el("input", { type: "checkbox" }));
  const columns = el("textarea", {
    rows: 2,
    spellcheck: false,
    placeholder: `${known.at(-1)} = Sensor 1`,
  });
  const hints = Object.entries(READING).map(([option, [label, example]]) => {
    return { option, label, input: el("input", { placeholder: example, spellcheck: false }) };
  });
  const reading = el(
    "div.group",
    {},
    el("label.tools", {}, skip, "Skip rows with a cell that can't be read"),
    field("Columns", columns, "One a line, as name = header."),
    el(
      "div.fields",
      {},
      hints.map(({ label, input }) => field(label, input)),
    ),
  );
  return ask({
    signal,
    title: "Upload a file",
    body: [
      field(
        "File",
        file,
        `CSV, TSV, JSON Lines, Parquet, GPX or NMEA. The model reads ${format.names(known, 12)}.`,
      ),
      info.fleet && field("Key column", by, "The column that names each row's member."),
      info.index > 0 && el("label.tools", {}, reset, "Reset the session first"),
      el("details", {}, el("summary", {}, "If the file is not understood"), reading),
    ],
    action: "Upload",
    async submit() {
      const options = { columns: readColumns(columns.value), reset: reset.checked };
      options.skipBad = skip.checked;
      options.by = by.value.trim() || undefined;
      for (const { option, input } of hints) options[option] = input.value.trim() || undefined;
      upload(session, file.files[0], options);
    },
  });
}
