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
const { angleTest, parametersOf } = await load("names.js");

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
