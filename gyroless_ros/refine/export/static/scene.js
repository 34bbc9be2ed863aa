// The scene that page.py has put in the page. Places are rows of x, y, z in flat arrays.

const PART_COLOURS = ["#4db8ff", "#ff9f43", "#4cdf80", "#ff6bcb", "#b59bff", "#5fe3dc"];
const LOW_TO_HIGH = [[110, 100, 255], [60, 200, 190], [170, 225, 90], [255, 240, 190]];
const DARKEST = 56;  // a black point would not show on the background

function unpack(text, Kind) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Kind(bytes.buffer);
}

function readScene(text) {
  const given = JSON.parse(text);
  const parts = given.parts.map((part, index) => ({
    points: unpack(part.points, Float32Array),
    colours: unpack(part.colours, Uint8Array),
    cameras: unpack(part.cameras, Float32Array),
    axes: unpack(part.axes, Float32Array),  // of each camera: right, down and forward
    colour: PART_COLOURS[index % PART_COLOURS.length],
    isShown: true,
  }));
  const path = unpack(given.path, Float32Array), pathParts = unpack(given.pathParts, Int32Array);
  return {...given, parts, path, pathParts};
}

function placeAt(places, row) {
  return Array.from(places.subarray(3 * row, 3 * row + 3));
}

// The low and the high corner of a box, without this share of the places beyond each face.
function boxOf(arrays, share) {
  const count = arrays.reduce((sum, places) => sum + places.length / 3, 0);
  if (!count) return [];
  const corners = [[], []], skipped = Math.floor(share * count);
  for (let axis = 0; axis < 3; axis++) {
    const values = new Float32Array(count);
    let row = 0;
    for (const places of arrays) {
      for (let i = axis; i < places.length; i += 3) values[row++] = places[i];
    }
    values.sort();
    corners[0].push(values[skipped]);
    corners[1].push(values[count - 1 - skipped]);
  }
  return corners;
}

// The box of the cameras and of all but the stray points, in the parts that are shown.
function boundsOf(scene) {
  const shown = scene.parts.filter(part => part.isShown);
  const cameras = shown.length ? shown.map(part => part.cameras) : [scene.path];
  const corners = [...boxOf(cameras, 0), ...boxOf(shown.map(part => part.points), 0.04)];
  return corners.length ? boxOf([corners.flat()], 0) : [[0, 0, 0], [0, 0, 0]];
}

function isGrey(scene) {
  return scene.parts.every(({colours}) => colours.every((value, i) => value == colours[i - i % 3]));
}

// Gives each part the `paints` of its points: RGBA, as the pixels of a canvas have it.
function paint(scene, colouring) {
  const [low, high] = boxOf(scene.parts.map(part => part.points), 0.04);
  for (const part of scene.parts) {
    const bytes = new Uint8Array(part.points.length / 3 * 4).fill(255);
    const own = [1, 3, 5].map(at => parseInt(part.colour.slice(at, at + 2), 16));
    for (let row = 0; 3 * row < part.points.length; row++) {
      const share = (part.points[3 * row + 2] - low[2]) / (high[2] - low[2] || 1);
      const level = Math.min(Math.max(share, 0), 0.999) * (LOW_TO_HIGH.length - 1);
      const below = LOW_TO_HIGH[level | 0], above = LOW_TO_HIGH[(level | 0) + 1];
      for (let channel = 0; channel < 3; channel++) {
        let value = own[channel];
        if (colouring == "image") {
          value = DARKEST + part.colours[3 * row + channel] * (1 - DARKEST / 255);
        } else if (colouring == "height") {
          value = below[channel] + (above[channel] - below[channel]) * (level % 1);
        }
        bytes[4 * row + channel] = value;
      }
    }
    part.paints = new Uint32Array(bytes.buffer);
  }
}
