// The WebSocket to the bridge. It reconnects by itself, and drops what the link cannot carry.

import { PostSocket } from "./post_socket.js";

const MAX_UNANSWERED_FRAMES = 3;
const MAX_BUFFERED_BYTES = 1 << 19;
const BEAT_MS = 250;
const STALL_MS = 1000;
const SILENCE_MS = 5000;
const RETRY_MS = 500;
const GIVING_UP_MS = 10000;
const REFUSED = 1008, BUSY = 4000;

const randomName = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

function deviceName() {
  try {
    return localStorage.device ??= randomName();
  } catch {
    return randomName(); // storage is blocked, so no calibration will be found again
  }
}

export class Link {
  // onMessage gets each message, and onTrouble a sentence whenever there is no connection.
  constructor({ name, lens }, onMessage, onTrouble, signal) {
    Object.assign(this, { onMessage, onTrouble, signal });
    this.hello = { type: "hello", device: deviceName(), name, lens };
    this.url = new URL(`socket?page=${randomName()}`, location.href.replace(/^http/, "ws")).href;
    this.workedAt = performance.now();
    this.connect();
    const beat = setInterval(() => this.beat(), BEAT_MS);
    signal.addEventListener("abort", () => {
      clearInterval(beat);
      this.hangUp();
    });
  }

  get isOpen() {
    return this.socket?.readyState === WebSocket.OPEN;
  }

  // The bridge answers every beat.
  get isStalled() {
    return performance.now() - this.workedAt > STALL_MS;
  }

  connect() {
    if (this.signal.aborted) return;
    this.socket = this.usesPosts ? new PostSocket(this.url) : new WebSocket(this.url);
    this.framesSent = this.framesReceived = 0;
    this.heardAt = performance.now();
    this.socket.onopen = () => this.send(this.hello);
    this.socket.onclose = (event) => this.retry(event);
    this.socket.onmessage = ({ data }) => {
      const message = JSON.parse(data);
      this.heardAt = this.workedAt = performance.now();
      this.hasWorked = true;
      if (message.type === "received") this.framesReceived = message.frames;
      else this.onMessage(message);
    };
  }

  hangUp() {
    if (!this.socket) return;
    this.socket.onopen = this.socket.onclose = this.socket.onmessage = null;
    this.socket.close();
    this.socket = null;
  }

  retry({ code, reason } = {}) {
    this.hangUp();
    if (!this.hasWorked && code !== BUSY) this.usesPosts = !this.usesPosts;
    if (code === BUSY) this.onTrouble("Another phone is streaming. Close its page to use this one.");
    else if (code === REFUSED) this.onTrouble(reason);
    else if (performance.now() - this.workedAt < GIVING_UP_MS) this.onTrouble("");
    else this.onTrouble("The computer does not answer. If it was launched again, scan its new code.");
    setTimeout(() => this.connect(), code === BUSY || code === REFUSED ? 4 * RETRY_MS : RETRY_MS);
  }

  // A link that dies without a word would otherwise look open for minutes.
  beat() {
    if (this.socket && performance.now() - this.heardAt > SILENCE_MS) this.retry();
    this.send({ type: "alive" });
  }

  send(message) {
    if (this.isOpen && this.socket.bufferedAmount < MAX_BUFFERED_BYTES) {
      this.socket.send(JSON.stringify({ ...message, sent: performance.now() }));
    }
  }

  // bufferedAmount cannot see the system's queues, so frames are counted until they are answered.
  sendFrame(time, encode) {
    if (!this.isOpen || this.framesSent - this.framesReceived >= MAX_UNANSWERED_FRAMES) return;
    const jpeg = encode();
    const bytes = new Uint8Array(16 + jpeg.length);
    const header = new DataView(bytes.buffer);
    bytes.set(jpeg, 16);
    header.setFloat64(0, time, true);
    header.setFloat64(8, performance.now(), true);
    this.socket.send(bytes);
    this.framesSent++;
  }
}
