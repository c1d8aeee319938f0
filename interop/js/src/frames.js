// Length-prefixed frames on a byte stream.

import { ProtocolError } from "./errors.js";

export const MAX_BODY = 64 * 1024 * 1024;

export function frame(body) {
  const bytes = new Uint8Array(4 + body.length);
  new DataView(bytes.buffer).setUint32(0, body.length);
  bytes.set(body, 4);
  return bytes;
}

/** The buffer doubles as bytes come, so a length alone reserves no memory. */
export class FrameReader {
  #buffer = new Uint8Array(0);
  #start = 0;
  #end = 0;

  /** Yields the bodies that this chunk completes. Each is valid until the next chunk. */
  *feed(chunk) {
    this.#append(chunk);
    const view = new DataView(this.#buffer.buffer);
    while (this.#end - this.#start >= 4) {
      const length = view.getUint32(this.#start);
      if (length === 0 || length > MAX_BODY) throw new ProtocolError(`a frame of ${length} bytes`);
      if (this.#end - this.#start < 4 + length) return;
      this.#start += 4 + length;
      yield this.#buffer.subarray(this.#start - length, this.#start);
    }
    if (this.#start === this.#end) {
      this.#buffer = new Uint8Array(0);
      this.#start = this.#end = 0;
    }
  }

  #append(chunk) {
    if (this.#end + chunk.length > this.#buffer.length) {
      const held = this.#buffer.subarray(this.#start, this.#end);
      this.#buffer = new Uint8Array(2 * held.length + chunk.length);
      this.#buffer.set(held);
      [this.#start, this.#end] = [0, held.length];
    }
    this.#buffer.set(chunk, this.#end);
    this.#end += chunk.length;
  }
}
