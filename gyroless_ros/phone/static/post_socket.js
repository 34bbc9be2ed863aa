// As much of a WebSocket as Link uses, made of POSTs. Some versions of iOS refuse a WebSocket whose
// certificate is self-signed, even after their user has accepted it for the page.

export class PostSocket {
  readyState = WebSocket.OPEN;
  bufferedAmount = 0;
  parts = [];
  query = "&first";

  constructor(url) {
    this.url = url.replace(/^ws/, "http");
    queueMicrotask(() => this.onopen?.());
  }

  send(data) {
    const isText = typeof data === "string";
    const bytes = isText ? new TextEncoder().encode(data) : data;
    const header = new DataView(new ArrayBuffer(5));
    header.setUint8(0, isText);
    header.setUint32(1, bytes.length, true);
    this.parts.push(new Uint8Array(header.buffer), bytes);
    this.bufferedAmount += 5 + bytes.length;
    this.posting ??= this.post().catch(() => this.onclose?.({}));
  }

  close() {
    this.readyState = WebSocket.CLOSED;
  }

  // One request at a time keeps the order.
  async post() {
    while (this.parts.length && this.readyState === WebSocket.OPEN) {
      const body = new Uint8Array(this.bufferedAmount), url = this.url + this.query;
      this.parts.reduce((at, part) => (body.set(part, at), at + part.length), 0);
      Object.assign(this, { parts: [], bufferedAmount: 0, query: "" });
      const answer = await (await fetch(url, { method: "POST", body })).json();
      if (answer.code) this.onclose?.(answer);
      for (const message of answer.messages ?? []) this.onmessage?.({ data: JSON.stringify(message) });
    }
    this.posting = null;
  }
}
