// The attitude indicator and the plots. Angles are degrees by REP-103: positive pitch looks down.

export const SPAN = 20;
const DEGREE = Math.PI / 180;
const LEFT = 130, RIGHT = 14; // px on either side of a plot
const TICKS = [0, 5, 10, 15, 20];
const AXES = [["roll", "#ff7a70"], ["pitch", "#4cdf80"], ["yaw", "#5ab8ff"]];

export function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(context, { font: "13px system-ui, sans-serif", textBaseline: "middle" });
  return [context, width, height];
}

export function trace(context, points) {
  context.beginPath();
  for (const point of points) context.lineTo(...point);
  return context;
}

export function drawIndicator(canvas, [roll, pitch]) {
  const [context, width, height] = prepare(canvas);
  const radius = Math.min(width, height) / 2 - 2, perDegree = radius / 40;
  context.translate(width / 2, height / 2);
  context.arc(0, 0, radius, 0, 2 * Math.PI);
  context.clip();
  context.save();
  context.rotate(-roll * DEGREE);
  context.translate(0, -pitch * perDegree);
  for (const [side, colour] of [[-1, "#2f7fc4"], [1, "#80552f"]]) {
    context.fillStyle = colour;
    context.fillRect(-radius, 0, 2 * radius, side * 4 * radius);
  }
  Object.assign(context, { strokeStyle: "#fff", fillStyle: "#fff", lineWidth: 1.5 });
  for (let mark = -90; mark <= 90; mark += 10) {
    const half = mark ? radius / 5 : radius, y = mark * perDegree;
    trace(context, [[-half, y], [half, y]]).stroke();
    if (mark) context.fillText(Math.abs(mark), half + 6, y);
  }
  context.restore();
  Object.assign(context, { strokeStyle: "#ffd24a", lineWidth: 4 });
  const wings = [[-0.6, 0], [-0.12, 0], [-0.06, 0.08], [0, 0], [0.06, 0.08], [0.12, 0], [0.6, 0]];
  trace(context, wings.map(([x, y]) => [x * radius, y * radius])).stroke();
}

const across = (age, width) => width - RIGHT - (width - LEFT - RIGHT) * age / SPAN;

export function drawTimeAxis(canvas) {
  const [context, width, height] = prepare(canvas);
  Object.assign(context, { fillStyle: "#9aa8b8", textAlign: "center" });
  for (const age of TICKS) context.fillText(age ? `−${age} s` : "now", across(age, width), height / 2);
}

// `truths` has the true angles by time.
export function drawPlot(canvas, history, truths, axis) {
  const [context, width, height] = prepare(canvas);
  const [name, colour] = AXES[axis], latest = history.at(-1);
  // Unwrapped backward from the latest, so that passing 180° draws no jump.
  const near = (to, angle) => angle + 360 * Math.round((to - angle) / 360);
  let later = latest.angles[axis];
  const rows = [...history].reverse().map(({ time, angles, sigmas }) => {
    later = near(later, angles[axis]);
    const truth = near(later, truths.get(time)?.[axis]);
    return { age: latest.time - time, angle: later, band: 2 * sigmas[axis], truth };
  });
  const known = rows.filter(({ truth }) => Number.isFinite(truth));
  const shown = [...rows.map((row) => row.angle), ...known.map((row) => row.truth)];
  const margin = Math.max(1, Math.min(rows[0].band, 45));
  const low = Math.floor(Math.min(...shown) - margin);
  const high = Math.ceil(Math.max(...shown) + margin);
  const y = (angle) => 10 + (height - 20) * (high - angle) / (high - low);
  const line = (side) => rows.map(({ age, angle, band }) =>
    [across(age, width), y(angle + side * band)]);

  Object.assign(context, { strokeStyle: "#2c3847", fillStyle: "#9aa8b8", textAlign: "right" });
  for (const angle of [low, (low + high) / 2, high]) {
    trace(context, [[LEFT, y(angle)], [width - RIGHT, y(angle)]]).stroke();
    context.fillText(angle, LEFT - 6, y(angle));
  }
  for (const age of TICKS) trace(context, [low, high].map((a) => [across(age, width), y(a)])).stroke();
  Object.assign(context, { strokeStyle: colour, fillStyle: colour, textAlign: "left" });
  context.fillText(name, 0, height / 2 - 10);
  context.fillText(`${rows[0].angle.toFixed(1)} ± ${rows[0].band.toFixed(1)}`, 0, height / 2 + 10);
  trace(context, line(0)).stroke();
  context.globalAlpha = 0.25;
  trace(context, [...line(1), ...line(-1).reverse()]).fill();
  Object.assign(context, { globalAlpha: 1, strokeStyle: "#f2f5f8" }).setLineDash([4, 4]);
  trace(context, known.map(({ age, truth }) => [across(age, width), y(truth)])).stroke();
}
