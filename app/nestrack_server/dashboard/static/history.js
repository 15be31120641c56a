// The estimates on show: a session's last `span` rows, thinned to a bounded number of points.

export const MOST_POINTS = 1000;
export const Z_95 = 1.96;
const MOST_WITHDRAWN = 3;
const SEVERITY = { ok: 0, recovered: 1, outlier: 2, lost: 3 };

export class History {
  /** Each stands for up to `#stride` rows, and carries the worst status among them. */
  points = [];
  latest = null;
  #stride = 1;
  #recent = []; // The last point as it was before each of the newest rows, to go back to.
  #withdrawn = []; // The indices of such rows, as far back as the points go.

  constructor(span) {
    this.span = span;
  }

  /** `row` counts the target's own rows. Only a fleet's member needs it, beside `index`. */
  add({ cov, quantiles, innovations, ...given }, row = given.index) {
    const estimate = { ...given, row };
    if (estimate.withdrawn?.length) this.#withdraw(Math.min(...estimate.withdrawn));
    else if (estimate.starts_run || estimate.t < this.latest?.t) this.clear();
    this.#recent = [...this.#recent.slice(1 - MOST_WITHDRAWN), this.points.at(-1)];
    this.latest = estimate;
    this.#merge(estimate);
    while (this.points[0].row <= row - this.span) this.points.shift();
    if (estimate.withdrawn) {
      const kept = this.#withdrawn.filter((index) => index > this.points[0].index);
      this.#withdrawn = [...kept, ...estimate.withdrawn];
    }
    while (this.points.length > MOST_POINTS) {
      this.#stride *= 2;
      for (const point of this.points.splice(0)) this.#merge(point);
    }
  }

  /** Forgets every row, as after a reset. */
  clear() {
    [this.points, this.latest, this.#stride, this.#recent] = [[], null, 1, []];
  }

  copy() {
    const copy = new History(this.span);
    [copy.points, copy.latest, copy.#withdrawn] = [[...this.points], this.latest, this.#withdrawn];
    return copy;
  }

  /** Tells whether a row is among those on show. */
  holds({ index }) {
    const within = index >= this.points[0]?.index && index <= this.latest?.index;
    return within && !this.#withdrawn.includes(index);
  }

  /** Forgets the rows from `index` on. */
  #withdraw(index) {
    this.points = this.points.filter((point) => point.index < index);
    const before = this.#recent.findLast((point) => point?.index < index);
    if (before && !(this.points.at(-1)?.index >= before.index)) this.#merge(before);
  }

  #merge(point) {
    const last = this.points.at(-1);
    const bucket = ({ row }) => Math.floor(row / this.#stride);
    if (!last || bucket(last) !== bucket(point)) return this.points.push(point);
    const kept = last.truth && !point.truth ? last : point;
    const { status } = SEVERITY[last.status] > SEVERITY[point.status] ? last : point;
    this.points[this.points.length - 1] = { ...kept, status };
  }

  /** Returns a state's RMSE and the share of truths inside its 95% band; NaN without truth. */
  score(state, isAngle) {
    let [total, squares, inside] = [0, 0, 0];
    for (const point of this.points) {
      let error = point.mean[state] - truthOf(point, state);
      if (Number.isNaN(error)) continue;
      if (isAngle) error = wrap(error, state);
      total += 1;
      squares += error ** 2;
      inside += Math.abs(error) <= Z_95 * point.std[state];
    }
    return { rmse: Math.sqrt(squares / total), coverage: inside / total };
  }
}

/** Returns an angle within half a turn of 0. It is in radians, unless its `name` says degrees. */
export function wrap(angle, name = "") {
  const turn = name.endsWith("(°)") ? 360 : 2 * Math.PI;
  return angle - turn * Math.round(angle / turn);
}

/** Returns NaN if the row had no truth for this state. */
export function truthOf({ truth }, state) {
  return typeof truth?.[state] === "number" ? truth[state] : NaN;
}

export const hasTruth = (state) => (point) => !Number.isNaN(truthOf(point, state));
