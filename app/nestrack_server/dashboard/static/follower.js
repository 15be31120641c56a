// Keeps up with one target: its estimates from the watch socket, and a sample of its cloud.

import { sleep } from "./dom.js";
import { History } from "./history.js";
import { withAngles } from "./rotations.js";

const CLOUD_SIZE = 300;
const CLOUD_PATIENCE = 250; // Milliseconds.
const CLOUD_NUMBERS = 30_000; // A model with many states gets a smaller sample.

const LOADING_PATIENCE = 3000; // Milliseconds before asking whether there is any history.

const settingsOf = ({ index, latest, sources, members, ...settings }) => settings;
const identityOf = ({ created, seed, states, model }) =>
  JSON.stringify([created, seed, states, model]);

/** Tells whether a session's page must be built again: it is another one, or has another model. */
export const isReplaced = (old, info) =>
  info.index < old.index || identityOf(info) !== identityOf(old);

/** Returns `{ key, label, latest }`, or nothing, from a list that starts just before the key. */
async function memberOf(session, key) {
  const characters = [...key];
  const last = characters.pop().codePointAt(0);
  const after = [...characters, String.fromCodePoint(last - 1), "\u{10ffff}"].slice(0, 256);
  const { items } = await session.members({ after: after.join("").toWellFormed(), limit: 2 });
  return items.find((member) => member.key === key);
}

export class Follower {
  /** The session's state. */
  info;
  /** The member that is followed, if the session is a fleet. */
  key;
  /** Whether the fleet has no such member. Its history may still be there. */
  absent = false;
  /** Whether rows are known of, or may be, that have yet to arrive. */
  loading = true;
  history;
  /** `{ particles, modes, points, latest }`: a sample, and the end of the history when it came. */
  cloud = null;
  /** Rows a second. */
  rate = 0;
  connected = true;
  /** Rises with every change, so that an unchanged session isn't drawn again. */
  version = 0;
  #session;
  #signal;
  #sampling = null;
  #sampled; // The estimate that `cloud` goes with.
  #began;
  #heard = 0; // A member's rows, counted from where the watch began.
  #watching = new AbortController();

  /** `onGone` is called if the session is deleted or replaced, or the key stops working. */
  constructor(session, info, key, span, signal, onGone) {
    [this.#session, this.info, this.key, this.#signal] = [session, info, key, signal];
    signal.addEventListener("abort", () => this.#watching.abort());
    this.show(span);
    this.#poll().then(() => signal.aborted || onGone());
  }

  /** Starts again from `span` rows before the newest. */
  show(span) {
    this.#watching.abort();
    this.#watching = new AbortController();
    [this.history, this.cloud, this.loading] = [new History(span), null, true];
    this.version++;
    this.#watch(this.history, this.#watching.signal);
  }

  /** Returns what there is to draw, unaffected by rows that arrive meanwhile. */
  freeze() {
    const index = Math.max(this.info.index, this.history.latest?.index ?? 0);
    return { ...this, index, history: this.history.copy() };
  }

  /** Asks for a new sample of the cloud, and waits a moment for it: a busy session may be slow. */
  async sampleCloud() {
    if (this.#sampled === this.history.latest) return;
    const size = Math.min(CLOUD_SIZE, Math.ceil(CLOUD_NUMBERS / this.info.states.length));
    let late = false;
    const sample = async (latest) => {
      try {
        const [particles, modes] = await Promise.all([
          this.#session.particles(size, { key: this.key }),
          this.#session.modes({ key: this.key }).catch(() => []), // The cloud is worth drawing without them.
        ]);
        const { points, latest: newest } = this.history;
        this.cloud = newest && { particles, modes, points: points.slice(-3), latest: newest };
        this.#sampled = latest;
        if (late) this.version++;
      } catch {
        // The old sample stays, and `#poll` finds out what is wrong.
      }
      this.#sampling = null;
    };
    this.#sampling ??= sample(this.history.latest);
    await Promise.race([this.#sampling, sleep(CLOUD_PATIENCE)]);
    late = true;
  }

  async #watch(history, signal) {
    const { key } = this;
    let after;
    this.#began = performance.now();
    while (!signal.aborted && !this.#signal.aborted) {
      try {
        after ??= await this.#start(history.span);
        for await (const estimate of this.#session.watch({ after, key, runs: true, signal })) {
          this.loading = false;
          withAngles(estimate, this.info);
          history.add(estimate, key === undefined ? estimate.index : ++this.#heard);
          after = estimate.index;
          this.version++;
        }
      } catch {
        await sleep(1000, signal); // `#poll` finds out what is wrong.
      }
    }
  }

  /** Returns the index after which the last `span` rows are to be found. */
  async #start(span) {
    const { index, latest, members } = this.info;
    const member = this.key === undefined ? { latest } : await memberOf(this.#session, this.key);
    [this.absent, this.loading] = [!member, Boolean(member?.latest)];
    this.version++;
    if (member && !member.latest) return index; // It has been reset.
    if (this.key === undefined) return Math.max(0, index - span);
    // A member's rows are taken to be its share of the fleet's, unless it has none that recent.
    const after = Math.max(0, index - 2 * span * Math.max(members, 1));
    const silent = after && (await this.#session.estimates({ after, key: this.key }).next()).done;
    return silent ? 0 : after;
  }

  async #poll() {
    let before = performance.now();
    let heard; // Unknown while the history is being caught up with.
    let spent = 0; // The reply holds the model, and so may hold a table of megabytes.
    while (!this.#signal.aborted) {
      await sleep(Math.min(Math.max(1000, 10 * spent), 10_000), this.#signal);
      if (this.#signal.aborted) return;
      const asked = performance.now();
      const old = this.info;
      const shown = () =>
        JSON.stringify([
          this.rate,
          this.connected,
          this.absent,
          this.loading,
          settingsOf(this.info),
        ]);
      const was = shown();
      const reached = this.history.latest?.index;
      let member;
      try {
        this.info = await this.#session.info();
        [this.connected, spent] = [true, performance.now() - asked];
        member = this.key === undefined ? this.info : await memberOf(this.#session, this.key);
        this.absent = !member;
        if (this.loading && asked - this.#began > LOADING_PATIENCE) {
          // Every row may have been erased.
          const after = Math.max((member?.latest?.index ?? 1) - 1, 0);
          if ((await this.#session.estimates({ after, key: this.key }).next()).done)
            this.loading = false;
        }
      } catch (error) {
        if (error.status === 401 || error.status === 404) return;
        this.connected = false;
      }
      const { index } = this.info;
      if (isReplaced(old, this.info)) return;
      const now = performance.now();
      const rows =
        this.key === undefined ? index - old.index : this.#heard - (heard ?? this.#heard);
      this.rate = (1000 * rows) / (now - before);
      [before, heard] = [now, this.#heard];
      if (was !== shown()) this.version++;
      const wasReset = member && !member.latest && this.history.latest?.index <= index;
      // Rows that would scroll out before they were seen aren't worth fetching.
      const farBehind = this.key === undefined && old.index - reached > this.history.span;
      if (wasReset || farBehind) this.show(this.history.span);
    }
  }
}
