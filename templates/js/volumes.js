// This module turns the page's packed bytes into NIfTI images, each when it is asked for.

export async function inflate(base64) {
  const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

function nifti({ shape, affine }, values) {
  const start = 352;
  const file = new Uint8Array(start + values.byteLength);
  const header = new DataView(file.buffer);
  const put = (kind, size, at, numbers) => {
    for (const [i, number] of numbers.entries()) header[`set${kind}`](at + i * size, number, true);
  };
  const spacing = [0, 1, 2].map((axis) => Math.hypot(...affine.map((row) => row[axis])));
  put("Int32", 4, 0, [348]);
  put("Int16", 2, 40, [3, ...shape, 1, 1, 1, 1]);
  put("Int16", 2, 70, values instanceof Uint8Array ? [2, 8] : [16, 32]); // type, bits
  put("Float32", 4, 76, [1, ...spacing, 1, 1, 1, 1, start, 1, 0]); // pixdim, offset, scaling
  put("Int16", 2, 254, [2]); // the sform is the one to use
  put("Float32", 4, 280, affine.slice(0, 3).flat());
  file.set(new TextEncoder().encode("n+1"), 344);
  file.set(new Uint8Array(values.buffer), start);
  return file.buffer;
}

const inflated = new Map();
const KEPT = 8;

/** Recent volumes are cached, because the viewer and the mosaic ask for the same ones. */
function bytesOf(base64) {
  const bytes = inflated.get(base64) ?? inflate(base64);
  inflated.delete(base64);
  inflated.set(base64, bytes);
  if (inflated.size > KEPT) inflated.delete(inflated.keys().next().value);
  return bytes;
}

export const underlayValues = ({ underlay }) => bytesOf(underlay.bytes);
export const maskValues = ({ mask }) => bytesOf(mask.bytes);

/** Return a map's values. Each code is an index into `levels`, for one voxel of the mask. */
export async function mapValues(space, codes, levels) {
  const [inside, indices] = await Promise.all([maskValues(space), bytesOf(codes)]);
  const values = new Float32Array(inside.length);
  for (let voxel = 0, next = 0; voxel < inside.length; voxel++) {
    if (inside[voxel]) values[voxel] = levels[indices[next++]];
  }
  return values;
}

export async function underlayImage(space) {
  return nifti(space.underlay, await underlayValues(space));
}

export async function mapImage(space, codes, levels) {
  return nifti(space.mask, await mapValues(space, codes, levels));
}
