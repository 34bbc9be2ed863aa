// Shows what the web_view node tells, and connects again when it comes back.

import { SPAN, drawIndicator, drawPlot } from "./drawing.js";

const LEVELS = ["ok", "warning", "error"];
const SILENT_MS = 4000;
const MAX_HISTORY = 4000;

const element = (id) => document.getElementById(id);
const reports = new Map();
let history = [], isDrawn = true;

function remember(attitude) {
  const last = history.at(-1);
  if (last && (attitude.time < last.time || attitude.body !== last.body)) history = [];
  history.push(attitude);
  while (history[0].time < attitude.time - SPAN || history.length > MAX_HISTORY) history.shift();
  isDrawn = false;
}

function draw() {
  if (isDrawn) return;
  isDrawn = true;
  element("body").textContent = `of the ${history.at(-1).body}`;
  drawIndicator(element("indicator"), history.at(-1).angles);
  document.querySelectorAll("#plots canvas").forEach((plot, axis) => drawPlot(plot, history, axis));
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
  socket.onopen = () => element("status").textContent = "Live";
  socket.onclose = () => {
    element("status").textContent = "The launch has ended. Waiting for the next…";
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
    else reports.set(message.node, { ...message, heardAt: performance.now() });
  };
}

connect();
setInterval(draw, 50);
setInterval(showHealth, 1000);
