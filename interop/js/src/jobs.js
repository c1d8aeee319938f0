// A job as a client holds it. Each method is a call of an operation under services/jobs/.

import { CallError } from "./errors.js";
import { sendable } from "./events.js";

const OPERATIONS = "services/jobs/";
const WAIT_SECONDS = 20; // For one call of `result`, within the default deadline
const PAGE = 200;

function refuseOthers(others) {
  for (const name of Object.keys(others)) throw new TypeError(`there is no option ${name}`);
}

async function ask(link, name, input, options) {
  try {
    return await link.call(OPERATIONS + name, input, options);
  } catch (error) {
    if (error?.code === "NOT_FOUND" && error.message.endsWith(OPERATIONS + name)) {
      throw new CallError("NOT_FOUND", "this node takes no jobs; give it --jobs STORE");
    }
    throw error;
  }
}

export async function startJob(link, operation, input, options = {}) {
  const { key, linger, timeoutMs, peer, affinity, token, ...others } = options;
  refuseOthers(others);
  const timeout = timeoutMs === undefined ? undefined : timeoutMs / 1000;
  const asked = { operation, input: sendable(input), key, linger, timeout, peer, affinity };
  const started = await ask(link, "start", asked, { token });
  const job = new Job(link, started.id, { token });
  job.readToken = started.read_token;
  return job;
}

export async function listJobs(link, { status, operation, limit = 100, token, ...others } = {}) {
  refuseOthers(others);
  const jobs = [];
  let page;
  do {
    const asked = { status, operation, page, limit: Math.min(limit - jobs.length, PAGE) };
    const listed = await ask(link, "list", asked, { token });
    jobs.push(...listed.jobs);
    page = listed.next_page;
  } while (page && jobs.length < limit);
  return jobs;
}

export class Job {
  /** Known if this was made by `start`, or after `status`. */
  readToken;
  #link;
  #token;

  constructor(link, id, { token, ...others } = {}) {
    refuseOthers(others);
    this.id = id;
    this.#link = link;
    this.#token = token;
  }

  status() {
    return this.#ask("get");
  }

  items({ after = 0, signal, onNotice, window, ...others } = {}) {
    refuseOthers(others);
    const options = { signal, onNotice, window, token: this.#token };
    return this.#link.subscribe(`${OPERATIONS}items`, { id: this.id, after }, options);
  }

  async result({ signal, ...others } = {}) {
    refuseOthers(others);
    for (;;) {
      const { ended_at, error, output } = await this.#ask("get", { wait: WAIT_SECONDS }, signal);
      if (error) throw new CallError(error.code, error.message, error);
      if (ended_at) return output ?? null;
    }
  }

  cancel() {
    return this.#ask("cancel");
  }

  async delete() {
    await this.#ask("delete");
  }

  async #ask(name, more, signal) {
    const options = { token: this.#token, signal };
    const described = await ask(this.#link, name, { id: this.id, ...more }, options);
    this.readToken = described.read_token;
    return described;
  }
}
