// The horizon, and a grid of bearings and elevations that stays fixed in the world.

const DEGREE = Math.PI / 180;
const GRID_STEP = 15;
const MAX_PREDICTION_MS = 200;

const range = (first, last, step) =>
  Array.from({ length: (last - first) / step + 1 }, (_, i) => first + i * step);
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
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

// The camera's axes in the world, turned on to the time of the picture on the screen.
function cameraAxes({ worldFromCamera, worldRate, time }, shownTime) {
  const speed = Math.hypot(...worldRate) || 1e-9;
  const angle = speed * Math.max(0, Math.min(shownTime - time, MAX_PREDICTION_MS)) / 1000;
  const [k, cos, sin] = [worldRate.map((x) => x / speed), Math.cos(angle), Math.sin(angle)];
  return [0, 1, 2].map((column) => {
    const v = worldFromCamera.map((row) => row[column]);
    return v.map((_, i) => {
      const [j, l] = [(i + 1) % 3, (i + 2) % 3];
      return v[i] * cos + (k[j] * v[l] - k[l] * v[j]) * sin + k[i] * dot(k, v) * (1 - cos);
    });
  });
}

// From a direction in the world to the screen, which the video covers; null for one out of view.
function projection(attitude, shownTime, turn, screenWidth, screenHeight) {
  const [right, down, ahead] = cameraAxes(attitude, shownTime);
  const { size: [width, height], lens: [fx, fy, cx, cy, k1, k2] } = attitude;
  const [across, along] = turn % 180 ? [height, width] : [width, height];
  const scale = Math.max(screenWidth / across, screenHeight / along);
  const [cos, sin] = [scale * Math.cos(turn * DEGREE), scale * Math.sin(turn * DEGREE)];
  const corner = (width / fx / 2) ** 2 + (height / fy / 2) ** 2;
  return (ray) => {
    const depth = dot(ahead, ray);
    if (depth < 0.1) return null;
    const [x, y] = [dot(right, ray) / depth, dot(down, ray) / depth];
    const r2 = Math.min(x * x + y * y, corner); // the lens model means nothing beyond the image
    const radial = 1 + r2 * (k1 + r2 * k2);
    const u = fx * x * radial + cx - (width - 1) / 2, v = fy * y * radial + cy - (height - 1) / 2;
    return [screenWidth / 2 + u * cos + v * sin, screenHeight / 2 - u * sin + v * cos];
  };
}

// Roll, pitch and yaw in degrees by REP-103, for x along the view and z up the screen.
export function anglesOf({ worldFromCamera: [[, , aheadX], [, , aheadY], up] }, turn) {
  const [right, down, ahead] = up, [cos, sin] = [Math.cos(turn * DEGREE), Math.sin(turn * DEGREE)];
  const roll = Math.atan2(-right * cos - down * sin, right * sin - down * cos);
  const pitch = Math.atan2(-ahead, Math.hypot(right, down));
  return [roll, pitch, Math.atan2(aheadY, aheadX)].map((angle) => angle / DEGREE);
}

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

export function drawOverlay(canvas, attitude, shownTime, turn) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const density = Math.min(devicePixelRatio, 2);
  const size = { width: Math.round(width * density), height: Math.round(height * density) };
  if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
  const context = canvas.getContext("2d");
  context.setTransform(density, 0, 0, density, 0, 0);
  context.clearRect(0, 0, width, height);
  if (!attitude || attitude.status === "no_gravity") return;

  const project = projection(attitude, shownTime, turn, width, height);
  const isTracking = attitude.status === "tracking";
  stroke(context, project, GRID, 1.25, isTracking ? "#35e0ffd0" : "#35e0ff50");
  stroke(context, project, [HORIZON], 3, "#ffd24a");
  Object.assign(context, {
    font: "bold 15px system-ui, sans-serif", fillStyle: "#ffd24a", strokeStyle: "#10151c",
  });
  for (const yaw of range(GRID_STEP - 180, 180, GRID_STEP)) {
    const [x, y] = project(direction(yaw, 0)) ?? [];
    if (x === undefined) continue;
    context.strokeText(`${yaw}°`, x + 6, y - 10);
    context.fillText(`${yaw}°`, x + 6, y - 10);
  }
}
