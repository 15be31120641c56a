import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

// No package.json marks the dashboard's files as modules, so Node 20 can't import them by path.
function load(name) {
  const path = new URL(`../../app/nestrack_server/dashboard/static/${name}`, import.meta.url);
  return import(`data:text/javascript;base64,${readFileSync(path).toString("base64")}`);
}
const { History, MOST_POINTS } = await load("history.js");
const format = await load("format.js");
const { angleTest, parametersOf, withParameters } = await load("names.js");
const geometry = await load("geometry.js");
const { euler, eulerStds } = await load("rotations.js");

const point = (index, rest) => ({
  index,
  t: index,
  status: "ok",
  mean: { x: 0 },
  std: { x: 1 },
  ...rest,
});

test("a long stream keeps few points, which span the window and miss no lost row", () => {
  const history = new History(100_000);
  for (let index = 1; index <= 250_000; index++) {
    history.add(point(index, index === 200_001 && { status: "lost" }));
    assert.ok(history.points.length <= MOST_POINTS);
  }
  assert.ok(Math.abs(history.points[0].index - 150_000) < 200);
  assert.equal(history.points.at(-1).index, 250_000);
  assert.equal(history.points.filter(({ status }) => status === "lost").length, 1);
});

test("thinning keeps the rare rows that have truth", () => {
  const history = new History(10_000);
  for (let index = 1; index <= 10_000; index++)
    history.add(point(index, index % 100 === 1 && { truth: { x: 1 } }));
  assert.equal(history.points.filter(({ truth }) => truth).length, 100);
});

test("an angle's error goes the short way round", () => {
  const history = new History(10);
  history.add(point(1, { mean: { x: 3.1 }, truth: { x: -3.1 } }));
  history.add(point(2));
  const { rmse, coverage } = history.score("x", true);
  assert.ok(Math.abs(rmse - (2 * Math.PI - 6.2)) < 1e-12);
  assert.deepEqual([coverage, history.score("x", false).coverage], [1, 0]);
});

test("numbers get the digits that their spread warrants", () => {
  const cases = [[45.2733456, 3e-5], [1234.56], [999.9], [-2.5e-9], [0], [undefined]];
  assert.deepEqual(
    cases.map((pair) => format.number(...pair)),
    ["45.2733456", "1235", "1000", "-2.50e-9", "0", "–"],
  );
});

test("withdrawn rows leave the plot, and the rows before them stay", () => {
  for (const count of [5, 3000, 3001, 3002, 3003]) {
    const history = new History(10_000);
    for (let index = 1; index <= count; index++) history.add(point(index));
    const wild = [count + 1, count + 2, count + 3];
    for (const index of wild) history.add(point(index, { t: 1e9 + index }));
    history.add(point(count + 4, { withdrawn: wild }));
    const times = history.points.map(({ t }) => t);
    assert.ok(times[0] <= 4 && times.at(-2) >= count - 4, `${count}`);
    assert.equal(Math.max(...times), count + 4);
  }
});

test("a member's window is of its own rows, whatever their indices", () => {
  const history = new History(10);
  for (let row = 1; row <= 30; row++) history.add(point(5000 * row), row);
  assert.deepEqual([history.points.length, history.points[0].index], [10, 105_000]);
  history.add(point(155_000), 31);
  history.add(point(160_000, { withdrawn: [155_000] }), 32);
  const held = [100_000, 150_000, 155_000, 160_000].map((index) => history.copy().holds({ index }));
  assert.deepEqual(held, [false, true, false, true]);
});

test("indexed parameters and angles are spelled as the server spells them", () => {
  const params = { "g[1]": 7, "g[k]": 2, list: [[1, 2]], plain: "1e-3" };
  assert.deepEqual(Object.fromEntries(parametersOf({ params, indices: { k: 2 } })), {
    "g[0]": 2,
    "g[1]": 7,
    "list[0,0]": 1,
    "list[0,1]": 2,
    plain: 0.001,
  });
  const isAngle = angleTest({ angles: ["a[k]", "b[0]"], observe: { c: "von_mises(0, 1)" } });
  assert.deepEqual(["a[3]", "b[0]", "b[1]", "c", "d"].map(isAngle), [
    true,
    true,
    false,
    true,
    false,
  ]);
});

test("a session's parameters are written into its model, wherever they stand", () => {
  const model = { params: { "g[k]": 2, list: [[1, 2]], plain: 1 }, indices: { k: 2 } };
  const values = { "g[1]": 7, "list[0,1]": 8, plain: 9 };
  const found = Object.fromEntries(parametersOf(withParameters(model, values)));
  assert.deepEqual(found, { "g[0]": 2, "list[0,0]": 1, ...values });
  assert.equal(model.params.list[0][1], 2);
});

test("an ellipse's rim is where a Gaussian holds 95%", () => {
  const [sx, sy, r] = [2, 5, -0.8];
  const [a, b] = geometry.ellipseOf({ std: { x: sx, y: sy } }, { x: "x", y: "y" }, r);
  for (const angle of [0, 1, 2, 4]) {
    const [u, v] = [sx, sy].map((sd, n) => (Math.cos(angle) * a[n] + Math.sin(angle) * b[n]) / sd);
    const squared = (u * u - 2 * r * u * v + v * v) / (1 - r * r);
    assert.ok(Math.abs(1 - Math.exp(-squared / 2) - 0.95) < 1e-12);
  }
});

test("a heading comes from the velocity, or the trail, and never from noise", () => {
  const plane = { x: "lon", y: "lat", unit: "degrees" };
  const heading = (speed, trail) => {
    const mean = { lon: 0.02, lat: 60.01, v_east: -speed, v_north: 0 };
    const std = { lon: 1e-4, lat: 1e-4, v_east: 1, v_north: 1 };
    return geometry.headingOf({ mean, std }, plane, trail);
  };
  assert.equal(heading(9, []), -Math.PI / 2);
  assert.ok(Math.abs(heading(1, [[0, 60]]) - Math.PI / 4) < 1e-3);
  assert.equal(heading(1, [[0.0201, 60.01]]), undefined);
});

test("the angles' sds follow a small turn about each of the world's axes", () => {
  const quaternion = (v, angle = Math.hypot(...v)) => [
    Math.cos(angle / 2),
    ...v.map((x) => (x * Math.sin(angle / 2)) / angle),
  ];
  const turned = (step, vector) => {
    const [[a, b, c, d], [w, x, y, z]] = [quaternion(step), quaternion(vector)];
    const real = a * w - b * x - c * y - d * z;
    const axis = [
      a * x + b * w + c * z - d * y,
      a * y - b * z + c * w + d * x,
      a * z + b * y - c * x + d * w,
    ];
    return axis.map((part) => (2 * Math.acos(real) * part) / Math.hypot(...axis));
  };
  const [vector, step] = [
    [0.4, -0.9, 1.3],
    [1e-6, -2e-6, 3e-6],
  ];
  const [before, after] = [euler(vector), euler(turned(step, vector))];
  const stds = eulerStds(
    before,
    step.map((a) => step.map((b) => a * b)),
  );
  stds.forEach((sd, n) => assert.ok(Math.abs(Math.abs(after[n] - before[n]) / sd - 1) < 1e-3));
});
