// Rotation states, which estimates give as rotation vectors, as roll, pitch and yaw in degrees.

const DEGREES = 180 / Math.PI;
const ANGLES = ["roll", "pitch", "yaw"];

const partsOf = (rotation) => [0, 1, 2].map((axis) => `${rotation}[${axis}]`);
export const anglesOf = (rotation) => ANGLES.map((angle) => `${rotation} ${angle} (°)`);

/** Returns the states to show: each rotation's three angles stand in place of its vector. */
export function shownStates({ states, rotations = [] }) {
  const names = new Map(rotations.flatMap((x) => partsOf(x).map((y, n) => [y, anglesOf(x)[n]])));
  return states.map((state) => names.get(state) ?? state);
}

/** Returns SciPy's "xyz" angles of a rotation vector, in radians. */
export function euler(vector) {
  const angle = Math.hypot(...vector);
  const [x, y, z] = vector.map((part) => (angle ? (part * Math.sin(angle / 2)) / angle : 0));
  const w = Math.cos(angle / 2);
  return [
    Math.atan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y)),
    Math.asin(Math.min(Math.max(2 * (w * y - z * x), -1), 1)),
    Math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z)),
  ];
}

/** Returns the angles' sds, given the covariance of a small turn about the world's axes. */
export function eulerStds([, pitch, yaw], cov) {
  const [cos, sin, tan] = [Math.cos(yaw), Math.sin(yaw), Math.tan(pitch)];
  const jacobian = [
    [cos / Math.cos(pitch), sin / Math.cos(pitch), 0],
    [-sin, cos, 0],
    [cos * tan, sin * tan, 1],
  ];
  const variance = (row) =>
    row.reduce((sum, a, i) => sum + row.reduce((part, b, j) => part + a * b * cov[i][j], 0), 0);
  // Straight up or down, roll and yaw can be anything: the band is then the whole turn.
  return jacobian.map((row) => Math.min(Math.sqrt(Math.max(variance(row), 0)), Math.PI / 1.96));
}

/** Adds each rotation's angles to an estimate's `mean`, `std` and `truth`, and returns it. */
export function withAngles(estimate, { states, rotations = [] }) {
  const { mean, std, truth, cov } = estimate;
  for (const rotation of mean ? rotations : []) {
    const parts = partsOf(rotation);
    const places = parts.map((part) => states.indexOf(part));
    const between = (i, j) => cov?.[places[i]]?.[places[j]] ?? (i === j ? std[parts[i]] ** 2 : 0);
    const block = parts.map((_, i) => parts.map((_, j) => between(i, j)));
    const put = (into, radians) =>
      anglesOf(rotation).forEach((name, n) => (into[name] = DEGREES * radians[n]));
    const angles = euler(parts.map((part) => mean[part]));
    put(mean, angles);
    put(std, eulerStds(angles, block));
    if (truth?.[parts[0]] !== undefined) put(truth, euler(parts.map((part) => truth[part])));
  }
  return estimate;
}
