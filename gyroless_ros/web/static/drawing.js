// The attitude indicator and the plots. Angles are degrees by REP-103: positive pitch looks down.

export const SPAN = 20;
const DEGREE = Math.PI / 180;
const AXES = [["roll", "#ff7a70"], ["pitch", "#4cdf80"], ["yaw", "#5ab8ff"]];

function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(context, { font: "13px system-ui, sans-serif", textBaseline: "middle" });
  return [context, width, height];
}

function trace(context, points) {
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

export function drawPlot(canvas, history, axis) {
  const [context, width, height] = prepare(canvas);
  const [name, colour] = AXES[axis], latest = history.at(-1);
  // Unwrapped backward from the latest, so that passing 180° draws no jump.
  let later = latest.angles[axis];
  const rows = [...history].reverse().map(({ time, angles, sigmas }) => {
    later = angles[axis] + 360 * Math.round((later - angles[axis]) / 360);
    return { age: latest.time - time, angle: later, band: 2 * sigmas[axis] };
  });
  const margin = Math.max(1, Math.min(rows[0].band, 45));
  const low = Math.floor(Math.min(...rows.map((row) => row.angle)) - margin);
  const high = Math.ceil(Math.max(...rows.map((row) => row.angle)) + margin);
  const left = 170, y = (angle) => 10 + (height - 20) * (high - angle) / (high - low);
  const line = (side) => rows.map(({ age, angle, band }) =>
    [width - (width - left) * age / SPAN, y(angle + side * band)]);

  Object.assign(context, { strokeStyle: "#2c3847", fillStyle: "#9aa8b8", textAlign: "right" });
  for (const angle of [low, (low + high) / 2, high]) {
    trace(context, [[left, y(angle)], [width, y(angle)]]).stroke();
    context.fillText(angle, left - 6, y(angle));
  }
  Object.assign(context, { strokeStyle: colour, fillStyle: colour, textAlign: "left" });
  context.fillText(name, 0, height / 2 - 10);
  context.fillText(`${rows[0].angle.toFixed(1)} ± ${rows[0].band.toFixed(1)}`, 0, height / 2 + 10);
  trace(context, line(0)).stroke();
  context.globalAlpha = 0.25;
  trace(context, [...line(1), ...line(-1).reverse()]).fill();
}
