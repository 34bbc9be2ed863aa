// Shows what the web_view node tells, and connects again when it comes back.

import { SPAN, drawIndicator, drawPlot, drawTimeAxis } from "./drawing.js";
import { drawMap, drawPath } from "./path.js";

const LEVELS = ["ok", "warning", "error"];
const SILENT_MS = 4000;
const STALE_MS = 1500;
const MAX_HISTORY = 4000;

const element = (id) => document.getElementById(id);
const reports = new Map(), truths = new Map();
const above = { path: [], landmarks: [], map_path: [], map_pose: [], places: [] };
let isLocalised = null; // unless a map is kept
let history = [], isDrawn = true, attitudeAt = null, isConnected = null;

function remember(attitude) {
  const last = history.at(-1);
  if (last && (attitude.time < last.time || attitude.body !== last.body)) history = [];
  history.push(attitude);
  while (history[0].time < attitude.time - SPAN || history.length > MAX_HISTORY) history.shift();
  [isDrawn, attitudeAt] = [false, performance.now()];
}

function rememberTruth({ time, angles }) {
  truths.set(time, angles);
  if (truths.size > MAX_HISTORY) truths.delete(truths.keys().next().value);
  isDrawn = false;
}

function showStatus() {
  const age = performance.now() - attitudeAt;
  const status = isConnected === null ? "Connecting…"
    : !isConnected ? "The launch has ended. Waiting for the next…"
    : attitudeAt === null ? "Waiting for the first attitude; the nodes below say why"
    : age > STALE_MS ? `No attitude for ${Math.round(age / 1000)} s; the nodes below say why`
    : "Live";
  if (element("status").textContent !== status) element("status").textContent = status;
  element("status").className = status === "Live" ? "ok" : "";
}

function showLocalised() {
  element("map-title").hidden = element("map").hidden = isLocalised === null;
  element("localised").textContent = isLocalised ? "localised" : "not localised";
  element("localised").className = isLocalised ? "ok" : "";
  isDrawn = false;
}

function draw() {
  showStatus();
  if (isDrawn || !history.length) return;
  isDrawn = true;
  element("body").textContent = `of the ${history.at(-1).body}`;
  drawIndicator(element("indicator"), history.at(-1).angles);
  element("truth").hidden = !history.some(({ time }) => truths.has(time));
  document.querySelectorAll("#plots canvas:not(#time)")
    .forEach((plot, axis) => drawPlot(plot, history, truths, axis));
  drawTimeAxis(element("time"));
  element("scale").textContent = history.at(-1).scale_known === false ? "; scale unknown" : "";
  if (above.path.length) drawPath(element("path"), above.path, above.landmarks);
  if (isLocalised !== null) {
    drawMap(element("map"), above.map_path, above.places, isLocalised ? above.map_pose : []);
  }
}

function showHealth() {
  element("health").replaceChildren();
  for (const node of [...reports.keys()].sort()) {
    const { level, message, figures, heardAt } = reports.get(node);
    const isSilent = performance.now() - heardAt > SILENT_MS;
    const row = element("health").insertRow();
    const listed = Object.entries(figures).map(([name, value]) => `${name}: ${value}`).join(" · ");
    row.className = isSilent ? "" : LEVELS[level] ?? "";
    for (const text of [node, isSilent ? "silent" : message, listed]) {
      row.insertCell().textContent = text;
    }
  }
}

function connect() {
  const socket = new WebSocket(`ws://${location.host}/socket`);
  socket.onopen = () => {
    [isConnected, attitudeAt, isLocalised] = [true, null, null];
    Object.assign(above, { map_path: [], map_pose: [], places: [] });
    showLocalised();
  };
  socket.onclose = () => {
    isConnected = false;
    truths.clear();
    setTimeout(connect, 1000);
  };
  socket.onmessage = ({ data }) => {
    if (data instanceof Blob) {
      URL.revokeObjectURL(element("picture").src);
      element("picture").src = URL.createObjectURL(data);
      socket.send("next");
      return;
    }
    const message = JSON.parse(data);
    if (message.type === "attitude") remember(message);
    else if (message.type === "truth") rememberTruth(message);
    else if (message.type === "localised") {
      isLocalised = message.value;
      showLocalised();
    } else if (message.type in above) [above[message.type], isDrawn] = [message.points, false];
    else reports.set(message.node, { ...message, heardAt: performance.now() });
  };
}

connect();
addEventListener("resize", () => isDrawn = false);
setInterval(draw, 50);
setInterval(showHealth, 1000);
