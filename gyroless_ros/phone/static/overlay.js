// What is drawn over the picture: the horizon, a grid that is fixed in the world, and the markers.

import { directionsOnScreen, pointsOnScreen } from "./projection.js";

const DEGREE = Math.PI / 180;
const GRID_STEP = 15;
const MARKER = "#ff6ad5", OUTLINE = "#10151c";
const PIECES = 24; // of the line between markers, which the lens bends and the screen may cut

const range = (first, last, step) =>
  Array.from({ length: (last - first) / step + 1 }, (_, i) => first + i * step);
const direction = (yaw, rise) => [
  Math.cos(rise * DEGREE) * Math.cos(yaw * DEGREE),
  Math.cos(rise * DEGREE) * Math.sin(yaw * DEGREE),
  Math.sin(rise * DEGREE),
];
const parallel = (rise) => range(0, 360, 3).map((yaw) => direction(yaw, rise));
const meridian = (yaw) => range(-75, 75, 3).map((rise) => direction(yaw, rise));

const HORIZON = parallel(0);
const GRID = [
  ...range(-75, 75, GRID_STEP).filter(Boolean).map(parallel),
  ...range(GRID_STEP, 360, GRID_STEP).map(meridian),
];

function stroke(context, project, lines, width, colour) {
  context.beginPath();
  for (const line of lines) {
    let previous = null;
    for (const point of line.map(project)) {
      if (point) previous ? context.lineTo(...point) : context.moveTo(...point);
      previous = point;
    }
  }
  Object.assign(context, { lineWidth: width, strokeStyle: colour }).stroke();
}

function drawMarkers(context, project, { markers, dots, status }) {
  context.fillStyle = "#4cdf80";
  for (const [x, y] of dots.map(project).filter(Boolean)) context.fillRect(x - 2, y - 2, 4, 4);
  context.globalAlpha = status === "tracking" ? 1 : 0.4;
  if (markers.length === 2) {
    const [from, to] = markers;
    const line = range(0, PIECES, 1).map((i) => from.map((x, k) => x + (to[k] - x) * i / PIECES));
    stroke(context, project, [line], 2.5, MARKER);
  }
  for (const [x, y] of markers.map(project).filter(Boolean)) {
    for (const [lineWidth, strokeStyle] of [[6, OUTLINE], [3, MARKER]]) {
      context.beginPath();
      context.arc(x, y, 11, 0, 2 * Math.PI);
      Object.assign(context, { lineWidth, strokeStyle }).stroke();
    }
    Object.assign(context, { fillStyle: MARKER }).fillRect(x - 1.5, y - 1.5, 3, 3);
  }
  context.globalAlpha = 1;
}

// `scene` is the newest attitude that came with the markers.
export function drawOverlay(canvas, attitude, shownTime, turn, scene = null) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const density = Math.min(devicePixelRatio, 2);
  const size = { width: Math.round(width * density), height: Math.round(height * density) };
  if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
  const context = canvas.getContext("2d");
  context.setTransform(density, 0, 0, density, 0, 0);
  context.clearRect(0, 0, width, height);
  if (!attitude || attitude.status === "no_gravity") return;

  const screen = { turn, width, height }, project = directionsOnScreen(attitude, shownTime, screen);
  const isTracking = attitude.status === "tracking";
  stroke(context, project, GRID, 1.25, isTracking ? "#35e0ff90" : "#35e0ff40");
  stroke(context, project, [HORIZON], 3, "#ffd24a");
  Object.assign(context, {
    font: "bold 15px system-ui, sans-serif", fillStyle: "#ffd24a", strokeStyle: OUTLINE,
  });
  for (const yaw of range(GRID_STEP - 180, 180, GRID_STEP)) {
    const [x, y] = project(direction(yaw, 0)) ?? [];
    if (x === undefined) continue;
    context.strokeText(`${yaw}°`, x + 6, y - 10);
    context.fillText(`${yaw}°`, x + 6, y - 10);
  }
  if (scene) drawMarkers(context, pointsOnScreen(scene, shownTime, screen), scene);
}
