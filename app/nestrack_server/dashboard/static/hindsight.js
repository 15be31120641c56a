// What a session says of its past rows: predictions, diagnostics, refusals and the smoothed track.
// And what it expects of the time ahead.

import { sleep } from "./dom.js";
import { MOST_POINTS } from "./history.js";
import { withAngles } from "./rotations.js";

const MOST_READINGS = 2000; // Rows; a model with many states gets fewer.
const MOST_READING_NUMBERS = 100_000;
const FORECAST_STEPS = 8;
const SHORTEST_REST = 1000; // Milliseconds.
const LONGEST_REST = 30_000;

/** Asks again and again, and keeps the newest answer. The page draws `{ value, problem }`. */
export class Poll {
  value = null;
  /** Why the server can't answer, if it can't. */
  problem = "";
  #resting = new AbortController();

  /** `read(value)` returns the next value, or the same one. `changed` is told of anything new. */
  constructor(read, signal, changed) {
    signal.addEventListener("abort", () => this.hurry());
    queueMicrotask(() => this.#run(read, signal, changed));
  }

  hurry() {
    this.#resting.abort();
  }

  // It rests four times as long as it waited, so that looking never takes much of the server. One
  // slow answer doesn't count: the first has the most to catch up with.
  async #run(read, signal, changed) {
    let waits = [0];
    while (!signal.aborted) {
      const [start, { value, problem }] = [performance.now(), this];
      this.#resting = new AbortController();
      try {
        if (!document.hidden) [this.value, this.problem] = [await read(value), ""];
      } catch (error) {
        if (error.code !== "unavailable") this.problem = error.message;
      }
      if (value !== this.value || problem !== this.problem) changed();
      waits = [waits.at(-1), performance.now() - start];
      const rest = Math.max(SHORTEST_REST, 4 * Math.min(...waits));
      await sleep(Math.min(rest, LONGEST_REST), this.#resting.signal);
    }
  }
}

/** Refused rows leave a session's index as it is, so they are always asked for. */
export function pollRefused(session, signal, changed) {
  const read = async (old) => {
    const refused = await session.refused();
    return refused.count === old?.count ? old : refused;
  };
  return new Poll(read, signal, changed);
}

export class Hindsight {
  #smoothing = false;
  #horizon = 0;
  #polls;

  /** `live` is the session's follower; `changed` is called when there is something to draw. */
  constructor(session, live, signal, changed) {
    const { key, info } = live;
    const most = Math.min(MOST_READINGS, Math.ceil(MOST_READING_NUMBERS / info.states.length));
    const described = async (rows) => (await rows).map((row) => withAngles(row, info));
    /** Polls `read(points, old)` only when the rows on show, or `extra()`, have changed. */
    const onRows = (read, extra = () => "") => {
      let seen, seenHistory, refusal;
      const whenNew = async (old) => {
        const { history } = live;
        const now = [history.latest?.index, extra()].join();
        if (now === seen && history === seenHistory) return refusal ? Promise.reject(refusal) : old;
        const known = history === seenHistory ? old : null;
        [seen, seenHistory, refusal] = [now, history, null];
        try {
          return history.latest && (await read(history, known));
        } catch (error) {
          if (error.status === 422) refusal = error;
          else seen = null;
          throw error;
        }
      };
      return new Poll(whenNew, signal, changed);
    };
    this.#polls = {
      readings: onRows((history, old) => readingsOf(session, key, history, old ?? [], most)),
      diagnostics: onRows(
        () => session.diagnostics({ key }),
        () => JSON.stringify(live.info.params),
      ),
      smoothed: onRows(
        (history) =>
          this.#smoothing ? described(smoothedOf(session, key, history, signal)) : null,
        () => this.#smoothing,
      ),
      forecast: onRows(
        () => (this.#horizon ? described(forecastOf(session, key, this.#horizon)) : null),
        () => [this.#horizon, JSON.stringify(live.info.params)],
      ),
      refused: pollRefused(session, signal, changed),
    };
  }

  /** Smoothing makes the server go through the log again, so it is done only while wanted. */
  smooth(wanted) {
    this.#smoothing = wanted;
    this.#polls.smoothed.hurry();
  }

  /** Looks so many seconds ahead from now on; with 0, not at all. */
  lookAhead(horizon) {
    this.#horizon = horizon;
    this.#polls.forecast.hurry();
  }

  /** Returns each poll's `{ value, problem }` as it is now. */
  freeze() {
    const frozen = Object.entries(this.#polls).map(([name, poll]) => [name, { ...poll }]);
    const unwanted = [!this.#smoothing && { smoothed: null }, !this.#horizon && { forecast: null }];
    return Object.assign(Object.fromEntries(frozen), ...unwanted);
  }
}

/** Returns the newest rows' readings and predictions, fetching only those that `known` lacks. */
async function readingsOf(session, key, { latest, span }, known, most) {
  const [last, after] = [Math.min(span, most), known.at(-1)?.index];
  const near = latest.index - after <= last || (key !== undefined && after !== undefined);
  const rows = near ? [...known] : [];
  for await (const row of session.innovations(near ? { after, key } : { last, key })) {
    rows.push(row);
    if (row.index >= latest.index) break;
  }
  return rows.slice(-last);
}

async function forecastOf(session, key, horizon) {
  const steps = Array.from({ length: FORECAST_STEPS }, (_, step) => (step + 1) / FORECAST_STEPS);
  const path = await Promise.all(steps.map((share) => session.forecast(share * horizon, { key })));
  return path.sort((a, b) => a.t - b.t);
}

/** Returns the smoothed estimates of the rows on show, thinned as those are, in order of time. */
export async function smoothedOf(session, key, { points, latest }, signal) {
  const wanted = new Set(points.map(({ index }) => index));
  const rows = [];
  for await (const row of session.smoothed({ after: points[0].index - 1, key })) {
    if (wanted.has(row.index)) rows.push(row);
    if (signal.aborted || row.index >= latest.index || rows.length > MOST_POINTS) break;
  }
  return rows.sort((a, b) => a.t - b.t);
}
