// This module draws a map in many slices at once, without WebGL. It shows the acquired slices,
// because slice artefacts lie in those. One of them passes through the peak.

import { payload } from "./dom.js";
import { mapValues, maskValues, underlayValues } from "./volumes.js";

const MOSAIC_WIDTH = 960;
const MOSAIC_COLUMNS = 10;
const MOSAIC_ROWS = 2;

const matrixOf = ({ affine }) =>
  new DOMMatrix([0, 1, 2, 3].flatMap((c) => affine.map((row) => row[c])));
const moved = (matrix, [x, y, z]) => {
  const point = matrix.transformPoint({ x, y, z });
  return [point.x, point.y, point.z];
};

/** Return the nearest grid axis, its direction and step in mm, for right, anterior and superior. */
function uprightAxes({ affine, shape }) {
  const free = [0, 1, 2];
  const step = (axis) => Math.hypot(...affine.map((row) => row[axis]));
  const axes = [0, 1, 2].map((world) => {
    const along = (axis) => Math.abs(affine[world][axis]) / step(axis);
    const [axis] = free.sort((a, b) => along(b) - along(a)).splice(0, 1);
    return {
      world,
      axis,
      sign: Math.sign(affine[world][axis]) || 1,
      mm: step(axis),
      count: shape[axis],
    };
  });
  // A single sagittal or coronal slice is shown as it is.
  return axes.sort((a, b) => (a.count === 1) - (b.count === 1));
}

function trilinear(values, [nx, ny, nz], x, y, z) {
  const [i, j, k] = [Math.floor(x), Math.floor(y), Math.floor(z)];
  let sum = 0;
  for (let corner = 0; corner < 8; corner++) {
    const a = i + (corner & 1);
    const b = j + ((corner >> 1) & 1);
    const c = k + (corner >> 2);
    if (a < 0 || b < 0 || c < 0 || a >= nx || b >= ny || c >= nz) continue;
    const weight = (1 - Math.abs(x - a)) * (1 - Math.abs(y - b)) * (1 - Math.abs(z - c));
    sum += weight * values[a + nx * (b + ny * c)];
  }
  return sum;
}

function slicesShown(inside, { shape }, { axis, sign }, peak) {
  const stride = [1, shape[0], shape[0] * shape[1]][axis];
  const filled = new Set();
  for (let voxel = 0; voxel < inside.length; voxel++) {
    if (inside[voxel]) filled.add(Math.floor(voxel / stride) % shape[axis]);
  }
  const all = [...filled].sort((a, b) => sign * (a - b));
  const count = Math.min(all.length, MOSAIC_COLUMNS * MOSAIC_ROWS);
  const shown = Array.from(
    { length: count },
    (_, n) => all[Math.floor(((n + 0.5) * all.length) / count)],
  );
  const gaps = shown.map((slice) => Math.abs(slice - peak));
  shown[gaps.indexOf(Math.min(...gaps))] = Math.round(peak);
  return shown;
}

function colourOf(value, { cut, top, twoSided }) {
  if (!(value > cut || (twoSided && value < -cut))) return null;
  const stops = payload("palette").colours[value > 0 ? "positive" : "negative"];
  const place = Math.min((2 * (Math.abs(value) - cut)) / (top - cut), 1.999);
  const [low, share] = [Math.floor(place), place % 1];
  return stops[low].map((channel, i) => channel + share * (stops[low + 1][i] - channel));
}

/** Return one slice as an image of width by height pixels. */
function slicePicture({ space, layer, values, grey, axes }, slice, width, height) {
  const toGrey = matrixOf(space.underlay).inverse().multiply(matrixOf(space.mask));
  const picture = new ImageData(width, height);
  const place = ({ sign, count }, share) => (sign > 0 ? share : 1 - share) * count - 0.5;
  const voxel = [slice, slice, slice];
  for (let row = 0; row < height; row++) {
    voxel[axes[1].axis] = place(axes[1], 1 - (row + 0.5) / height);
    const [start, end] = [0, 1].map((share) =>
      moved(toGrey, voxel.with(axes[0].axis, place(axes[0], share))),
    );
    for (let column = 0; column < width; column++) {
      const share = (column + 0.5) / width;
      voxel[axes[0].axis] = place(axes[0], share);
      const under = start.map((from, i) => from + share * (end[i] - from));
      const level = trilinear(grey, space.underlay.shape, ...under);
      const colour = colourOf(trilinear(values, space.mask.shape, ...voxel), layer);
      picture.data.set([...(colour ?? [level, level, level]), 255], 4 * (row * width + column));
    }
  }
  return picture;
}

export async function drawMosaic(canvas, space, layer, peak) {
  canvas.hidden = !window.DecompressionStream || !space.mask;
  canvas.wanted = layer;
  canvas.dataset.state = "loading";
  if (canvas.hidden) return;
  const [values, grey, inside] = await Promise.all([
    mapValues(space, layer.codes, payload("palette").levels),
    underlayValues(space),
    maskValues(space),
  ]);
  if (canvas.wanted !== layer) return;
  const axes = uprightAxes(space.mask);
  const atPeak = moved(matrixOf(space.mask).inverse(), peak.slices ?? peak)[axes[2].axis];
  const slices = slicesShown(inside, space.mask, axes[2], atPeak);
  const columns = Math.ceil(slices.length / (slices.length > MOSAIC_COLUMNS ? MOSAIC_ROWS : 1));
  const width = Math.floor(MOSAIC_WIDTH / Math.max(columns, 5));
  const height = Math.ceil((width * axes[1].count * axes[1].mm) / (axes[0].count * axes[0].mm));
  Object.assign(canvas, {
    width: width * columns,
    height: height * Math.ceil(slices.length / columns),
  });
  const context = canvas.getContext("2d");
  for (const [n, slice] of slices.entries()) {
    const picture = slicePicture({ space, layer, values, grey, axes }, slice, width, height);
    context.putImageData(picture, width * (n % columns), height * Math.floor(n / columns));
  }
  context.fillStyle = "#fff";
  if (axes[0].world === 0 && space.sidesKnown) context.fillText("L", 3, 12);
  canvas.dataset.state = "ready";
}
