// The page's text and controls, and measuring.

const element = id => document.getElementById(id);
const scene = readScene(element("scene").textContent);
const orbit = new Orbit(), drawing = new Drawing(element("canvas"), scene, orbit);
let marks = [], floor = 0, isDue = false;

function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count == 1 ? "" : "s"}`;
}

function sizeOf(parts) {
  const total = key => parts.reduce((sum, part) => sum + part[key].length / 3, 0);
  return `${counted(total("cameras"), "keyframe")}, ${counted(total("points"), "point")}`;
}

function lengthText(length, digits = length < 10 ? 3 : 2) {
  return length.toFixed(digits) + (scene.isScaleKnown ? " m" : "");
}

function span() {
  return marks[0].place.map((value, axis) => marks[1].place[axis] - value);
}

function measurementText() {
  if (marks.length < 2) return marks.length ? "Pick a second point." : "Pick two points to measure.";
  const [x, y, z] = span(), unit = scene.isScaleKnown ? "" : ", unit unknown";
  const caveat = marks[0].part == marks[1].part ? ""
    : "; this is rough, because the points are in different parts";
  const pieces = `${lengthText(Math.hypot(x, y))} level, ${lengthText(Math.abs(z))} in height`;
  return `${lengthText(Math.hypot(x, y, z))}${unit} (${pieces})${caveat}`;
}

function redraw() {
  const step = Number(gridStep(orbit).toPrecision(1)), text = measurementText();
  element("grid").textContent = `Grid: ${step}${scene.isScaleKnown ? " m" : ", unit unknown"}.`;
  // A screen reader repeats the text whenever it is set.
  if (element("measurement").textContent != text) element("measurement").textContent = text;
  element("measurement").classList.toggle("done", marks.length == 2);
  if (isDue) return;
  isDue = true;
  requestAnimationFrame(() => {
    isDue = false;
    const label = marks.length == 2 ? lengthText(Math.hypot(...span())) : "";
    drawing.draw({floor, marks, label, hasCameras: element("cameras").checked});
  });
}

// Marks the point or camera that is nearest on the screen. A click on nothing clears the marks.
function pick(x, y, reach) {
  let found = null;
  for (const part of scene.parts.filter(one => one.isShown)) {
    for (const places of element("cameras").checked ? [part.points, part.cameras] : [part.points]) {
      orbit.forEachVisible(places, (row, u, v, depth) => {
        // Of several points under the pointer, the one in front is the one that shows.
        const miss = Math.max(Math.hypot(u - x, v - y), 1.5);
        if (miss > reach || (found && miss == reach && depth > found.depth)) return;
        [found, reach] = [{place: placeAt(places, row), part, depth}, miss];
      });
    }
  }
  marks = !found ? [] : marks.length == 1 ? [...marks, found] : [found];
  redraw();
}

function fit() {
  const bounds = boundsOf(scene);
  floor = bounds[0][2];
  orbit.fit(bounds);
  redraw();
}

function lookDown(pitch) {
  orbit.turn(0, pitch - orbit.pitch);
  redraw();
}

function listPart(part, index) {
  const label = document.createElement("label"), box = document.createElement("input");
  Object.assign(box, {type: "checkbox", checked: true});
  label.style.color = label.style.accentColor = part.colour;
  label.append(box, ` Part ${index}: ${sizeOf([part])}`);
  element("parts").append(label);
  box.onchange = () => {
    part.isShown = box.checked;
    marks = marks.filter(mark => mark.part.isShown);
    redraw();
  };
}

function start() {
  const {parts} = scene, colouring = element("colouring");
  document.title = element("name").textContent = scene.name;
  element("facts").textContent = sizeOf(parts) + (scene.isScaleKnown ? "" : "; scale unknown");
  if (parts.length > 1) parts.forEach(listPart);
  else colouring.querySelector("[value=part]").remove();
  colouring.value = !isGrey(scene) ? "image" : parts.length > 1 ? "part" : "height";
  colouring.onchange = () => { paint(scene, colouring.value); redraw(); };
  element("cameras").onchange = redraw;
  element("fit").onclick = fit;
  element("top").onclick = () => lookDown(Math.PI / 2);
  element("side").onclick = () => lookDown(0);
  addEventListener("resize", () => { drawing.resize(); redraw(); });
  followGestures(element("canvas"), orbit, redraw, pick);

  // The first view is from behind the cameras and a little to one side.
  const ahead = [6, 7].map(at => parts[0]?.axes.reduce((sum, v, i) => sum + v * (i % 9 == at), 0));
  if (parts.length) orbit.yaw += Math.atan2(ahead[1], ahead[0]);
  paint(scene, colouring.value);
  drawing.resize();
  fit();
}

start();
