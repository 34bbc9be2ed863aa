// Mouse, fingers and keys. They move the orbit and call `moved`; a click or a tap calls `picked`.

const TURN_PER_PX = 0.006, TURN_PER_KEY = 0.1, ZOOM_PER_KEY = 1.25;
const SLIP_PX = {mouse: 4, touch: 10}, REACH_PX = {mouse: 12, touch: 24};

function followGestures(canvas, orbit, moved, picked) {
  const pointers = new Map();
  const kindOf = event => event.pointerType == "mouse" ? "mouse" : "touch";
  const pixelOf = event => [event.clientX, event.clientY];
  let isClick = false;

  function pinch() {
    const [[x, y], [u, v]] = pointers.values();
    return {x: (x + u) / 2, y: (y + v) / 2, span: Math.max(Math.hypot(x - u, y - v), 1)};
  }

  canvas.addEventListener("pointerdown", event => {
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, pixelOf(event));
    isClick = pointers.size == 1 && event.button == 0;
  });

  canvas.addEventListener("pointermove", event => {
    const last = pointers.get(event.pointerId);
    if (!last) return;
    const [x, y] = [event.clientX - last[0], event.clientY - last[1]];
    if (isClick && Math.hypot(x, y) < SLIP_PX[kindOf(event)]) return;
    isClick = false;
    const before = pointers.size > 1 && pinch();
    pointers.set(event.pointerId, pixelOf(event));
    if (before) {
      const after = pinch();
      orbit.pan(after.x - before.x, after.y - before.y);
      orbit.zoom(after.span / before.span, after.x, after.y);
    } else if (event.shiftKey || event.buttons > 1) {
      orbit.pan(x, y);
    } else {
      orbit.turn(-TURN_PER_PX * x, TURN_PER_PX * y);
    }
    moved();
  });

  canvas.addEventListener("pointerup", event => {
    if (pointers.delete(event.pointerId) && isClick) {
      picked(...pixelOf(event), REACH_PX[kindOf(event)]);
    }
  });
  canvas.addEventListener("pointercancel", event => pointers.delete(event.pointerId));
  canvas.addEventListener("contextmenu", event => event.preventDefault());

  canvas.addEventListener("wheel", event => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    // A touchpad's pinch comes as small steps of a wheel with Ctrl.
    orbit.zoom(Math.exp(-pixels * (event.ctrlKey ? 0.01 : 0.002)), ...pixelOf(event));
    moved();
  }, {passive: false});

  canvas.addEventListener("keydown", event => {
    const arrows = {ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1]};
    const arrow = arrows[event.key], steps = {"+": 1, "=": 1, "-": -1}[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey || !(arrow || steps)) return;
    event.preventDefault();
    if (steps) orbit.zoom(ZOOM_PER_KEY ** steps);
    else if (event.shiftKey) orbit.pan(30 * arrow[0], 30 * arrow[1]);
    else orbit.turn(-TURN_PER_KEY * arrow[0], TURN_PER_KEY * arrow[1]);
    moved();
  });
}
