// The two ends of a flow-controlled stream. Items and signals both use them.

export const SIGNAL_WINDOW = 262_144;

/** Wakes all who wait. They look again at whatever they were waiting for. */
export class Bell {
  #next = null;
  #ring = null;

  wait() {
    return (this.#next ??= new Promise((resolve) => (this.#ring = resolve)));
  }

  ring() {
    this.#ring?.();
    this.#next = this.#ring = null;
  }
}

/** What a sender may still send. */
export class Balance {
  #bell = new Bell();

  constructor(bytes) {
    this.bytes = bytes;
  }

  add(bytes) {
    this.bytes += bytes;
    this.#bell.ring();
  }

  /** For the end of a call, so that nobody is left waiting. */
  release() {
    this.add(Infinity);
  }

  async positive() {
    while (this.bytes <= 0) await this.#bell.wait();
  }
}

/**
 * What has come and is not yet read. Credit goes back in halves of the window, so less than half
 * is owed whenever the inbox is empty, and the sender's balance is then positive.
 */
export class Inbox {
  /** The size of what is waiting. */
  bytes = 0;
  #newest = [];
  #oldest = [];
  #owed = 0;
  #end = null;
  #bell = new Bell();
  #window;
  #giveBack;

  constructor(window, giveBack) {
    this.#window = window;
    this.#giveBack = giveBack;
  }

  put(value, size) {
    if (this.#end) return;
    this.#newest.push({ value, size });
    this.bytes += size;
    this.#bell.ring();
  }

  /** The reader gets what is waiting first, and then the error if there is one. */
  close(error) {
    this.#end ??= { error };
    this.#bell.ring();
  }

  /** The reader gets the error at once. */
  discard(error) {
    [this.#newest, this.#oldest, this.bytes, this.#end] = [[], [], 0, { error }];
    this.#bell.ring();
  }

  async next() {
    while (!this.#oldest.length && !this.#newest.length) {
      if (this.#end?.error !== undefined) throw this.#end.error;
      if (this.#end) return { done: true, value: undefined };
      await this.#bell.wait();
    }
    if (!this.#oldest.length) [this.#oldest, this.#newest] = [this.#newest.reverse(), []];
    const { value, size } = this.#oldest.pop();
    this.bytes -= size;
    this.consumed(size);
    return { done: false, value };
  }

  consumed(size) {
    this.#owed += size;
    if (this.#end || this.#owed < this.#window / 2) return;
    this.#giveBack(this.#owed);
    this.#owed = 0;
  }
}
