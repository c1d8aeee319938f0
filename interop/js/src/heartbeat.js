import { after } from "./timers.js";

/** Says that this end lives, and notices when the other does not. Periods are in seconds. */
export class Heartbeat {
  #lastSent = performance.now();
  #lastHeard = performance.now();
  #timer;

  sent() {
    this.#lastSent = performance.now();
  }

  heard() {
    this.#lastHeard = performance.now();
  }

  start(own, theirs, { beat, silent }) {
    const period = 1000 * Math.min(own, theirs ?? own);
    const patience = theirs ? 3000 * own : Infinity;
    const tick = (suspected = false) => {
      const now = performance.now();
      if (now - this.#lastHeard >= patience) {
        // Timers run before reads, so after a stall of our own the bytes may be there, unread.
        if (suspected) silent();
        else this.#timer = after(50, () => tick(true));
        return;
      }
      const due = now - this.#lastSent >= period;
      const next = Math.min((due ? now : this.#lastSent) + period, this.#lastHeard + patience);
      this.#timer = after(next - now, () => tick());
      if (due) beat();
    };
    tick();
  }

  stop() {
    clearTimeout(this.#timer);
  }
}
