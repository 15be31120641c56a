// Each function is a test, run as `node scenarios.mjs NAME`. The process must then end by itself.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

import * as library from "../../../clients/js/nestrack.js";
import {
  SMALL,
  apiKey,
  client,
  collect,
  essence,
  faultyRelay,
  order,
  rowsOf,
  spiedClient,
  unbroken,
  url,
} from "./harness.mjs";

const { Client, NestrackError } = library;
const reading = (y) => ({ values: { y } });

const scenarios = {
  async a_stream_gives_the_replies_of_http() {
    const rows = await rowsOf(60);
    const stream = (await client.createSession(SMALL)).stream();
    const replies = [await stream.send(rows[0])];
    replies.push(...(await Promise.all(rows.slice(1, 20).map((row) => stream.send(row)))));
    replies.push(...(await collect(stream.sendAll(rows.slice(20)))));
    await stream.close();
    assert.deepEqual(essence(replies), await unbroken(rows));
    await assert.rejects(stream.send(rows[0]), { code: "closed" });
  },

  async killing_or_stopping_the_server_loses_and_repeats_nothing() {
    const rows = await rowsOf(2400);
    const session = await client.createSession(SMALL);
    const watched = collect(session.watch({ after: 0, retryFor: 280 }), rows.length);
    const stream = session.stream({ retryFor: 280 });
    const replies = [];
    for (const [part, signal] of ["kill", "stop"].entries()) {
      const sent = rows.slice(1200 * part, 1200 * (part + 1)).map((row) => stream.send(row));
      await sent[0];
      order(signal);
      assert.ok(stream.pending > 0);
      await sleep(300); // Some attempts to reconnect must fail.
      order("start");
      replies.push(...(await Promise.all(sent)));
    }
    await stream.close();
    assert.deepEqual(essence(replies), await unbroken(rows));
    assert.deepEqual(essence(await watched), essence(replies));
    assert.equal((await session.info()).index, rows.length);
  },

  async a_stream_that_gives_up_hands_back_rows_that_are_safe_to_resend() {
    const rows = await rowsOf(5);
    const session = await client.createSession(SMALL);
    const broken = await faultyRelay((chunk) => chunk.includes('"estimate"') && "cut");
    const stream = broken.session(session.id).stream({ retryFor: 0.3 });
    const error = await collect(stream.sendAll(rows)).catch((error) => error);
    assert.equal(error.code, "unavailable");
    const again = session.stream();
    assert.deepEqual(essence(await collect(again.sendAll(error.unanswered))), await unbroken(rows));
    await again.close();
    assert.equal((await session.info()).index, 5);
  },

  async lost_replies_come_again_refusals_included() {
    const rows = await rowsOf(900);
    rows.splice(400, 0, { t: 3, ...reading(1) });
    let [bytes, cuts] = [0, 0];
    const flaky = await faultyRelay(
      (chunk) => (bytes += chunk.length) > 90_000 * (cuts + 1) && cuts < 4 && ++cuts && "cut",
    );
    const stream = flaky.session((await client.createSession(SMALL)).id).stream();
    const replies = await collect(stream.sendAll(rows));
    await stream.close();
    assert.ok(cuts >= 2);
    assert.equal(replies[400].code, "late");
    assert.deepEqual(essence(replies), await unbroken(rows));
  },

  async a_connection_that_falls_silent_is_replaced() {
    let muted = 0;
    const quiet = await faultyRelay((chunk) => chunk.includes('"estimate"') && !muted++ && "mute");
    const session = await client.createSession(SMALL);
    const stream = quiet.session(session.id).stream({ timeout: 0.3 });
    assert.equal((await stream.send(reading(1))).index, 1);
    await stream.close();
    assert.ok(muted > 1);
    assert.equal((await session.info()).index, 1);
  },

  async the_window_is_filled_but_never_passed() {
    const { seen, spied } = spiedClient();
    const stream = (await spied.createSession(SMALL)).stream();
    const sent = (await rowsOf(1500)).map((row) => stream.send(row));
    await stream.close();
    assert.equal(stream.pending, 0);
    assert.equal((await sent.at(-1)).index, 1500);
    assert.equal(seen.mostUnanswered, seen.ready.window);
    assert.ok(!seen.sockets[0].includes(apiKey));
  },

  async frames_fit_the_server_and_a_row_that_cannot_is_refused_alone() {
    const { seen, spied } = spiedClient();
    const stream = (await spied.createSession(SMALL)).stream();
    const padded = (size) => ({ values: { y: 1, note: "θ".repeat(size) } });
    const rows = [padded(200_000), padded(200_000), padded(300_000), padded(1)];
    const replies = await collect(stream.sendAll(rows));
    await stream.close();
    assert.deepEqual(
      replies.map(({ index, code }) => index ?? code),
      [1, 2, "limit", 3],
    );
    assert.equal(seen.sockets.length, 1);
  },

  async an_endless_source_is_read_only_a_little_ahead() {
    let taken = 0;
    let finished = false;
    function* endless() {
      try {
        for (;;) yield reading(++taken % 5);
      } finally {
        finished = true;
      }
    }
    const stream = (await client.createSession({ ...SMALL, recovery: false })).stream();
    await collect(stream.sendAll(endless()), 10);
    stream.abort();
    await sleep(10);
    assert.ok(taken < 5000 && finished);
  },

  async a_waiting_source_does_not_hold_back_replies() {
    let release;
    async function* sensor() {
      yield reading(1);
      await new Promise((resolve) => (release = resolve));
      yield reading(2);
      throw new RangeError("unplugged");
    }
    const stream = (await client.createSession(SMALL)).stream();
    const replies = stream.sendAll(sensor());
    assert.equal((await replies.next()).value.index, 1);
    release();
    assert.equal((await replies.next()).value.index, 2);
    await assert.rejects(replies.next(), RangeError);
    await stream.close();
  },

  async a_bad_row_is_refused_and_the_stream_goes_on() {
    const stream = (await client.createSession(SMALL)).stream();
    const first = await stream.send({ t: new Date(1_700_000_000_500), ...reading(NaN) });
    assert.deepEqual([first.t, first.loglik], [1_700_000_000.5, 0]);
    const bad = [
      reading(Infinity),
      reading("3"),
      reading(1n),
      { t: new Date(NaN) },
      { y: 1 },
      null,
      [reading(1)],
    ];
    for (const row of bad)
      await assert.rejects(stream.send(row), { name: "NestrackError", code: "invalid" });
    await assert.rejects(stream.send({ t: 0 }), { code: "late" });
    assert.equal((await stream.send(reading(1))).index, 2);
    await stream.close();
  },

  async rows_that_the_caller_numbers_count_once_across_streams() {
    const session = await client.createSession(SMALL);
    const row = { source: "gps", seq: 0, ...reading(1) };
    const [one, two] = [session.stream(), session.stream()];
    assert.deepEqual(await one.send(row), await two.send(row));
    await assert.rejects(two.send({ ...row, ...reading(2) }), { code: "conflict", seq: 0 });
    const unnumbered = { source: "gps", ...reading(1) };
    assert.deepEqual(
      [(await one.send(unnumbered)).index, (await two.send(unnumbered)).index],
      [2, 3],
    );
    await Promise.all([one.close(), two.close()]);
  },

  async a_replaced_session_is_not_mistaken_for_the_old_one() {
    const settings = { ...SMALL, id: "replaced" };
    const session = await client.createSession(settings);
    const stream = session.stream();
    await stream.send(reading(1));
    await session.delete();
    await client.createSession(settings);
    await assert.rejects(stream.send(reading(1)), ({ code }) =>
      ["conflict", "not_found"].includes(code),
    );
    assert.equal((await session.info()).index, 0);
  },

  async a_slow_watcher_hangs_up_and_misses_nothing() {
    const { seen, spied } = spiedClient();
    const session = await spied.createSession({
      model: "growth",
      filter: { particles: 10 },
      recovery: false,
      tuning: { proposal: "prior" },
    });
    await session.observe({});
    const indices = [];
    for await (const { index } of session.watch({ after: 0 })) {
      if (index === 1) {
        // Sent only now, so that every one of them arrives while the reader is busy.
        await session.observe(Array(4299).fill({}));
        while (!seen.closed) await sleep(20);
      }
      if (indices.push(index) === 4300) break;
    }
    assert.deepEqual(
      indices,
      indices.map((_, place) => place + 1),
    );
    assert.equal(seen.sockets.length, 2);
    assert.equal((await collect(session.estimates({ after: 2000 }))).length, 2300);
  },

  async a_watch_ends_on_abort_and_fails_on_deletion() {
    const session = await client.createSession(SMALL);
    await session.observe(reading(1));
    assert.deepEqual(await collect(session.watch({ signal: AbortSignal.timeout(100) })), []);
    const watch = session.watch({ after: 0 });
    await watch.next();
    await session.delete();
    await assert.rejects(watch.next(), { code: "not_found" });
  },

  async errors_that_retrying_cannot_cure_come_at_once() {
    const { id } = await client.createSession(SMALL);
    const stranger = new Client(url, { apiKey: "wrong" }).session(id);
    const forever = { retryFor: Infinity };
    await assert.rejects(stranger.info(), { code: "unauthorized", status: 401 });
    await assert.rejects(stranger.stream(forever).send({}), { code: "unauthorized" });
    await assert.rejects(client.session("absent").stream(forever).send({}), { code: "not_found" });
    const bare = new Client(url, { apiKey, WebSocket: null }).session(id);
    await assert.rejects(bare.stream().send({}), /--experimental-websocket/);
    assert.throws(() => new Client("localhost:8000"), NestrackError);
    const model = { initial: { x: "normal(0, 1)" }, observe: { y: "normal(xx, 1)" } };
    await assert.rejects(client.checkModel(model), { equation: "observe.y", position: 7 });
  },

  async the_other_routes_work() {
    const session = await client.createSession({ ...SMALL, id: "a:b~c" });
    const { replies } = await session.upload("time;Höhe\n0;1,5\n1;2,5\n", {
      columns: { y: "Höhe" },
    });
    assert.deepEqual(
      essence(replies),
      await unbroken([
        { t: 0, ...reading(1.5) },
        { t: 1, ...reading(2.5) },
      ]),
    );
    assert.equal((await session.forecast(2)).t, 3);
    assert.equal((await session.particles(7)).z.length, 7);
    assert.equal((await (await session.estimatesCsv()).text()).trim().split("\n").length, 3);
    const twin = await client.importSnapshot(await session.snapshot(), { id: "twin" });
    assert.deepEqual(await twin.observe(reading(1)), await session.observe(reading(1)));
    await twin.reset();
    assert.equal((await twin.observe(reading(1))).t, 0);
    assert.ok((await collect(client.sessions())).some(({ id }) => id === "twin"));
    assert.ok((await client.models()).some(({ name }) => name === "growth"));
    assert.equal(
      (await client.checkModel(await client.model("growth"))).filters.kalman.suitable,
      false,
    );
  },

  async a_key_picks_one_member_of_a_fleet() {
    const session = await client.createSession({ model: "growth", fleet: {} });
    const key = "../a b&c";
    const rows = [0, 1].flatMap((t) => [key, 7].map((key) => ({ key, t, values: { y: 1 } })));
    const replies = await session.observe(rows);
    const own = replies.filter((reply) => reply.key === key);
    assert.deepEqual(await collect(session.estimates({ key })), own);
    assert.deepEqual(await collect(session.watch({ after: 0, key }), 2), own);
    assert.equal((await session.forecast(2, { key: 7 })).t, 3);
    assert.equal((await session.particles(3, { key })).x.length, 3);
    assert.ok((await session.modes({ key })).length);
    await session.reset({ key: 7 });
    await session.forget(key);
    await session.upload("van,t,y\nb,0,1\n", { by: "van" });
    const page = { items: [{ key: "7", latest: null }], next: "7" };
    assert.deepEqual(await session.members({ limit: 1 }), page);
    await assert.rejects(session.forget(key), { code: "not_found" });
  },

  async a_session_is_read_back_smoothed_diagnosed_and_changed() {
    const model = {
      params: { r: 1 },
      initial: { x: "normal(0, 1)" },
      transition: { x: "x" },
      observe: { y: "normal(x, r)" },
    };
    const session = await client.createSession({ model });
    const rows = [0, 1, 2].map((t) => ({ t, values: { y: 4 } }));
    await session.observe([...rows, { t: -1 }]);
    const sent = rows.map((row, at) => ({ index: at + 1, ...row }));
    assert.deepEqual(await collect(session.observations()), sent);
    const [first] = await collect(session.smoothed());
    assert.ok(Math.abs(first.mean.x - 3) < 1e-9);
    assert.match(await (await session.smoothedCsv()).text(), /^index,t,x,x_std\n/);
    assert.match(await (await session.observationsCsv()).text(), /^index,t,y/);
    const [second] = await collect(session.innovations({ last: 2 }));
    assert.ok(Math.abs(second.innovations.y.predicted - 2) < 1e-9);
    assert.equal((await session.diagnostics()).sensors.y.count, 3);
    assert.equal((await session.refused()).items[0].code, "late");
    assert.deepEqual((await session.configure({ params: { r: 2 } })).params, { r: 2 });
    await assert.rejects(session.configure({ seed: 1 }), { code: "invalid" });
  },

  async scans_of_several_targets_get_tracks() {
    const targets = { at_start: 4 };
    const session = await client.createSession({ model: "radar", targets });
    const rows = await client.simulate("radar", { steps: 5, targets });
    const stream = session.stream();
    const replies = await Promise.all(rows.map((row) => stream.send(row)));
    await stream.close();
    const { tracks } = replies.at(-1);
    assert.ok(tracks.length > 0);
    assert.equal(tracks.length, rows.at(-1).truth.length);
    assert.equal((await session.forecast(1)).tracks[0].id, tracks[0].id);
  },

  async events_places_and_history() {
    const alerts = { north: { when: "lat > 50" } };
    const session = await client.createSession({ model: "gps", fleet: {}, alerts });
    const coming = session.watchEvents({ after: 0 });
    const fix = (key, t, lat) => ({ key, t, values: { lat, lon: 1, hdop: NaN } });
    const [{ events }] = await session.observe([fix("a", 0, 51), fix("b", 0, 49), fix("b", 9, 49)]);
    assert.deepEqual([(await coming.next()).value], events);
    assert.deepEqual(await collect(session.events()), events);
    assert.deepEqual(await session.alerts(), events);
    await session.configure({ alerts: { north: null } });
    assert.equal((await coming.next()).value.state, "off");
    await coming.return();
    const { items } = await session.members({ where: "lat < 50", at: new Date(30_000) });
    assert.deepEqual([items.length, items[0].forecast.t], [1, 30]);
    assert.equal((await collect(session.estimates({ since: new Date(5000) }))).length, 1);
    assert.match(await (await session.download("members", { format: "gpx" })).text(), /<wpt/);
    assert.equal((await session.forecast([{ t: 10 }, { t: 12 }], { key: "b" }))[1].t, 12);
    await session.forget("b", { history: true });
    assert.equal((await collect(session.observations())).length, 1);
  },

  async the_declarations_name_every_method_and_no_other() {
    const text = readFileSync(new URL("../../../clients/js/nestrack.d.ts", import.meta.url), "utf8");
    const session = client.session("any");
    for (const object of [client, session, session.stream()]) {
      const [, body] = text.match(
        new RegExp(`^export \\w+ ${object.constructor.name} {(.*?)^}`, "ms"),
      );
      const declared = [...body.matchAll(/^ {2}(?:readonly )?(\w+)[(:]/gm)].map(([, name]) => name);
      const real = [
        ...Object.keys(object),
        ...Object.getOwnPropertyNames(Object.getPrototypeOf(object)),
      ];
      assert.deepEqual(new Set(["constructor", ...declared]), new Set(real));
    }
    const classes = [...text.matchAll(/^export class (\w+)/gm)].map(([, name]) => name);
    assert.deepEqual(classes.sort(), Object.keys(library));
  },
};

await scenarios[process.argv[2]]();
console.log("passed");
