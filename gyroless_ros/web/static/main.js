// Shows what the web_view node tells, and connects again when it comes back.

import { SPAN, drawIndicator, drawPlot, drawTimeAxis, prepare } from "./drawing.js";
import { drawMap, drawPath } from "./path.js";

const LEVELS = ["ok", "warning", "error"];
const SILENT_MS = 4000;
const STALE_MS = 1500;
const REPORTED_MS = 2500; // by when every node has reported to a new page
const MAX_HISTORY = 4000;
const VIEW_FRAME = "x is along the camera's view, and z points to the top of the picture. " +
  "Positive is a roll to the right, a look down, and a turn to the left.";

const element = (id) => document.getElementById(id);
const reports = new Map(), truths = new Map();
const above = { path: [], landmarks: [], map_path: [], map_pose: [], places: [] };
let isLocalised = null; // unless a map is kept
let history = [], isDrawn = true, attitudeAt = null, isConnected = null, connectedAt = 0;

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

function forget() {
  [history, attitudeAt, isLocalised, connectedAt] = [[], null, null, performance.now()];
  reports.clear();
  truths.clear();
  for (const name in above) above[name] = [];
  for (const canvas of document.querySelectorAll("canvas")) prepare(canvas);
  for (const id of ["body", "scale", "frame"]) element(id).textContent = "";
  element("truth").hidden = true;
  element("picture").removeAttribute("src");
  showLocalised();
  showHealth();
}

const isSilent = ({ heardAt }) => performance.now() - heardAt > SILENT_MS;

// Why no attitude comes, as far as the nodes have said.
function explanation() {
  const others = [...reports.values()].filter(({ node }) => !node.endsWith("/web_view"));
  const named = (nodes) => nodes.map(({ node }) => node).sort().join(", ");
  const silent = others.filter(isSilent), faulty = others.filter(({ level }) => level > 0);
  if (silent.length === others.length) return "no other node is running";
  if (others.some(({ figures }) => figures.phone === "none")) {
    return "no phone is streaming. Scan the code in the terminal, and tap Start";
  }
  if (silent.length) return `nothing comes from ${named(silent)}`;
  return faulty.length ? `see ${named(faulty)} below` : "no node reports a fault";
}

function showStatus() {
  const age = performance.now() - attitudeAt;
  const why = performance.now() - connectedAt > REPORTED_MS ? `; ${explanation()}` : "";
  const status = isConnected === null ? "Connecting…"
    : !isConnected ? "The launch has ended. Waiting for the next…"
    : attitudeAt === null ? `Waiting for the first attitude${why}`
    : age > STALE_MS ? `No attitude for ${Math.round(age / 1000)} s${why}`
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
  element("frame").textContent = history.at(-1).body === "view" ? VIEW_FRAME : "";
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
    const { level, message, figures } = reports.get(node);
    const absence = !isConnected ? "ended" : isSilent(reports.get(node)) ? "silent" : "";
    const row = element("health").insertRow();
    const listed = Object.entries(figures).map(([name, value]) => `${name}: ${value}`).join(" · ");
    row.className = absence ? "" : LEVELS[level] ?? "";
    for (const text of [node, absence || message, listed]) {
      row.insertCell().textContent = text;
    }
  }
}

function connect() {
  const socket = new WebSocket(`ws://${location.host}/socket`);
  socket.onopen = () => {
    isConnected = true;
    forget();
  };
  socket.onclose = () => {
    isConnected = false; // what the launch left stays in view until the next one begins
    showHealth();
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
    else if (message.type === "restart") forget();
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
