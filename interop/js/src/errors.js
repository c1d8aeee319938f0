/** How a call fails, on either side of the wire. */
export class CallError extends Error {
  constructor(code, message, { retryable = false, details } = {}) {
    super(message);
    this.name = "CallError";
    this.code = code;
    this.retryable = retryable;
    this.details = details;
  }

  get payload() {
    const { code, message, retryable, details } = this;
    return { code: String(code), message, retryable: Boolean(retryable), details };
  }
}

/** The other end broke the protocol in a way that no one call can answer for. */
export class ProtocolError extends Error {
  name = "ProtocolError";
}

export function internal(reason, message, more = {}) {
  const details = { reason, ...more };
  return new CallError("INTERNAL", message, { retryable: more.started === false, details });
}

export const connectionClosed = (more) => internal("connection_closed", "connection closed", more);
export const shuttingDown = () => internal("shutting_down", "shutting down", { started: false });
export const aborted = () => internal("aborted", "the other end aborted the call");
export const timedOut = () => new CallError("TIMEOUT", "deadline exceeded", { retryable: true });
export const notFound = (name) => new CallError("NOT_FOUND", `operation not found: ${name}`);
