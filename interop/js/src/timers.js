/** setTimeout takes a longer delay than this for none at all. */
const LONGEST = 2 ** 31 - 1;

export const DEFAULT_TIMEOUT_MS = 30_000;

export const after = (ms, action) => setTimeout(action, Math.min(ms, LONGEST));
export const sleep = (ms) => new Promise((resolve) => after(ms, resolve));
