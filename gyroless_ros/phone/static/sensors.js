// Frames and accelerometer samples, both stamped in milliseconds of performance.now().

const LONGER_SIDE = 640;
const JPEG_QUALITY = 0.8;
const TURNING_MS = 300;
const RESHAPING_MS = 2000;
const SILENT_SENSOR_MS = 3000;

// An iPad calls itself a Mac. Every browser on iOS is WebKit, and reports minus the specific force.
export const IS_IOS = /iPhone|iPad|iPod/.test(navigator.userAgent) ||
  (/Macintosh/.test(navigator.userAgent) && navigator.maxTouchPoints > 1);
export const IS_ANDROID = /Android/.test(navigator.userAgent);

const MOTION_SETTING = IS_IOS
  ? "Close the browser fully, open this page again, and allow Motion and Orientation."
  : "Allow Motion sensors in this site's settings, then reload the page.";

// Degrees by which the picture is turned back to lie as the image sensor does, which is upright
// with the phone turned to the left. So neither the mounting nor the rows of the rolling shutter
// change with the screen. iOS's screen.orientation has had other signs and origins than this one.
export function screenTurn() {
  return ((window.orientation ?? screen.orientation?.angle ?? 0) + 270) % 360;
}

async function explainSilence() {
  const permission = await navigator.permissions?.query({ name: "accelerometer" }).catch(() => null);
  if (permission?.state === "denied") return `Motion access was refused. ${MOTION_SETTING}`;
  if (IS_IOS || IS_ANDROID) return `The accelerometer is absent or blocked. ${MOTION_SETTING}`;
  return "This device has no accelerometer. Scan the code in the terminal with a phone.";
}

// Must be called in the tap itself, or iOS will not ask. It returns once a sample has come, so a
// device with no accelerometer never connects.
export async function openAccelerometer(onSample, signal) {
  const answer = await window.DeviceMotionEvent?.requestPermission?.().catch(() => "denied");
  if (answer === "denied") throw new Error(`Motion access was refused. ${MOTION_SETTING}`);
  const sign = IS_IOS ? -1 : 1;
  const hasSpoken = await new Promise((resolve) => {
    setTimeout(resolve, SILENT_SENSOR_MS, false);
    addEventListener("devicemotion", (event) => {
      const { x, y, z } = event.accelerationIncludingGravity ?? {};
      if (![x, y, z].every(Number.isFinite)) return;
      resolve(true);
      onSample(event.timeStamp, [sign * x, sign * y, sign * z]);
    }, { signal });
  });
  if (!hasSpoken) throw new Error(await explainSilence());
}

// Calls onFrame(time, encode) for each frame. Only a frame that will be sent need be encoded.
export function watchFrames(video, onFrame, signal) {
  const canvas = document.createElement("canvas");
  const context = canvas.getContext("2d", { alpha: false, willReadFrequently: true });
  let turn = screenTurn(), turnedAt = -Infinity, fittedAt = -Infinity;

  // toBlob waits for idle time, which a busy phone may not have for seconds.
  function encode() {
    const { width, height } = canvas;
    const [across, down] = turn % 180 ? [height, width] : [width, height];
    context.setTransform(1, 0, 0, 1, width / 2, height / 2);
    context.rotate(turn * Math.PI / 180);
    context.drawImage(video, -across / 2, -down / 2, across, down);
    const text = atob(canvas.toDataURL("image/jpeg", JPEG_QUALITY).split(",")[1]);
    const bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    return bytes;
  }

  // The screen and the video turn a moment apart, and the frames in between lie the wrong way.
  function isSteady(now) {
    if (screenTurn() !== turn) [turn, turnedAt] = [screenTurn(), now];
    const sides = [video.videoWidth, video.videoHeight];
    const scale = Math.min(1, LONGER_SIDE / Math.max(...sides));
    const [width, height] = (turn % 180 ? sides.reverse() : sides).map((s) => Math.round(s * scale));
    if (width !== canvas.width || height !== canvas.height) {
      if (!width || now - fittedAt < RESHAPING_MS) return false;
      Object.assign(canvas, { width, height });
    }
    fittedAt = now;
    return now - turnedAt > TURNING_MS;
  }

  video.requestVideoFrameCallback(function next(_, { captureTime, presentationTime }) {
    if (signal.aborted) return;
    video.requestVideoFrameCallback(next);
    const now = performance.now();
    const isCredible = Math.abs(now - captureTime) < 2000;
    if (isSteady(now)) onFrame(isCredible ? captureTime : presentationTime ?? now, encode);
  });
}
