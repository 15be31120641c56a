// Numbers, times and settings as short text.

export const count = (n) => n.toLocaleString("en-US");
export const rows = (n) => `${count(n)} ${n === 1 ? "row" : "rows"}`;
export const percent = (x) => (Number.isFinite(x) ? `${Math.round(100 * x)}%` : "–");

/** For a figure whose usual size is 1. */
export const score = (x) => (Math.abs(x ?? NaN) < 100 ? x.toFixed(2) : number(x));

/** Times past March 1973 are taken for Unix seconds, and shown as dates. */
export const isDate = (t) => t > 1e8 && t < 1e11;

export function time(t) {
  if (!isDate(t)) return String(Number(t.toPrecision(8)));
  return new Date(1000 * t).toISOString().slice(0, 19).replace("T", " ");
}

/** Gives three digits, or as many as its uncertainty `spread` makes meaningful. */
export function number(x, spread) {
  if (!Number.isFinite(x)) return "–";
  if (x === 0) return "0";
  const needed = spread > 0 ? Math.ceil(Math.log10(Math.abs(x) / spread)) + 2 : 0;
  const digits = Math.min(Math.max(3, needed), 12);
  const size = Math.abs(x);
  if (size < 1e-4 || size >= 1e9) return x.toExponential(digits - 1);
  return size >= 10 ** digits - 0.5 ? x.toFixed(0) : x.toPrecision(digits);
}

/** Rows a second are not known while the server is out of reach. */
export const rate = (perSecond, connected) => (connected ? count(Math.round(perSecond)) : "–");

export function duration(seconds) {
  const units = Object.entries({ d: 86_400, h: 3600, min: 60 });
  const [unit, size] = units.find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  const value = seconds / size;
  return `${value < 10 ? Number(value.toPrecision(2)) : Math.round(value)} ${unit}`;
}

export const modelName = ({ model }) => (typeof model === "string" ? model : "custom model");

const FILTER_NAMES = {
  auto: "Auto",
  bootstrap: "Bootstrap",
  kalman: "Kalman",
  "gaussian-sum": "Gaussian sum",
  enkf: "EnKF",
};
export const filterName = (kind) => FILTER_NAMES[kind] ?? kind.toUpperCase();

export function filterSummary({ kind, particles, outer, inner, members }) {
  if (kind === "auto") return "filter chosen automatically";
  const size = [particles, outer, inner, members].filter(Boolean).map(count).join(" × ");
  return `${filterName(kind)} ${size}`.trim();
}

export function names(list, most = 3) {
  const more = list.length - most;
  return more > 0 ? `${list.slice(0, most).join(", ")} and ${more} more` : list.join(", ");
}
