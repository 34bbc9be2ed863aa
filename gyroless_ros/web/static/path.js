// The path and the landmarks from above, in metres: x to the right and y up, as in rviz.

import { prepare, trace } from "./drawing.js";

const NARROWEST = 2; // m across the plot
const MARGIN = 14; // px

// Landmarks far off would shrink the path to a dot, so only the middle ones set the bounds.
function bounds(path, landmarks, axis) {
  const marks = landmarks.map((point) => point[axis]).sort((a, b) => a - b);
  const cut = Math.floor(marks.length / 6);
  const all = [...path.map((point) => point[axis]), ...marks.slice(cut, marks.length - cut)];
  return [Math.min(...all), Math.max(...all)];
}

export function drawPath(canvas, path, landmarks) {
  const [context, width, height] = prepare(canvas);
  const [[left, right], [bottom, top]] = [0, 1].map((axis) => bounds(path, landmarks, axis));
  const perMetre = Math.min(
    (width - 2 * MARGIN) / Math.max(right - left, NARROWEST),
    (height - 2 * MARGIN) / Math.max(top - bottom, NARROWEST));
  if (!(perMetre > 0)) return;
  const place = ([x, y]) =>
    [width / 2 + perMetre * (x - (left + right) / 2), height / 2 - perMetre * (y - (bottom + top) / 2)];

  const decade = 10 ** Math.floor(Math.log10(100 / perMetre));
  const metres = decade * [5, 2, 1].find((step) => step * decade * perMetre <= 100);
  const [x0, y0] = place([0, 0]), cell = metres * perMetre;
  context.strokeStyle = "#2c3847";
  for (let x = x0 % cell; x < width; x += cell) trace(context, [[x, 0], [x, height]]).stroke();
  for (let y = y0 % cell; y < height; y += cell) trace(context, [[0, y], [width, y]]).stroke();

  context.fillStyle = "#4cdf80";
  for (const [x, y] of landmarks.map(place)) context.fillRect(x - 1, y - 1, 2.5, 2.5);
  Object.assign(context, { strokeStyle: "#5ab8ff", fillStyle: "#ffd24a", lineWidth: 2 });
  trace(context, path.map(place)).stroke();
  context.beginPath();
  context.arc(...place(path.at(-1)), 4, 0, 2 * Math.PI);
  context.fill();
  context.fillStyle = "#9aa8b8";
  context.fillText(`grid ${+metres.toPrecision(1)} m`, 2, height - 8);
}
