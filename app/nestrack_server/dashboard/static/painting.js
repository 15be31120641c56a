// Paints a scene's regions, paths and things on a canvas. Detail gives way as things crowd the view.

import { colour } from "./chart.js";

const MOST_DETAILED = 400; // Things in view that still get trails, ellipses and arrows.
const MOST_LABELS = 150;
const LONGEST_LABEL = 22;
const TURN = 2 * Math.PI;

/** Also gives each thing its pixel, `left` and `top`, and says whether it is `inside` the view. */
export function paint(pen, view, { things, paths, specks, regions, outline }) {
  const { left, top, right, bottom } = view.box;
  for (const thing of things) {
    [thing.left, thing.top] = view.toPixel(thing.x, thing.y);
    thing.inside =
      thing.left >= left && thing.left <= right && thing.top >= top && thing.top <= bottom;
  }
  pen.beginPath();
  pen.rect(left, top, right - left, bottom - top);
  pen.clip();
  pen.lineJoin = pen.lineCap = "round";
  const visible = things.filter(({ inside }) => inside);
  const chosen = visible.filter((thing) => thing.chosen);
  const detailed = chosen.length <= MOST_DETAILED;

  const names = regions.map((region) => paintRegion(pen, view, region));
  for (const { places, tone, dashed, ellipse } of paths) {
    stroke(pen, view.toPixels(places), colour(tone), 1.8, dashed);
    if (ellipse) paintEllipse(pen, view, places.at(-1), ellipse, tone, 0.03);
  }
  const pixels = (places) => places.map(([x, y]) => view.toPixel(x, y));
  dots(pen, pixels(specks), colour("cloud", 0.4), 1.5);
  for (const thing of detailed ? chosen : []) {
    const { x, y, trail, ellipse } = thing;
    if (trail) stroke(pen, view.toPixels(trail), colour(toneOf(thing), 0.45), 1.6);
    if (ellipse) paintEllipse(pen, view, [x, y], ellipse, toneOf(thing));
  }
  const radius = (count) => (count > 1500 ? 2 : count > MOST_DETAILED ? 3 : 4.5);
  const pixelOf = (thing) => [thing.left, thing.top];
  const others = visible.filter((thing) => !thing.chosen);
  dots(pen, others.map(pixelOf), colour("muted", 0.18), radius(visible.length));
  // The rarest kind goes on top, where it is seen.
  const kinds = [...Map.groupBy(chosen, toneOf)].sort(([, a], [, b]) => b.length - a.length);
  for (const [tone, some] of kinds) {
    if (detailed) paintMarkers(pen, some, colour(tone));
    else dots(pen, some.map(pixelOf), colour(tone, 0.85), radius(some.length));
  }
  const alerting = chosen.filter(({ alerts }) => alerts?.length);
  for (const { left, top } of alerting.length <= MOST_DETAILED ? alerting : []) {
    pen.beginPath();
    pen.arc(left, top, 11, 0, TURN);
    [pen.strokeStyle, pen.lineWidth] = [colour("alerting"), 2];
    pen.stroke();
  }
  const labelled = [alerting, chosen].filter((some) => some.length <= MOST_LABELS).flat();
  paintLabels(pen, view.box, [...new Set(labelled), ...names]);
  if (outline?.length) {
    const corners = view.toPixels(outline, true);
    stroke(pen, [...corners, corners[0]], colour("region"), 2, true);
    dots(pen, corners, colour("region"), 4);
  }
}

const toneOf = ({ alerts, silent, tone }) =>
  silent ? "muted" : alerts?.length ? "alerting" : tone;

function trace(pen, pixels) {
  pixels.forEach(([left, top], place) => (place ? pen.lineTo(left, top) : pen.moveTo(left, top)));
}

function stroke(pen, pixels, color, width, dashed) {
  pen.beginPath();
  trace(pen, pixels);
  [pen.strokeStyle, pen.lineWidth] = [color, width];
  pen.setLineDash(dashed ? [5, 5] : []);
  pen.stroke();
  pen.setLineDash([]);
}

function dots(pen, pixels, color, radius) {
  pen.fillStyle = color;
  for (const [left, top] of pixels) {
    if (radius <= 2) {
      pen.fillRect(left - radius, top - radius, 2 * radius, 2 * radius); // Several times faster.
      continue;
    }
    pen.beginPath();
    pen.arc(left, top, radius, 0, TURN);
    pen.fill();
  }
}

/** Returns where its name goes: at its highest corner. */
function paintRegion(pen, view, { name, rings }) {
  const outlines = rings.map((ring) => view.toPixels(ring, true));
  pen.beginPath();
  for (const outline of outlines) trace(pen, outline);
  [pen.fillStyle, pen.strokeStyle, pen.lineWidth] = [colour("region", 0.1), colour("region"), 1.4];
  pen.fill("evenodd");
  pen.stroke();
  const [left, top] = outlines[0].reduce((a, b) => (b[1] < a[1] ? b : a));
  return { name, left: left - 8, top: top - 9, ink: "region" };
}

/** The ellipse is the sum of two vectors in the plane, weighed by a cosine and a sine. */
function paintEllipse(pen, view, [x, y], [first, second], tone, opacity = 0.13) {
  const rim = Array.from({ length: 41 }, (_, step) => {
    const [cos, sin] = [Math.cos((TURN * step) / 40), Math.sin((TURN * step) / 40)];
    return [x + cos * first[0] + sin * second[0], y + cos * first[1] + sin * second[1]];
  });
  stroke(pen, view.toPixels(rim), colour(tone, 0.7), 1);
  pen.fillStyle = colour(tone, opacity);
  pen.fill();
}

/** An arrow for what moves, a dot for what doesn't, and a ring for what is silent. */
function paintMarkers(pen, things, color) {
  const ground = colour("card");
  for (const { left, top, heading, silent } of things) {
    pen.beginPath();
    if (heading === undefined || silent) pen.arc(left, top, 5, 0, TURN);
    else {
      const corner = ([angle, reach]) => [
        left + reach * Math.sin(heading + angle),
        top - reach * Math.cos(heading + angle),
      ];
      // prettier-ignore
      trace(pen, [[0, 9], [2.45, 8], [Math.PI, 3], [-2.45, 8]].map(corner));
      pen.closePath();
    }
    [pen.fillStyle, pen.strokeStyle] = silent ? [ground, color] : [color, ground];
    pen.lineWidth = silent ? 2 : 1;
    pen.fill();
    pen.stroke();
  }
}

/** Writes each name beside its place, unless it would run into another. */
function paintLabels(pen, { right }, things) {
  const written = [];
  [pen.strokeStyle, pen.lineWidth] = [colour("card", 0.85), 3];
  for (const { name, left, top, ink = "ink" } of things) {
    const label = name.length > LONGEST_LABEL ? `${name.slice(0, LONGEST_LABEL - 1)}…` : name;
    const { width } = pen.measureText(label);
    const from = left + 13 + width < right ? left + 13 : left - 13 - width;
    const meets = (box) => Math.abs(box.top - top) < 12 && box.from < from + width && from < box.to;
    if (written.some(meets)) continue;
    written.push({ top, from, to: from + width });
    pen.fillStyle = colour(ink);
    pen.strokeText(label, from, top + 4);
    pen.fillText(label, from, top + 4);
  }
}
