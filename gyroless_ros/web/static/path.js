// Paths, landmarks and places from above, in metres: x to the right and y up, as in rviz.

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
  const limits = [0, 1].map((axis) => bounds(path, landmarks, axis));
  draw(canvas, limits, [path, "#5ab8ff"], [landmarks, "#4cdf80", 2.5], path.slice(-1));
}

// `here` has the present position, or is empty.
export function drawMap(canvas, path, places, here) {
  const limits = [0, 1].map((axis) => bounds([...path, ...places, ...here], [], axis));
  draw(canvas, limits, [path, "#c99bff"], [places, "#9aa8b8", 4], here);
}

function draw(canvas, limits, [path, pathColour], [marks, markColour, size], here) {
  const [context, width, height] = prepare(canvas);
  const [[left, right], [bottom, top]] = limits;
  const perMetre = Math.min(
    (width - 2 * MARGIN) / Math.max(right - left, NARROWEST),
    (height - 2 * MARGIN) / Math.max(top - bottom, NARROWEST));
  if (!(perMetre > 0 && left <= right)) return;
  const place = ([x, y]) =>
    [width / 2 + perMetre * (x - (left + right) / 2), height / 2 - perMetre * (y - (bottom + top) / 2)];

  const decade = 10 ** Math.floor(Math.log10(100 / perMetre));
  const metres = decade * [5, 2, 1].find((step) => step * decade * perMetre <= 100);
  const [x0, y0] = place([0, 0]), cell = metres * perMetre;
  context.strokeStyle = "#2c3847";
  for (let x = x0 % cell; x < width; x += cell) trace(context, [[x, 0], [x, height]]).stroke();
  for (let y = y0 % cell; y < height; y += cell) trace(context, [[0, y], [width, y]]).stroke();

  context.fillStyle = markColour;
  for (const [x, y] of marks.map(place)) context.fillRect(x - size / 2, y - size / 2, size, size);
  Object.assign(context, { strokeStyle: pathColour, fillStyle: "#ffd24a", lineWidth: 2 });
  trace(context, path.map(place)).stroke();
  context.beginPath();
  for (const point of here) context.arc(...place(point), 4, 0, 2 * Math.PI);
  context.fill();
  context.fillStyle = "#9aa8b8";
  context.fillText(`grid ${+metres.toPrecision(1)} m`, 2, height - 8);
}
