/** A number for each state, observation or parameter, by name. */
export type ByName = Record<string, number>;

/** Names a member of a fleet. A whole number is taken as text. */
export type Key = string | number;

/** Picks one member of a fleet. */
export interface OfMember {
  key?: Key;
}

/** Seconds, an RFC 3339 time or a Date. */
export type Moment = number | string | Date;

/** Picks a part of a session's history. `since` and `until` bound `t`. */
export interface Span extends OfMember {
  after?: number;
  since?: Moment;
  until?: Moment;
}

type Value = number | null | undefined;

export interface Row extends OfMember {
  /** In a fleet, the member's name for people. It holds until the next one. */
  label?: string;
  /** Rises within each source. A stream numbers the rows that have none. */
  seq?: number;
  source?: string;
  /** A number in the session's `time_unit`, an RFC 3339 time or a Date. By default, 1 s later. */
  t?: number | string | Date;
  /**
   * Observations, inputs and attributes; a vector may be a list. `undefined` and NaN are left
   * out, `null` is a reading that is missing, and infinity is refused.
   */
  values?: Record<string, Value | ArrayLike<Value>>;
  /** With `targets`, a scan: each detection's observations. An empty one saw nothing. */
  detections?: Record<string, Value | string>[] | Record<string, ArrayLike<Value | string>>;
  truth?: Record<string, number | null | undefined> | TrueTarget[];
}

/** A target's true states, and its `id`. */
export type TrueTarget = Record<string, number | string>;

/** One of several targets. */
export interface Track extends Pick<Estimate, "mean" | "std" | "cov" | "outputs" | "quantiles"> {
  /** Never used again for another. */
  id: number;
  /** The probability that it is a real target. */
  existence: number;
  /** Its likeliest position in the row's `detections`. */
  detection: number | null;
  /** Its likeliest class, if its detections had any. */
  class?: string | number;
}

/** The setting that makes a session track an unknown number of targets. */
export interface Targets {
  /** A probability, or an expression of the state and inputs. */
  detection?: number | string;
  /** Per second, as is `births`. */
  survival?: number;
  births?: number;
  at_start?: number;
  /** `rate` is per scan. */
  clutter?: { rate?: number | string; observe?: Record<string, string> };
  confirm?: number;
  max_tracks?: number;
  /** An expression of a detection's attributes: how much likelier a target is than clutter. */
  odds?: string;
  /** Targets go out of sight `rate` times a second, for `lasts` seconds on average. */
  hidden?: { rate: number; lasts: number };
  /** States that all targets change by one unknown amount at each scan. */
  shift?: string[];
  /** Those that count per scan where scans are over a second apart; by default those not given. */
  per_scan?: ("survival" | "births")[];
}

/** A GeoJSON polygon or multipolygon, in any plane. */
export type Region =
  | { type: "Polygon"; coordinates: number[][][] }
  | { type: "MultiPolygon"; coordinates: number[][][][] };

/** When an alert is on. `for` and `silent` are in seconds of stream time. */
export type Rule =
  | { when: string; chance?: number; for?: number }
  | { silent: number }
  | { sensor: string }
  | { status: Estimate["status"]; for?: number };

/** An alert that went on or off. */
export interface AlertEvent {
  type: "event";
  /** Counts the session's events from 1. */
  event: number;
  alert: string;
  state: "on" | "off";
  t: number;
  index: number;
  /** Of a fleet's member. */
  key?: string;
  label?: string;
  /** Of a track. */
  id?: number;
  /** The probability of a rule's `when`. */
  chance?: number;
  /** Of a rule on a `sensor`. */
  sensor?: string;
  fault?: string;
  /** It is off because its member, track or rule went away. */
  ended?: true;
}

export type Forecast = Pick<
  Estimate,
  "t" | "mean" | "std" | "outputs" | "quantiles" | "count" | "tracks"
>;

export interface Member {
  key: string;
  label?: string;
  latest: Estimate | null;
  /** With `at`. */
  forecast?: Forecast;
}

export interface Estimate {
  type: "estimate";
  /** Counts the session's accepted rows from 1. */
  index: number;
  /** In a fleet. */
  key?: string;
  label?: string;
  seq?: number | null;
  source?: string;
  /** In seconds, whatever the session's `time_unit`. */
  t: number;
  /** With `targets`, `count` and `tracks` come in place of this and `std`. */
  mean: ByName;
  std: ByName;
  /** The expected number of targets. */
  count?: number;
  tracks?: Track[];
  /** With the `covariance` setting, in the order of the session's states. */
  cov?: number[][];
  /** The effective sample size, as a fraction of the cloud; 1 while nothing is sampled. */
  ess: number;
  loglik: number;
  status: "ok" | "outlier" | "recovered" | "lost";
  /** The kind of filter that produced this estimate. Under `auto` it may change. */
  filter?: FilterKind;
  outputs?: Record<string, { mean: number | null; std: number | null }>;
  /** With the `quantiles` setting: for each state and output, in the order of its levels. */
  quantiles?: Record<string, (number | null)[]>;
  /** With the `lag` setting: the newest row at least that old, given all rows since. */
  lagged?: Pick<Estimate, "t" | "mean" | "std">;
  /** With the `innovations` setting: each reading, and its prediction from the rows before. */
  innovations?: Record<string, { value: number; predicted: number; std: number }>;
  /** The indices of earlier rows whose leap in time this row showed to be false. */
  withdrawn?: number[];
  /** The factors on the stated sds that are in force, where they are off by over 1.5 times. */
  adapted?: { process?: number; sensors?: ByName };
  /** Those that the row caused. */
  events?: AlertEvent[];
  /** Something that the server assumed about this row. */
  note?: string;
  /** `outer` is empty while nothing is sampled. */
  ordering?: { outer: string[]; probabilities: number[] };
  tuning?: ByName;
  /** Names in the row that the model doesn't know. */
  ignored?: string[];
  /** Names of observations that were not used. */
  set_aside?: string[];
  /** In history and in `watch`, if the row had it. */
  truth?: ByName;
}

/** The reply to a row that was refused, and so changed nothing. */
export interface Refusal {
  type: "error";
  seq?: number | null;
  code: string;
  detail: string;
}

export type Reply = Estimate | Refusal;

type Expression = string | number | Expression[];
type Equations = Record<string, Expression>;
type Nested = number | Nested[];

export interface Table {
  /** One to three rising lists. */
  axes: number[][];
  values: Nested[];
  method?: "linear" | "previous" | "nearest" | "cubic";
}

/** One of the separate places where the target may be. */
export interface Mode {
  weight: number;
  mean: ByName;
  std: ByName;
}

export interface Model {
  description?: string;
  /** Each index's count. A key such as "x[k]" declares x[0], x[1] and so on. */
  indices?: Record<string, number>;
  tables?: Record<string, Table>;
  rates?: Equations;
  diffusion?: Equations;
  max_step?: number;
  /** As a map, each state with the observation that restarts it. */
  accumulators?: string[] | Record<string, string>;
  /** Defaults of values that belong to one row or one detection. */
  attributes?: Record<string, number | null>;
  bounds?: Record<string, [number | null, number | null]>;
  /** Amounts added to states at a row's own time. */
  jumps?: Equations;
  /** Distributions that are weighed as a reading of 0 on each row that moves. */
  constraints?: Equations;
  targets?: Targets;
  outputs?: Equations;
  initial: Equations;
  transition?: Equations;
  observe?: Equations;
  let?: Equations;
  proposal?: Equations;
  params?: Record<string, Nested>;
  /** Each one's first value; null if a row must give it; or the observation to fall back on. */
  inputs?: Record<string, number | string | null>;
  increments?: string[];
  angles?: string[];
  noise?: { names: string[]; cov: (number | string)[][] }[];
}

export type FilterKind =
  | "auto"
  | "gaussian-sum"
  | "ukf"
  | "enkf"
  | "bootstrap"
  | "dpf"
  | "la-dpf"
  | "ea-rbpf"
  | "rbpf"
  | "mpf"
  | "kalman";

export type Smoothed = Forecast & Pick<Estimate, "index" | "key">;

/** A right model has `bias` and `autocorrelation` near 0, and `nis` near 1. */
export interface SensorFit {
  count: number;
  set_aside: number;
  bias: number | null;
  nis: number | null;
  autocorrelation: number | null;
}

export interface Diagnostics {
  /** `recent` is over about the last 100 readings. */
  sensors: Record<string, SensorFit & { recent?: SensorFit }>;
  advice: string[];
}

export interface Changes extends Pick<Settings, "params" | "gate" | "late" | "adapt" | "keep"> {
  tuning?: { params: Record<string, [number, number]> };
  /** States carry over by name. */
  model?: string | Model;
  /** Merged by name; `null` removes one. */
  regions?: Record<string, Region | null>;
  alerts?: Record<string, Rule | null>;
}

export interface Settings {
  id?: string;
  /** A built-in model's name, or a model. */
  model: string | Model;
  params?: ByName;
  seed?: number;
  filter?: {
    kind?: FilterKind;
    /** The most Gaussians that `gaussian-sum` or `auto` keeps. */
    components?: number;
    particles?: number;
    outer?: number;
    inner?: number;
    candidates?: number;
    candidate_inner?: number;
    proposal?: "mixture" | "gaussian";
    blocks?: string[][];
    sweeps?: number;
    /** For `enkf`: the ensemble's size, and how many steps of the model a reading reaches. */
    members?: number;
    radius?: number;
    resampling?: "systematic" | "stratified" | "residual" | "multinomial";
    resample_below?: number;
  };
  ordering?: {
    policy?: "exp3" | "hedge" | "fixed";
    splits?: string[][];
    gamma?: number;
    eta?: number;
    reward?: "ess" | "likelihood" | "prediction";
  };
  tuning?: {
    proposal?: "prior" | "guided" | "auto";
    /** Parameters to learn, each with its lowest and highest value. */
    params?: Record<string, [number, number]>;
    cost?: "likelihood" | "ess" | "mse";
  };
  recovery?: boolean;
  /** Let the noise levels differ from the stated ones when the stream demands it. */
  adapt?: boolean;
  regions?: Record<string, Region>;
  alerts?: Record<string, Rule>;
  /** Seconds after its arrival at which a row is erased. */
  keep?: number | null;
  gate?: number;
  late?: number;
  /** How a numeric `t` is meant. */
  time_unit?: "s" | "ms" | "us" | "ns" | null;
  /** Levels between 0 and 1. */
  quantiles?: number[];
  covariance?: boolean;
  innovations?: boolean;
  /** In seconds. */
  lag?: number;
  /** Track many things, each row with a `key`. `idle` is in seconds of stream time. */
  fleet?: { idle?: number; max?: number };
  targets?: Targets;
  durable?: boolean;
}

/** A session's settings as resolved, and where it stands. */
export interface SessionInfo extends Settings {
  id: string;
  states: string[];
  index: number;
  latest: Estimate | null;
  /** How many a fleet has. */
  members?: number;
  /** The number of the last event. */
  events?: number;
  /** Each source's last `seq`. */
  sources: ByName;
}

export interface SessionSummary {
  id: string;
  /** A built-in model's name, or null. */
  model: string | null;
  filter: { kind: FilterKind };
  states: string[];
  index: number;
  durable: boolean;
  fleet?: true;
}

export interface SocketOptions {
  /** Seconds to go on reconnecting without progress: 60 by default. May be Infinity. */
  retryFor?: number;
  /** Seconds to wait for a message that is due before reconnecting: 30 by default. */
  timeout?: number;
  onState?(state: "open" | "reconnecting", error?: NestrackError): void;
}

/** How to read a file, where the server cannot tell. */
export interface UploadOptions {
  /** The header of the column that holds each of the model's names. */
  columns?: Record<string, string>;
  encoding?: string;
  decimal?: "." | ",";
  timeUnit?: string;
  timeFormat?: string;
  timezone?: string;
  /** For a fleet, the column of keys: `key` by default. */
  by?: string;
  /** Frames a second, where a column `frame` is the time. */
  fps?: number;
  /** Go back to the prior first, unless the file is refused. */
  reset?: boolean;
  /** Leave out rows with a cell that can't be read, instead of refusing the file. */
  skipBad?: boolean;
  signal?: AbortSignal;
}

export class NestrackError extends Error {
  private constructor();
  /** Stable: `invalid`, `late`, `conflict`, `limit`, `not_found`, `unavailable` and others. */
  code: string;
  detail: string;
  /** For an HTTP error. */
  status?: number;
  /** For a refused row. */
  seq?: number;
  /** For a fault in a file or in a model's text, from 1. */
  line?: number;
  /** When a stream ends: its pending rows, numbered, and so safe to send on another. */
  unanswered?: Row[];
  /** For a mistake in a model: its equation, such as "transition.x", and where in `text` it is. */
  equation?: string;
  position?: number;
  text?: string;
}

export class Client {
  /** `WebSocket` is a class to use in place of the global one, which Node 20 lacks. */
  constructor(
    url?: string | URL,
    options?: {
      apiKey?: string | null;
      WebSocket?: new (url: string, protocols: string[]) => unknown;
    },
  );
  readonly url: string;
  /** Whether the last reply said that the key may only read. */
  readonly readOnly: boolean;
  createSession(settings: Settings): Promise<Session>;
  /** Makes a new session from the bytes of `Session.snapshot`. */
  importSnapshot(
    bytes: Uint8Array | ArrayBuffer | Blob,
    options?: { id?: string },
  ): Promise<Session>;
  /** Names a session that exists, without a request. */
  session(id: string): Session;
  sessions(options?: { pageSize?: number }): AsyncGenerator<SessionSummary, void>;
  models(): Promise<
    { name: string; description: string; states: string[]; observations: string[] }[]
  >;
  model(name: string): Promise<Model>;
  /** Has the server read a model's YAML or JSON text. */
  parseModel(text: string | Blob | Uint8Array): Promise<Model>;
  /** Says which filters suit a model. Rejects if the model has a mistake. */
  checkModel(model: string | Model): Promise<ModelReport>;
  /** Returns the rows of a simulated target, with their truth. */
  simulate(
    model: string | Model,
    options?: { steps?: number; seed?: number; dt?: number; params?: ByName; targets?: Targets },
  ): Promise<Row[]>;
}

export interface ModelReport {
  states: string[];
  observations: string[];
  params: ByName;
  inputs: Record<string, number | null>;
  increments: string[];
  angles: string[];
  default_filter: FilterKind;
  splits: string[][];
  filters: Record<
    FilterKind,
    { suitable: boolean; reason: string; splits: string[][]; blocks: string[][] }
  >;
}

export class Session {
  private constructor();
  readonly id: string;
  /** With `tables: false`, the values of the model's tables are left out. */
  info(options?: { tables?: boolean }): Promise<SessionInfo>;
  /** Changes settings from the next row on. Parameters that aren't named keep their values. */
  configure(changes: Changes): Promise<SessionInfo>;
  delete(): Promise<void>;
  /** Returns a page of a fleet's members in order of key. Pass `next` as `after` for more. */
  members(options?: {
    after?: string;
    limit?: number;
    /** An expression that their means must satisfy. */
    where?: string;
    /** Forecast them to this time first. */
    at?: Moment;
  }): Promise<{ items: Member[]; next: string | null }>;
  /** Removes a member from a fleet. With `history`, erases its rows too. */
  forget(key: Key, options?: { history?: boolean }): Promise<void>;
  /** Goes back to the prior, the clock included. The history stays. */
  reset(options?: OfMember): Promise<void>;
  forecast(horizon: number, options?: OfMember): Promise<Forecast>;
  /** Returns the path under the rows' future inputs, with the readings to expect. */
  forecast(
    rows: Row[] | { rows: Row[] },
    options?: OfMember,
  ): Promise<(Forecast & { readings: Record<string, { mean: number; std: number }> })[]>;
  /** Returns an equally weighted sample of the cloud. */
  particles(n?: number, options?: OfMember): Promise<Record<string, number[]>>;
  /** Heaviest first. */
  modes(options?: OfMember): Promise<Mode[]>;
  snapshot(): Promise<Uint8Array>;
  /** Sends rows in one HTTP request, which is not retried. */
  observe(row: Row): Promise<Reply>;
  observe(rows: Row[]): Promise<Reply[]>;
  /** Sends a whole CSV, TSV, JSON Lines, GPX, NMEA or Parquet file in one HTTP request. */
  upload(
    file: Blob | Uint8Array | string,
    options?: UploadOptions,
  ): Promise<{ replies: Reply[]; notes: string }>;
  /** Reads the history after an index, page by page. */
  estimates(options?: Span & { runs?: boolean }): AsyncGenerator<Estimate, void>;
  /** Returns the whole history as CSV. */
  estimatesCsv(options?: Span & { runs?: boolean }): Promise<Blob>;
  /** Reads the accepted rows as they were sent. */
  observations(options?: Span): AsyncGenerator<Row & { index: number }, void>;
  /** Returns them as a file that `nestrack replay` reads. */
  observationsCsv(options?: Span): Promise<Blob>;
  /** Reads each row's estimate given all rows so far. */
  smoothed(options?: Span): AsyncGenerator<Smoothed, void>;
  smoothedCsv(options?: Span & { runs?: boolean }): Promise<Blob>;
  /** Returns history, or a fleet's members, as a file. */
  download(
    what: "estimates" | "observations" | "smoothed" | "members",
    options?: Span & {
      format?: "csv" | "geojson" | "gpx" | "parquet";
      where?: string;
      at?: Moment;
      runs?: boolean;
      signal?: AbortSignal;
    },
  ): Promise<Blob>;
  /** Reads the stored events after a number. */
  events(options?: Span): AsyncGenerator<AlertEvent, void>;
  /** Returns the event that turned on each alert that is on. */
  alerts(options?: OfMember): Promise<AlertEvent[]>;
  /** Yields each event after a number (by default the newest) once, across reconnections. */
  watchEvents(
    options?: SocketOptions & OfMember & { after?: number; signal?: AbortSignal },
  ): AsyncGenerator<AlertEvent, void>;
  /** Reads each reading beside its prediction: after an index, or of the `last` so many rows. */
  innovations(
    options?: OfMember & { after?: number; last?: number },
  ): AsyncGenerator<Pick<Estimate, "index" | "t" | "innovations" | "set_aside">, void>;
  diagnostics(options?: OfMember): Promise<Diagnostics>;
  /** Returns the newest refused rows, each as JSON text. */
  refused(): Promise<{
    count: number;
    items: { after: number; row: string; code: string; detail: string }[];
  }>;
  /** Returns a stream, which connects when it is given its first row. */
  stream(options?: SocketOptions): Stream;
  /** Yields each estimate after an index (by default the newest) once, across reconnections. */
  watch(
    options?: SocketOptions & OfMember & { after?: number; runs?: boolean; signal?: AbortSignal },
  ): AsyncGenerator<Estimate, void>;
}

/** Delivers each row exactly once and in order, reconnecting and resending as needed. */
export interface Stream {
  /** The number of rows that have no reply yet. */
  readonly pending: number;
  /** Rejects if the row is refused; the stream goes on. Calls may overlap. */
  send(row: Row): Promise<Estimate>;
  /** Yields one reply for each row, refusals included, reading a bounded way ahead. */
  sendAll(rows: Iterable<Row> | AsyncIterable<Row>): AsyncGenerator<Reply, void>;
  /** Waits for the pending replies, then disconnects. */
  close(): Promise<void>;
  /** Disconnects now. Pending rows reject, and may or may not have been applied. */
  abort(): void;
}
