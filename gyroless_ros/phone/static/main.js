// Starts the sensors on a tap, streams them, and shows what comes back.

import { chooseCamera, openCamera } from "./cameras.js";
import { Link } from "./link.js";
import { anglesOf, drawOverlay } from "./overlay.js";
import { IS_IOS, openAccelerometer, screenTurn, watchFrames } from "./sensors.js";

const STATUSES = {
  tracking: "Tracking",
  vision_lost: "Cannot see enough",
  no_gravity: "No motion sensor yet",
  fault: "Something is wrong",
  uncertain: "Unsure of the turn",
};
const LENS_WORDS = { typical: "learning the lens", learnt: "lens learnt" };
const SEE_MORE = "Point at something lit and detailed, and move more slowly.";
const STALLED = "Nothing comes back from the computer. Check the Wi-Fi.";
const NAME = IS_IOS ? "an iPhone or iPad"
  : /Android/.test(navigator.userAgent) ? "an Android phone" : "a browser";
const SHOW_MS = 200;
const STALE_MS = 1000;
const SILENT_SENSOR_MS = 3000;
const NOTICE_MS = 8000;
const DIAGNOSIS_MS = 2000;

const page = Object.fromEntries([...document.querySelectorAll("[id]")].map((e) => [e.id, e]));

class Stream {
  attitude = null;
  state = null;
  trouble = "";
  attitudeAt = -Infinity;
  adviceAt = -Infinity;
  diagnosis = "";
  diagnosedAt = -Infinity;
  ending = new AbortController();

  async start() {
    const { signal } = this.ending;
    this.stayAwake(); // iOS grants this only within the tap, so before anything is awaited
    this.explainSilence = await openAccelerometer(
      (time, force) => this.link?.send({ type: "sample", time, force }), signal);
    const { track, lens, label, labels } = await openCamera(page.video, signal);
    track.onended = () => this.stop("The camera has stopped. Tap Start to go on.");
    this.startedAt = performance.now();
    this.link = new Link({ name: NAME, lens }, (message) => this.hear(message), (trouble) => {
      Object.assign(this, { trouble, state: null });
      this.show();
    }, signal);
    watchFrames(page.video, (time, encode) => {
      this.link.sendFrame(time, encode);
      drawOverlay(page.overlay, this.freshAttitude, time, screenTurn());
    }, signal);

    page.reset.onclick = () => this.link.send({ type: "reset" });
    page.calibrate.onclick = () => this.link.send({ type: this.isWaving ? "cancel" : "calibrate" });
    page.stop.onclick = () => this.stop("Stopped. Tap Start to go on.");
    page.camera.replaceChildren(...labels.map((one) => new Option(one, one, false, one === label)));
    page.camera.hidden = labels.length < 2;
    page.camera.onchange = () => {
      chooseCamera(page.camera.value);
      this.stop("Changing the camera…");
      begin();
    };
    const showing = setInterval(() => this.show(), SHOW_MS);
    signal.addEventListener("abort", () => clearInterval(showing));
    document.addEventListener("visibilitychange", () => this.stayAwake(), { signal });
    this.show();
    page.welcome.hidden = true;
    page.readout.hidden = page.controls.hidden = false;
  }

  stop(explanation) {
    this.ending.abort();
    this.wakeLock?.release();
    page.message.textContent = explanation;
    page.welcome.hidden = page.start.disabled = false;
    page.readout.hidden = page.controls.hidden = true;
  }

  // The lock and the video both end whenever the page is hidden.
  async stayAwake() {
    if (document.hidden) return;
    if (this.link) page.video.play().catch(() => {});
    this.wakeLock = await navigator.wakeLock?.request("screen").catch(() => null);
    if (this.ending.signal.aborted) this.wakeLock?.release();
  }

  get freshAttitude() {
    return performance.now() - this.attitudeAt < STALE_MS ? this.attitude : null;
  }

  get isWaving() {
    return Number.isFinite(this.state?.progress);
  }

  hear(message) {
    if (message.type === "attitude") {
      [this.attitude, this.attitudeAt] = [message, performance.now()];
      if (message.diagnosis) {
        [this.diagnosis, this.diagnosedAt] = [message.diagnosis, this.attitudeAt];
      }
      return;
    }
    if (message.advice !== this.state?.advice) this.adviceAt = performance.now();
    Object.assign(this, { state: message, trouble: "" });
    this.show();
  }

  show() {
    const { state, isWaving, freshAttitude } = this, now = performance.now();
    const isStalled = state && this.link.isStalled, attitude = isStalled ? null : freshAttitude;
    const status = !state ? "Connecting…"
      : isStalled ? "Connection stalled" : STATUSES[attitude?.status] ?? "Waiting for the computer…";
    page.status.textContent = status;
    page.status.classList.toggle("good", status === STATUSES.tracking);
    page.figures.textContent = !state || isStalled ? ""
      : `${state.rate.toFixed(0)} fps · ${LENS_WORDS[state.calibration] ?? "calibrated"}`;
    page.angles.textContent = !attitude || attitude.status === "no_gravity" ? ""
      : anglesOf(attitude, screenTurn())
        .map((angle, axis) => `${["Roll", "Pitch", "Yaw"][axis]} ${Math.round(angle)}°`).join(" · ");
    page.advice.textContent = this.trouble || (isStalled && STALLED) ||
      (now - this.startedAt > SILENT_SENSOR_MS && this.explainSilence()) ||
      (isWaving || now - this.adviceAt < NOTICE_MS ? state?.advice ?? "" : "") ||
      (now - this.diagnosedAt < DIAGNOSIS_MS ? this.diagnosis : "") ||
      (["vision_lost", "uncertain"].includes(attitude?.status) ? SEE_MORE : "");
    page.guide.hidden = !page.advice.textContent;
    page.progress.hidden = !isWaving;
    if (state?.progress < 1) page.progress.value = state.progress;
    else page.progress.removeAttribute("value");
    page.calibrate.textContent = isWaving ? "Cancel" : "Calibrate";
    page.reset.disabled = page.calibrate.disabled = !state;
  }
}

function begin() {
  const stream = new Stream();
  page.start.disabled = true;
  stream.start().catch((error) => stream.stop(error.message));
}

page.start.onclick = begin;
