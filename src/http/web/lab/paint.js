// Drawing the codeword, a read over it, and one vertex magnified.

/** @import { SymbolRead } from "../types.d.ts" */
/** @import { Tiling } from "./tiling.js" */
import { MARKS } from "./marks.js";

/** @param {string} name */
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/**
 * Sizes and clears a canvas.
 * @param {HTMLCanvasElement} canvas
 * @param {number} width
 * @param {number} height
 */
function prepare(canvas, width, height) {
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  if (!context) throw new Error("this browser cannot draw the codeword");
  context.reset();
  return context;
}

/**
 * A pixel for each position. It is made once for each fault map, so that a frame costs one copy.
 * @param {Tiling} tiling
 * @param {Uint8Array | null} faults
 */
export function paintFaults(tiling, faults) {
  const canvas = document.createElement("canvas");
  const image = new ImageData(tiling.width, tiling.height);
  const channels = (/** @type {string} */ kind) =>
    [1, 3, 5].map((at) => parseInt(colour(kind).slice(at, at + 2), 16));
  const palette = new Uint32Array(
    new Uint8Array(MARKS.flatMap((kind) => [...channels(kind), 255])).buffer,
  );
  const pixels = new Uint32Array(image.data.buffer);
  for (let position = 0; position < tiling.length; position++) {
    const { x, y } = tiling.cell(position);
    pixels[y * tiling.width + x] = palette[faults?.[position] ?? 0];
  }
  prepare(canvas, tiling.width, tiling.height).putImageData(image, 0, 0);
  return canvas;
}

/**
 * @param {HTMLCanvasElement} canvas
 * @param {Tiling} tiling
 * @param {object} scene
 * @param {HTMLCanvasElement} scene.faults From `paintFaults`.
 * @param {SymbolRead | null} scene.read
 * @param {number} scene.progress The share of the read's positions that are lit so far.
 * @param {number[]} scene.branch
 * @param {number | null} scene.cursor
 */
export function paintPicture(canvas, tiling, { faults, read, progress, branch, cursor }) {
  // A whole number of pixels for each position, which the browser then shrinks without moiré.
  const scale = Math.ceil(1000 / tiling.width);
  const context = prepare(canvas, tiling.width * scale, tiling.height * scale);
  const unit = canvas.width / Math.max(500, canvas.clientWidth);
  const centre = (/** @type {number} */ position) => {
    const { x, y } = tiling.cell(position);
    return /** @type {const} */ ([(x + 0.5) * scale, (y + 0.5) * scale]);
  };
  /** @type {(position: number, radius: number) => void} */
  const circle = (position, radius) => {
    context.beginPath();
    context.arc(...centre(position), radius, 0, 2 * Math.PI);
  };
  context.imageSmoothingEnabled = false;
  context.globalAlpha = read ? 0.85 : 1;
  context.drawImage(faults, 0, 0, canvas.width, canvas.height);

  if (read?.trace) {
    const { positions, tree } = read.trace;
    context.fillStyle = context.strokeStyle = colour("query");
    context.globalAlpha = 0.4 * progress;
    context.lineWidth = 0.8 * unit;
    for (
      const member of (tree.lines ?? []).slice(0, 8).flatMap((line) => line.whole_vertex ? [] : line.members)
    ) {
      context.moveTo(...centre(read.position));
      context.lineTo(...centre(member.position));
    }
    context.stroke();
    context.globalAlpha = 1;
    // Few dots are enlarged to be seen; many would then overstate the share that was read.
    const isSparse = positions.length < 6000;
    const radius = Math.max(scale / 2, 1.35 * unit);
    for (const position of positions.slice(0, Math.ceil(positions.length * progress))) {
      if (isSparse) {
        circle(position, radius);
        context.fill();
      } else {
        const [x, y] = centre(position);
        context.fillRect(x - scale / 2, y - scale / 2, scale, scale);
      }
    }
    context.strokeStyle = colour("ink");
    for (const position of branch) {
      circle(position, radius + 1.5 * unit);
      context.stroke();
    }
    // A verified read mostly stays within one tile, which a smaller ring would hide.
    circle(read.position, Math.max(scale, (read.decoder === "verified" ? 26 : 8) * unit));
    for (const [name, width] of /** @type {const} */ ([["paper", 6], ["ink", 2.5]])) {
      Object.assign(context, { strokeStyle: colour(name), lineWidth: width * unit });
      context.stroke();
    }
  }
  if (cursor !== null) {
    const { x, y } = tiling.cell(cursor - cursor % tiling.degree);
    Object.assign(context, { globalAlpha: 1, strokeStyle: colour("ink"), lineWidth: unit });
    context.strokeRect(x * scale, y * scale, tiling.side * scale, tiling.side * scale);
  }
}

/** The corners of each kind's mark in a unit square, as in the legend. */
const SHAPES = [
  [[0, 0], [1, 0], [1, 1], [0, 1]],
  [[0, 0], [1, 0], [1, 1], [0, 1]],
  [[0.5, 0], [1, 0.5], [0.5, 1], [0, 0.5]],
  [[0.5, 0], [1, 1], [0, 1]],
  [[0, 0], [1, 0], [1, 1], [0, 1]],
  [[0, 0], [1, 0], [0.5, 1]],
];

/**
 * The tile that holds a position.
 * @param {HTMLCanvasElement} canvas
 * @param {Tiling} tiling
 * @param {{ faults: Uint8Array | null, queried: Set<number>, position: number }} scene
 */
export function paintLoupe(canvas, { side, degree }, { faults, queried, position }) {
  const pixels = 256;
  const context = prepare(canvas, pixels, pixels);
  const [colours, query, scale] = [MARKS.map(colour), colour("query"), pixels / side];
  const first = position - position % degree;
  const moveTo = (/** @type {number} */ label) => {
    context.setTransform(scale, 0, 0, scale, label % side * scale, Math.floor(label / side) * scale);
    context.beginPath();
  };
  for (let label = 0; label < degree; label++) {
    const kind = faults?.[first + label] ?? 0;
    moveTo(label);
    for (const [x, y] of SHAPES[kind]) context.lineTo(0.06 + 0.88 * x, 0.06 + 0.88 * y);
    context.fillStyle = colours[kind];
    context.fill();
    if (!queried.has(first + label)) continue;
    context.beginPath();
    context.arc(0.5, 0.5, 0.28, 0, 2 * Math.PI);
    context.fillStyle = query;
    context.fill();
  }
  moveTo(position - first);
  context.arc(0.5, 0.5, 0.75, 0, 2 * Math.PI);
  Object.assign(context, { strokeStyle: colour("ink"), lineWidth: 0.22 });
  context.stroke();
}
