// The eye, which circles a target and keeps z up. The screen is measured in CSS pixels.

const FOCAL = 1.2;  // times the shorter side of the screen
const NEAREST = 0.01;  // times the distance to the target

class Orbit {
  constructor() {
    Object.assign(this, {target: [0, 0, 0], distance: 1, yaw: 0.6, pitch: 0.6, size: 1});
    this.resize(1, 1);
  }

  resize(width, height) {
    Object.assign(this, {width, height, focal: FOCAL * Math.min(width, height)});
    this.turn(0, 0);
  }

  fit([low, high]) {
    this.target = low.map((value, axis) => (value + high[axis]) / 2);
    this.size = Math.max(Math.hypot(...low.map((value, axis) => high[axis] - value)), 0.5);
    this.distance = 1.05 * FOCAL * this.size;
  }

  turn(yaw, pitch) {
    this.yaw += yaw;
    this.pitch = Math.min(Math.max(this.pitch + pitch, -Math.PI / 2), Math.PI / 2);
    const [x, y] = [Math.cos(this.yaw), Math.sin(this.yaw)];
    const [level, steep] = [Math.cos(this.pitch), Math.sin(this.pitch)];
    this.right = [y, -x, 0];
    this.down = [-x * steep, -y * steep, -level];
    this.forward = [x * level, y * level, -steep];
  }

  // Moves the scene by so many pixels, at the depth of the target.
  pan(x, y) {
    const scale = this.distance / this.focal;
    this.target = this.target.map(
      (value, axis) => value - scale * (x * this.right[axis] + y * this.down[axis]));
  }

  // Magnifies about a pixel, which stays where it is.
  zoom(factor, x = this.width / 2, y = this.height / 2) {
    this.pan(this.width / 2 - x, this.height / 2 - y);
    this.distance = Math.min(Math.max(this.distance / factor, 1e-4 * this.size), 100 * this.size);
    this.pan(x - this.width / 2, y - this.height / 2);
  }

  // Calls visit(row, x, y, depth) for each of the places that is on the screen.
  forEachVisible(places, visit) {
    const {width, height, focal, distance, right, down, forward, target} = this;
    for (let i = 0; i < places.length; i += 3) {
      const a = places[i] - target[0], b = places[i + 1] - target[1], c = places[i + 2] - target[2];
      const depth = a * forward[0] + b * forward[1] + c * forward[2] + distance;
      if (depth < NEAREST * distance) continue;
      const x = width / 2 + focal * (a * right[0] + b * right[1]) / depth;
      const y = height / 2 + focal * (a * down[0] + b * down[1] + c * down[2]) / depth;
      if (x >= 0 && x < width && y >= 0 && y < height) visit(i / 3, x, y, depth);
    }
  }

  // The ends of a line on the screen, without what is behind the eye. Null if all of it is.
  line(from, to) {
    let [near, far] = [this.inEye(from), this.inEye(to)];
    const isReversed = near[2] > far[2], least = NEAREST * this.distance;
    if (isReversed) [near, far] = [far, near];
    if (far[2] <= least) return null;
    if (near[2] < least) {
      const share = (least - near[2]) / (far[2] - near[2]);
      near = near.map((value, axis) => value + share * (far[axis] - value));
    }
    return (isReversed ? [far, near] : [near, far]).map(([x, y, depth]) =>
      [this.width / 2 + this.focal * x / depth, this.height / 2 + this.focal * y / depth]);
  }

  inEye(place) {
    const {target} = this;
    const a = place[0] - target[0], b = place[1] - target[1], c = place[2] - target[2];
    const along = axis => a * axis[0] + b * axis[1] + c * axis[2];
    return [along(this.right), along(this.down), along(this.forward) + this.distance];
  }
}
