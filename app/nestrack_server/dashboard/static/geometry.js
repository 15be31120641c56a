// What an estimate says in a plane of two states: its 95% ellipse and its heading. And the regions.

const REACH_95 = Math.sqrt(-2 * Math.log(0.05)); // In sds, for a Gaussian in two dimensions.
const VELOCITIES = [
  ["v_east", "v_north"],
  ["ve", "vn"],
  ["vx", "vy"],
  ["v_x", "v_y"],
  ["velocity[0]", "velocity[1]"],
];

/** Returns the correlation of two states from `cov`; 0 where the session doesn't give that. */
export function correlationOf({ cov, std }, states, { x, y }) {
  return cov?.[states.indexOf(x)]?.[states.indexOf(y)] / (std[x] * std[y]) || 0;
}

export function sampleCorrelation(xs, ys) {
  const centred = (values) => {
    const mean = values.reduce((sum, value) => sum + value, 0) / values.length;
    return values.map((value) => value - mean);
  };
  const dot = (a, b) => a.reduce((sum, value, place) => sum + value * b[place], 0);
  const [a, b] = [centred(xs), centred(ys)];
  return dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b)) || 0;
}

/** Returns the columns of the covariance's Cholesky factor, scaled to hold 95%. */
export function ellipseOf({ std }, { x, y }, correlation = 0) {
  const [across, up] = [REACH_95 * std[x], REACH_95 * std[y]];
  if (!Number.isFinite(across + up)) return undefined;
  return [
    [across, correlation * up],
    [0, Math.sqrt(Math.max(1 - correlation ** 2, 0)) * up],
  ];
}

/**
 * Returns the direction of travel, clockwise from up, if the motion stands out from its noise. It
 * comes from the velocity, or where that is too vague from the `trail` that ends at the estimate.
 */
export function headingOf({ mean, std }, { x, y, unit }, trail = []) {
  if (!unit) return undefined;
  const [east, north] = VELOCITIES.find((pair) => pair.every((name) => name in mean)) ?? [];
  const isClear = (across, up, a, b) => Math.hypot(across / std[a], up / std[b]) > 2;
  if (east && isClear(mean[east], mean[north], east, north))
    return Math.atan2(mean[east], mean[north]);
  const from = trail.slice(-4).findLast(([a, b]) => isClear(mean[x] - a, mean[y] - b, x, y));
  const shrink = unit === "degrees" ? Math.cos((mean[y] * Math.PI) / 180) : 1;
  return from && Math.atan2(shrink * (mean[x] - from[0]), mean[y] - from[1]);
}

/** Returns `{ name, rings }` of the regions that no rule applies to other coordinates alone. */
export function regionsIn({ regions, alerts }, { x, y, unit }) {
  const rules = Object.values(alerts ?? {}).map(({ when }) => String(when).replaceAll(" ", ""));
  return Object.entries(regions ?? {}).flatMap(([name, shape]) => {
    const calls = (start) => rules.some((rule) => rule.includes(start));
    if (!calls(`${name}(${x},${y})`) && (!unit || calls(`${name}(`))) return [];
    const rings = ringsOf(shape);
    return rings.length ? [{ name, rings }] : [];
  });
}

function ringsOf(shape) {
  if (shape.type === "Polygon") return shape.coordinates;
  if (shape.type === "MultiPolygon") return shape.coordinates.flat();
  return (shape.features ?? [shape.geometry]).filter(Boolean).flatMap(ringsOf);
}

/** Returns the GeoJSON polygon with these corners, turning anticlockwise as RFC 7946 asks. */
export function polygonOf(corners, unit) {
  const shift = unit === "degrees" ? -360 * Math.round(corners[0][0] / 360) : 0;
  const ring = [...corners, corners[0]].map(([x, y]) =>
    [x + shift, y].map((value) => Number(value.toPrecision(10))),
  );
  const area = ring.slice(1).reduce((sum, [x, y], n) => sum + ring[n][0] * y - x * ring[n][1], 0);
  return { type: "Polygon", coordinates: [area < 0 ? ring.reverse() : ring] };
}
