// This module unpacks the page's meshes, and finds what lies where in a view of one.

import { payload } from "./dom.js";
import { inflate } from "./volumes.js";

/** Undo _packed_rows of surface_embedding.py, and return the numbers row by row. */
async function unpackRows(base64) {
  const planes = await inflate(base64);
  const numbers = new Int32Array(planes.length / 4);
  for (let i = 0, n = numbers.length; i < n; i++) {
    const low = planes[i] | (planes[i + n] << 8);
    const step = low | (planes[i + 2 * n] << 16) | (planes[i + 3 * n] << 24);
    numbers[i] = step + (i < 3 ? 0 : numbers[i - 3]);
  }
  return numbers;
}

export async function unpackMesh(name) {
  const packed = payload(name);
  const inMm = async (text) =>
    Float32Array.from(await unpackRows(text), (steps) => steps / packed.stepsPerMm);
  const inflated = await inMm(packed.inflated);
  const reach = [0, 0, 0];
  for (let i = 0; i < inflated.length; i++) reach[i % 3] = Math.max(reach[i % 3], inflated[i]);
  return {
    inflated,
    reach,
    midthickness: await inMm(packed.midthickness),
    faces: Uint32Array.from(await unpackRows(packed.faces)),
    grey: await inflate(packed.grey),
    isPooled: packed.isPooled,
  };
}

export const pointAt = (points, vertex) => [...points.subarray(3 * vertex, 3 * vertex + 3)];
export const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];

/** Return the directions that are rightwards, upwards and towards a viewer at these angles. */
export function axesAt(azimuth, elevation) {
  const [cos, sin] = [Math.cos(azimuth), Math.sin(azimuth)];
  const [level, rise] = [Math.cos(elevation), Math.sin(elevation)];
  return [
    [-sin, cos, 0],
    [-rise * cos, -rise * sin, level],
    [level * cos, level * sin, rise],
  ];
}

/** Return the vertex that is seen at x and y (mm from the centre) and its nearness, or null. */
export function seenAt({ inflated, faces }, axes, x, y) {
  const [xs, ys, zs] = axes.map(([a, b, c]) =>
    new Float32Array(inflated.length / 3).map(
      (_, i) => a * inflated[3 * i] + b * inflated[3 * i + 1] + c * inflated[3 * i + 2],
    ),
  );
  const area = (p, q) => (xs[p] - x) * (ys[q] - y) - (xs[q] - x) * (ys[p] - y);
  let seen = null;
  for (let at = 0; at < faces.length; at += 3) {
    const [a, b, c] = [faces[at], faces[at + 1], faces[at + 2]];
    const shares = [area(b, c), area(c, a), area(a, b)];
    const most = Math.max(...shares);
    if (most <= 0 || Math.min(...shares) < -1e-4) continue;
    const vertex = faces[at + shares.indexOf(most)];
    if (!seen || zs[vertex] > seen.nearness) seen = { vertex, nearness: zs[vertex] };
  }
  return seen;
}

/** Return the direction in which the inflated surface faces at a vertex. */
export function normalAt({ inflated, faces }, vertex) {
  const sum = [0, 0, 0];
  for (let at = faces.indexOf(vertex); at >= 0; at = faces.indexOf(vertex, at + 1)) {
    const [a, b, c] = [0, 1, 2].map((corner) => pointAt(inflated, faces[at - (at % 3) + corner]));
    const [u, v] = [b, c].map((end) => end.map((value, axis) => value - a[axis]));
    for (const i of [0, 1, 2]) {
      sum[i] += u[(i + 1) % 3] * v[(i + 2) % 3] - u[(i + 2) % 3] * v[(i + 1) % 3];
    }
  }
  return sum.map((value) => value / (Math.hypot(...sum) || 1));
}

/** Return the vertex whose midthickness is nearest to a position in mm. */
export function nearestVertex({ midthickness: points }, [x, y, z]) {
  let [nearest, least] = [0, Infinity];
  for (let at = 0; at < points.length; at += 3) {
    const gap = (points[at] - x) ** 2 + (points[at + 1] - y) ** 2 + (points[at + 2] - z) ** 2;
    if (gap < least) [nearest, least] = [at / 3, gap];
  }
  return nearest;
}
