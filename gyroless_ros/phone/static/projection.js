// Between the world, the camera's image and the screen, which the video covers.
// A screen is { turn, width, height }. Poses are predicted to the time of the picture on it.

const DEGREE = Math.PI / 180;
const MAX_PREDICTION_MS = 200;

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];

const secondsAhead = ({ time }, shownTime) =>
  Math.max(-MAX_PREDICTION_MS, Math.min(shownTime - time, MAX_PREDICTION_MS)) / 1000;

// The camera's axes in the world, after it has turned on at a constant rate.
function cameraAxes({ worldFromCamera, worldRate }, seconds) {
  const speed = Math.hypot(...worldRate) || 1e-9, angle = speed * seconds;
  const [k, cos, sin] = [worldRate.map((x) => x / speed), Math.cos(angle), Math.sin(angle)];
  return [0, 1, 2].map((column) => {
    const v = worldFromCamera.map((row) => row[column]);
    return v.map((_, i) => {
      const [j, l] = [(i + 1) % 3, (i + 2) % 3];
      return v[i] * cos + (k[j] * v[l] - k[l] * v[j]) * sin + k[i] * dot(k, v) * (1 - cos);
    });
  });
}

// In pixels from the image's centre; null for a direction far out of view.
function inImage([right, down, ahead], { size: [width, height], lens }, direction) {
  const [fx, fy, cx, cy, k1, k2] = lens, depth = dot(ahead, direction);
  if (depth <= 0.1 * Math.hypot(...direction)) return null;
  const [x, y] = [dot(right, direction) / depth, dot(down, direction) / depth];
  const corner = (width / fx / 2) ** 2 + (height / fy / 2) ** 2;
  const r2 = Math.min(x * x + y * y, corner); // the lens model means nothing beyond the image
  const radial = 1 + r2 * (k1 + r2 * k2);
  return [fx * x * radial + cx - (width - 1) / 2, fy * y * radial + cy - (height - 1) / 2];
}

// The cosine and the sine of the picture's turn, times its magnification.
function covering([width, height], screen) {
  const [across, along] = screen.turn % 180 ? [height, width] : [width, height];
  const scale = Math.max(screen.width / across, screen.height / along);
  return [scale * Math.cos(screen.turn * DEGREE), scale * Math.sin(screen.turn * DEGREE)];
}

function imageToScreen(size, screen) {
  const [cos, sin] = covering(size, screen);
  return (pixel) => pixel && [
    screen.width / 2 + pixel[0] * cos + pixel[1] * sin,
    screen.height / 2 - pixel[0] * sin + pixel[1] * cos,
  ];
}

// A place on the screen, as shares of the image's width and height.
export function placeInImage([x, y], size, screen) {
  const [cos, sin] = covering(size, screen), squared = cos * cos + sin * sin;
  const [right, down] = [x - screen.width / 2, y - screen.height / 2];
  return [right * cos - down * sin, right * sin + down * cos]
    .map((pixels, axis) => Math.max(0, Math.min(0.5 + pixels / squared / size[axis], 1)));
}

export function directionsOnScreen(attitude, shownTime, screen) {
  const axes = cameraAxes(attitude, secondsAhead(attitude, shownTime));
  const toScreen = imageToScreen(attitude.size, screen);
  return (direction) => toScreen(inImage(axes, attitude, direction));
}

// For points in metres from where the camera was. A rolling shutter takes each row at its own time.
export function pointsOnScreen(attitude, shownTime, screen) {
  const { velocity, readout, size } = attitude, toScreen = imageToScreen(size, screen);
  const ahead = secondsAhead(attitude, shownTime);
  const seenAfter = (seconds, point) =>
    inImage(cameraAxes(attitude, seconds), attitude, point.map((x, i) => x - velocity[i] * seconds));
  return (point) => {
    const rough = seenAfter(ahead, point);
    const row = rough && Math.max(-0.5, Math.min(rough[1] / size[1], 0.5));
    return rough && toScreen(seenAfter(ahead + row * readout / 1000, point));
  };
}
