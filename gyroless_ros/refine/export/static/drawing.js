// Draws on a 2D canvas, so that the page also works where there is no WebGL.

const GRID_CELLS = 10;  // from the middle to each edge
const CAMERA_PX = 11, CAMERA_GAP_PX = 16;
const MARK_COLOUR = "#ffd84d", LOST_COLOUR = "#9aa8b8";

// 1, 2 or 5 times a power of ten.
function gridStep(orbit) {
  const rough = orbit.distance / 20, power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find(factor => power * factor >= rough);
}

class Drawing {
  constructor(canvas, scene, orbit) {
    Object.assign(this, {canvas, scene, orbit, context: canvas.getContext("2d")});
  }

  resize() {
    const {canvas} = this, {clientWidth: width, clientHeight: height} = canvas;
    this.density = Math.min(devicePixelRatio, 2);
    canvas.width = Math.max(Math.round(width * this.density), 1);
    canvas.height = Math.max(Math.round(height * this.density), 1);
    this.image = new ImageData(canvas.width, canvas.height);
    this.depths = new Float32Array(canvas.width * canvas.height);
    this.orbit.resize(width || 1, height || 1);
  }

  draw({floor, hasCameras, marks, label}) {
    const {context, density} = this;
    context.setTransform(density, 0, 0, density, 0, 0);
    this.points();
    context.globalCompositeOperation = "destination-over";
    this.grid(floor);
    context.globalCompositeOperation = "source-over";
    for (const part of this.scene.parts) if (part.isShown && hasCameras) this.cameras(part);
    this.path();
    this.marks(marks, label);
  }

  points() {
    const {depths, density} = this, {width, height} = this.canvas;
    const pixels = new Uint32Array(this.image.data.buffer).fill(0);
    const shown = this.scene.parts.filter(part => part.isShown);
    const count = shown.reduce((sum, part) => sum + part.paints.length, 0);
    const side = Math.max(Math.round(density * (count > 20000 ? 1.5 : 2.5)), 1);
    depths.fill(Infinity);
    for (const {points, paints} of shown) {
      this.orbit.forEachVisible(points, (row, x, y, depth) => {
        const left = Math.round(x * density - side / 2), top = Math.round(y * density - side / 2);
        for (let v = Math.max(top, 0); v < Math.min(top + side, height); v++) {
          for (let u = Math.max(left, 0); u < Math.min(left + side, width); u++) {
            if (depth >= depths[v * width + u]) continue;
            depths[v * width + u] = depth;
            pixels[v * width + u] = paints[row];
          }
        }
      });
    }
    this.context.putImageData(this.image, 0, 0);
  }

  grid(z) {
    const step = gridStep(this.orbit), reach = GRID_CELLS * step;
    const [x, y] = this.orbit.target.map(value => step * Math.round(value / step));
    this.stroke("#2b3644", 1, () => {
      for (let cell = -GRID_CELLS; cell <= GRID_CELLS; cell++) {
        this.line([x + cell * step, y - reach, z], [x + cell * step, y + reach, z]);
        this.line([x - reach, y + cell * step, z], [x + reach, y + cell * step, z]);
      }
    });
  }

  // Each is a pyramid of one size on the screen. Those that would cover another are left out.
  cameras({cameras, axes, colour}) {
    const {orbit} = this, aspect = this.scene.aspect, taken = new Set();
    const [across, down] = [0.7 * Math.min(aspect, 1), 0.7 * Math.min(1 / aspect, 1)];
    this.stroke(colour + "b0", 1, () => orbit.forEachVisible(cameras, (row, x, y, depth) => {
      const cell = Math.floor(x / CAMERA_GAP_PX) + 4096 * Math.floor(y / CAMERA_GAP_PX);
      if (taken.has(cell)) return;
      taken.add(cell);
      const apex = placeAt(cameras, row), length = CAMERA_PX * depth / orbit.focal;
      const [right, below, ahead] = [0, 1, 2].map(axis => placeAt(axes, 3 * row + axis));
      const corners = [[-1, -1], [1, -1], [1, 1], [-1, 1]].map(([u, v]) => apex.map(
        (value, i) => value + length * (u * across * right[i] + v * down * below[i] + ahead[i])));
      corners.forEach((corner, index) => {
        this.line(apex, corner);
        this.line(corner, corners[(index + 1) % 4]);
      });
    }));
  }

  // In each part's colour, and dashed where vision was lost.
  path() {
    const {path, pathParts, parts} = this.scene, {context} = this;
    const partOf = row => pathParts[row] == pathParts[row + 1] ? pathParts[row] : -1;
    for (let start = 0, end = 0; end + 1 < pathParts.length; start = end) {
      while (end + 1 < pathParts.length && partOf(end) == partOf(start)) end++;
      const part = parts[partOf(start)];
      if (part && !part.isShown) continue;
      context.setLineDash(part ? [] : [4, 4]);
      this.stroke(part ? part.colour : LOST_COLOUR, 1.5, () => this.polyline(path, start, end));
    }
    context.setLineDash([]);
  }

  // Steps of under two pixels are joined, or a long path would be slow to draw.
  polyline(places, start, end) {
    const {orbit, context} = this;
    let from = placeAt(places, start), pen = null;
    for (let row = start + 1; row <= end; row++) {
      const to = [places[3 * row], places[3 * row + 1], places[3 * row + 2]];
      const step = Math.hypot(to[0] - from[0], to[1] - from[1], to[2] - from[2]);
      if (row < end && step * orbit.focal < 2 * orbit.inEye(to)[2]) continue;
      const ends = orbit.line(from, to);
      from = to;
      if (!ends) continue;
      if (!pen || pen[0] != ends[0][0] || pen[1] != ends[0][1]) context.moveTo(...ends[0]);
      context.lineTo(...(pen = ends[1]));
    }
  }

  marks(marks, label) {
    const {context, orbit} = this;
    this.stroke(MARK_COLOUR, 2, () => {
      orbit.forEachVisible(marks.flatMap(mark => mark.place), (row, x, y) => {
        context.moveTo(x + 6, y);
        context.arc(x, y, 6, 0, 2 * Math.PI);
      });
      if (marks.length == 2) this.line(marks[0].place, marks[1].place);
    });
    if (marks.length < 2) return;
    const middle = marks[0].place.map((value, axis) => (value + marks[1].place[axis]) / 2);
    orbit.forEachVisible(middle, (row, x, y) => {
      Object.assign(context, {font: "600 15px system-ui, sans-serif", textAlign: "center"});
      Object.assign(context, {strokeStyle: "#10151c", lineWidth: 5, fillStyle: MARK_COLOUR});
      context.strokeText(label, x, y - 10);
      context.fillText(label, x, y - 10);
    });
  }

  stroke(strokeStyle, lineWidth, trace) {
    Object.assign(this.context, {strokeStyle, lineWidth, lineJoin: "bevel"}).beginPath();
    trace();
    this.context.stroke();
  }

  line(from, to) {
    const ends = this.orbit.line(from, to);
    if (!ends) return;
    this.context.moveTo(...ends[0]);
    this.context.lineTo(...ends[1]);
  }
}
