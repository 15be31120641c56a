// Reads a fleet's members, each with its newest estimate and the trail of those before.

const MOST_MEMBERS = 20_000;
const PAGE = 2500; // Members a request; reading a longer reply would stall the page.
const TRAIL = 60; // Estimates.
const MOST_TRAIL_ROWS = 3000; // Of history, read at one time.
const MOST_TRAILED = 500; // In a larger fleet, trails grow only while the page looks.
const SHORT_TRAIL = 8;
const RATE_LOOKS = 4; // Rows a second are counted over so many readings of the fleet.
const WILD_LEAP = 86_400; // Seconds.

/** Returns the session's state and its members; `old` itself if nothing has changed. */
export async function readFleet(session, old, signal) {
  const [info, time] = [await session.info(), performance.now()];
  const same = old && JSON.stringify(info) === JSON.stringify(old.info);
  const looks = [...(old?.looks.slice(-RATE_LOOKS) ?? []), { time, index: info.index }];
  const rate = Math.max((1000 * (info.index - looks[0].index)) / (time - looks[0].time) || 0, 0);
  // Resetting one member changes nothing in the session's state, so look again now and then.
  if (same && time - old.time < 10_000) return old.rate ? { ...old, looks, rate } : old;
  const trails = new Map(old?.members.map(({ key, trail }) => [key, trail]));
  const isSmall = info.members <= MOST_TRAILED;
  const extend = (key, { index, t, mean, withdrawn, starts_run: starts }) => {
    const trail = trails.get(key) ?? [];
    if (index <= trail.at(-1)?.index) return trail;
    const stays = (point) => !starts && point.t <= t && !withdrawn?.includes(point.index);
    const longer = [...trail.filter(stays), { index, t, mean }];
    return trails.set(key, longer.slice(isSmall ? -TRAIL : -SHORT_TRAIL)).get(key);
  };
  const rows = isSmall ? Math.min(MOST_TRAIL_ROWS, TRAIL * info.members) : 0;
  const from = Math.max(old?.info.index ?? 0, info.index - rows);
  if (from < info.index) {
    for await (const estimate of session.estimates({ after: from, runs: true })) {
      extend(estimate.key, estimate);
      if (estimate.index >= info.index || signal.aborted) break;
    }
  }
  const members = [];
  let after;
  do {
    const page = await session.members({ after, limit: PAGE });
    for (const { key, label, latest } of page.items) {
      const { index, t, mean, std, cov, status } = latest ?? {};
      const trail = latest ? extend(key, latest) : [];
      members.push({ key, label, trail, latest: latest && { index, t, mean, std, cov, status } });
    }
    after = page.next;
  } while (after != null && members.length < MOST_MEMBERS && !signal.aborted);
  const partial = after != null;
  return { info, members, partial, time, looks, rate, now: streamTime(members) };
}

/** Returns the latest time of any member, but not of a lone one whose clock is far ahead. */
function streamTime(members) {
  const times = members.flatMap(({ latest }) => (latest ? [latest.t] : []));
  const [first, second] = times.sort((a, b) => b - a);
  return times.length > 2 && first - second > WILD_LEAP ? second : first;
}
