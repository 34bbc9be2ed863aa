// Starts the sensors on a tap, streams them, and shows what comes back.

import { Link } from "./link.js";
import { drawOverlay } from "./overlay.js";
import { IS_IOS, openAccelerometer, openCamera, screenTurn, watchFrames } from "./sensors.js";

const STATUSES = {
  tracking: "Tracking", vision_lost: "Vision lost", no_gravity: "No gravity", fault: "Fault",
};
const NAME = IS_IOS ? "an iPhone or iPad"
  : /Android/.test(navigator.userAgent) ? "an Android phone" : "a browser";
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
    this.explainSilence = await openAccelerometer(
      (time, force) => this.link?.send({ type: "sample", time, force }), signal);
    const track = await openCamera(page.video, signal);
    track.onended = () => this.stop("The camera has stopped. Tap Start to go on.");
    this.startedAt = performance.now();
    this.link = new Link(NAME, (message) => this.hear(message), (trouble) => {
      Object.assign(this, { trouble, state: null });
      this.show();
    }, signal);
    watchFrames(page.video, (time, encode) => {
      this.link.sendFrame(time, encode);
      drawOverlay(page.overlay, this.freshAttitude, time, screenTurn());
    }, signal);

    page.reset.onclick = () => this.link.send({ type: "reset" });
    page.calibrate.onclick = () => this.link.send({ type: this.isWaving ? "cancel" : "calibrate" });
    document.addEventListener("visibilitychange", () => this.stayAwake(), { signal });
    this.stayAwake();
    this.show();
    page.welcome.hidden = true;
    page.readout.hidden = page.controls.hidden = false;
  }

  stop(explanation) {
    this.ending.abort();
    this.wakeLock?.release();
    page.message.textContent = explanation;
    page.welcome.hidden = page.start.disabled = false;
  }

  // The lock and the video both end whenever the page is hidden.
  async stayAwake() {
    if (document.hidden) return;
    page.video.play().catch(() => {});
    this.wakeLock = await navigator.wakeLock?.request("screen").catch(() => null);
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
    const status = !state ? "Connecting…" : STATUSES[freshAttitude?.status] ?? "Waiting…";
    page.status.textContent = status;
    page.status.classList.toggle("good", status === STATUSES.tracking);
    page.figures.textContent = !state ? ""
      : `${state.rate.toFixed(0)} Hz · ${state.calibration === "typical" ? "un" : ""}calibrated`;
    page.advice.textContent = this.trouble ||
      (now - this.startedAt > SILENT_SENSOR_MS && this.explainSilence()) ||
      (isWaving || now - this.adviceAt < NOTICE_MS ? state?.advice ?? "" : "") ||
      (now - this.diagnosedAt < DIAGNOSIS_MS ? this.diagnosis : "");
    page.guide.hidden = !page.advice.textContent;
    page.progress.hidden = !isWaving;
    if (state?.progress < 1) page.progress.value = state.progress;
    else page.progress.removeAttribute("value");
    page.calibrate.textContent = isWaving ? "Cancel" : "Calibrate";
    page.reset.disabled = page.calibrate.disabled = !state;
  }
}

page.start.onclick = () => {
  const stream = new Stream();
  page.start.disabled = true;
  stream.start().catch((error) => stream.stop(error.message));
};
