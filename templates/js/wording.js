// This module words the page for the kind of data that it shows: a volume or a surface.

let pointNames = ["voxel", "voxels"];

/** Set the page's words and layout for the viewer's space, which a group may lack. */
export function useSpace(space) {
  const onSurface = space?.mask ? ["grayordinate", "grayordinates"] : ["vertex", "vertices"];
  pointNames = space?.hemispheres ? onSurface : ["voxel", "voxels"];
  document.body.dataset.hemispheres = space?.hemispheres?.length ?? 0;
}

/** Return a text that was written about voxels, with the name of the points that are shown. */
export const worded = (text) =>
  text.replace(/\bvoxel(s?)\b/g, (_, plural) => pointNames[plural.length]);

/** Turn a name such as CORTEX_LEFT into "left cortex". */
export const structureText = (name) =>
  name
    .toLowerCase()
    .replace(/^(.*)_(left|right)$/, "$2 $1")
    .replaceAll("_", " ");
