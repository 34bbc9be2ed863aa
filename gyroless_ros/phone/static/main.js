// Starts the sensors on a tap, streams them, and shows what comes back.

import { chooseCamera, openCamera } from "./cameras.js";
import { Link } from "./link.js";
import { drawOverlay } from "./overlay.js";
import { placeInImage } from "./projection.js";
import { IS_ANDROID, IS_IOS, openAccelerometer, screenTurn, watchFrames } from "./sensors.js";
import { anglesText, distanceText, recordingTexts, stoppedText } from "./words.js";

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
const NAME = IS_IOS ? "an iPhone or iPad" : IS_ANDROID ? "an Android phone" : "a browser";
const SHOW_MS = 200;
const STALE_MS = 1000;
const NOTICE_MS = 8000;
const DIAGNOSIS_MS = 2000;

const page = Object.fromEntries([...document.querySelectorAll("[id]")].map((e) => [e.id, e]));

class Stream {
  attitude = null;
  scene = null; // the newest attitude that came with the markers
  state = null;
  heard = null; // the last state, even while the link is down
  trouble = "";
  attitudeAt = -Infinity;
  notice = "";
  noticedAt = -Infinity;
  diagnosis = "";
  diagnosedAt = -Infinity;
  ending = new AbortController();

  async start() {
    const { signal } = this.ending;
    this.stayAwake(); // iOS grants this only within the tap, so before anything is awaited
    await openAccelerometer(
      (time, force) => this.link?.send({ type: "sample", time, force }), signal);
    const { track, lens, notice, label, labels } = await openCamera(page.video, signal);
    track.onended = () => this.stop("The camera has stopped. Tap Start to go on.");
    this.notify(notice);
    this.link = new Link({ name: NAME, lens }, (message) => this.hear(message), (trouble) => {
      Object.assign(this, { trouble, state: null });
      this.show();
    }, signal);
    watchFrames(page.video, (time, encode) => {
      this.link.sendFrame(time, encode);
      this.shownTime = time;
      const scene = time - this.scene?.time < STALE_MS ? this.scene : null;
      drawOverlay(page.overlay, this.freshAttitude, time, screenTurn(), scene);
    }, signal);

    page.overlay.onclick = (event) => this.tap(event);
    for (const type of ["zero", "clear", "reset"]) page[type].onclick = () => this.link.send({ type });
    page.calibrate.onclick = () => this.link.send({ type: this.isWaving ? "cancel" : "calibrate" });
    page.stop.onclick = () => this.stop(stoppedText(this.heard?.recording));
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

  tap({ clientX, clientY }) {
    if (!this.freshAttitude) return this.notify("Markers need the status Tracking.");
    const { clientWidth: width, clientHeight: height } = page.overlay;
    const screen = { turn: screenTurn(), width, height };
    const place = placeInImage([clientX, clientY], this.attitude.size, screen);
    this.link.send({ type: "tap", time: this.shownTime, place });
  }

  notify(notice) {
    [this.notice, this.noticedAt] = [notice, performance.now()];
  }

  hear(message) {
    if (message.type === "attitude") {
      [this.attitude, this.attitudeAt] = [message, performance.now()];
      if (message.markers) this.scene = message;
      if (message.diagnosis) {
        [this.diagnosis, this.diagnosedAt] = [message.diagnosis, this.attitudeAt];
      }
      return;
    }
    const { advice, markers, progress } = message;
    const last = this.heard ?? message; // the first state's notices are from before this page
    if (markers.noticeCount !== last.markers.noticeCount) this.notify(markers.notice);
    if (advice && advice !== last.advice && progress === null) this.notify(advice);
    Object.assign(this, { state: message, heard: message, trouble: "" });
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
    page.attitude.hidden = !attitude || attitude.status === "no_gravity";
    page.angles.textContent = page.attitude.hidden ? "" : anglesText(attitude.angles);
    page.recording.hidden = !state?.recording;
    if (state?.recording) {
      [page.take.textContent, page.ending.textContent] = recordingTexts(state.recording);
      page.take.classList.toggle("on", !state.recording.hasFailed);
    }
    page.distance.hidden = !state?.markers.distance;
    page.distance.textContent = page.distance.hidden ? "" : distanceText(state.markers.distance);
    page.advice.textContent = this.trouble || (isStalled && STALLED) ||
      (isWaving ? state.advice : "") ||
      (now - this.noticedAt < NOTICE_MS ? this.notice : "") ||
      (now - this.diagnosedAt < DIAGNOSIS_MS ? this.diagnosis : "") ||
      (["vision_lost", "uncertain"].includes(attitude?.status) ? SEE_MORE : "") ||
      (attitude && state ? state.markers.hint : "");
    page.guide.hidden = !page.advice.textContent;
    page.progress.hidden = !isWaving;
    if (state?.progress < 1) page.progress.value = state.progress;
    else page.progress.removeAttribute("value");
    page.calibrate.textContent = isWaving ? "Cancel" : "Calibrate";
    page.zero.disabled = page.reset.disabled = page.calibrate.disabled = !state;
    page.clear.disabled = !state?.markers.count;
  }
}

function begin() {
  const stream = new Stream();
  page.start.disabled = true;
  stream.start().catch((error) => stream.stop(error.message));
}

page.start.onclick = begin;
