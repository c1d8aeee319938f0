export type Schema = boolean | { readonly [keyword: string]: unknown };

export interface Identity {
  id: string;
  scopes?: string[];
  resources?: Record<string, string[]>;
}

export type Level = "debug" | "info" | "warning" | "error";

export type Notice =
  | { kind: "log"; level: Level; message: string; data?: Record<string, unknown> }
  | { kind: "progress"; done: number; total?: number; message?: string };

export interface Hello {
  version: number;
  codecs?: string[];
  features?: string[];
  heartbeat?: number;
  limits?: { frame_size?: number };
  node?: { id: string; name: string };
}

export class CallError extends Error {
  constructor(code: string, message: string, options?: { retryable?: boolean; details?: unknown });
  code: string;
  retryable: boolean;
  details: unknown;
}

/** An item of a resumable subscription. */
export class Item<T = unknown> {
  constructor(value: T, cursor: string);
  value: T;
  cursor: string;
}

export interface Context<Signal = unknown> {
  identity: Identity | null;
  /** Information only, and never grounds for access. */
  forwardedFor: Identity | null;
  traceparent: string | null;
  resumeFrom: string | null;
  /** The link that the call came on, for calling back. */
  link: Link;
  /** Aborted when the call ends, however it does. */
  signal: AbortSignal;
  /** What the caller sends to a subscription that declares `signals`. */
  signals: AsyncIterable<Signal>;
  log(message: string, options?: { level?: Level; data?: Record<string, unknown> }): void;
  progress(done: number, total?: number, message?: string): void;
}

export interface ErrorSchema {
  code: string;
  description: string;
  schema: Schema;
  http_status: number | null;
}

export interface OperationOptions {
  description?: string;
  input?: Schema;
  /** Published, and not checked. */
  output?: Schema;
  errors?: ({ code: string } & Partial<ErrorSchema>)[];
  visibility?: "external" | "internal";
  /** The caller needs all of these. */
  scopes?: string[];
  /** The caller needs one of these. */
  anyScope?: string[];
  resource?: { type: string; action: string };
}

export interface SubscriptionOptions extends OperationOptions {
  /** The handler then yields `Item`s, and goes on after `resumeFrom`. */
  resumable?: boolean;
  signals?: Schema;
}

export type Handler<Input, Result, Signal = never> = (
  input: Input,
  context: Context<Signal>,
) => Result | Promise<Result>;

export class Registry {
  /** `compile` replaces the built-in validator. Its function says what is wrong, if anything. */
  constructor(options?: { compile?: (schema: Schema) => (value: unknown) => string | undefined });
  query<Input>(name: string, handler: Handler<Input, unknown>, options?: OperationOptions): this;
  mutation<Input>(name: string, handler: Handler<Input, unknown>, options?: OperationOptions): this;
  subscription<Input, Signal = unknown>(
    name: string,
    handler: Handler<Input, AsyncIterable<unknown> | Iterable<unknown>, Signal>,
    options?: SubscriptionOptions,
  ): this;
}

export interface RequestOptions {
  signal?: AbortSignal;
  token?: string;
  /** The id or name of the one node that may serve the call. */
  peer?: string;
  /** Calls with one key prefer one replica. */
  affinity?: string;
  traceparent?: string;
  /** Asks for notices. They are handed over in order with the items, as those are read. */
  onNotice?: (notice: Notice) => void;
}

export interface CallOptions extends RequestOptions {
  timeoutMs?: number;
}

export interface SubscribeOptions extends RequestOptions {
  /** How many bytes the handler may run ahead. */
  window?: number;
  resumeFrom?: string;
}

export interface Subscription<T = unknown, Signal = unknown> extends AsyncIterableIterator<T> {
  /** The cursor of the last item read. */
  readonly cursor: string | undefined;
  /** Sends a signal once there is credit for it. False if the call has ended. */
  send(value: Signal): Promise<boolean>;
  /** Says that no more signals will come. False if the call has ended. */
  end(): Promise<boolean>;
  abort(reason?: unknown): void;
}

export interface StartOptions {
  /** Starting again with the same key and input gives the same job. */
  key?: string;
  /** The job is cancelled once it has had no reader for this many seconds. */
  linger?: number;
  /** The time for the job's whole run. */
  timeoutMs?: number;
  peer?: string;
  affinity?: string;
  token?: string;
}

export type JobState = "queued" | "running" | "completed" | "failed" | "cancelled";

/** A job, as its node describes it. The times are in ISO 8601. */
export interface JobStatus<Output = unknown> {
  id: string;
  operation: string;
  status: JobState;
  /** How many items are stored. */
  items: number;
  attempts: number;
  read_token: string;
  created_at: string;
  started_at?: string;
  ended_at?: string;
  position?: number;
  progress?: { done: number; total?: number; message?: string };
  output?: Output;
  error?: { code: string; message: string; retryable: boolean; details?: unknown };
  caller?: string;
  key?: string;
  linger?: number;
}

export interface ItemsOptions extends Pick<SubscribeOptions, "signal" | "onNotice" | "window"> {
  /** Skips this many items. */
  after?: number;
}

export interface JobsOptions {
  status?: JobState;
  operation?: string;
  /** 100 by default. */
  limit?: number;
  token?: string;
}

/** A call that a node makes on its caller's behalf, and that outlives this link. */
export interface Job<Output = unknown, T = unknown> {
  readonly id: string;
  /** A token that can only read this job. It is known after `start` or `status`. */
  readonly readToken: string | undefined;
  status(): Promise<JobStatus<Output>>;
  /** The stored items, and then the rest as they come. Leaving the loop does not stop the job. */
  items(options?: ItemsOptions): Subscription<T, never>;
  /** Waits for the end, and gives the output or throws the error. A subscription gives null. */
  result(options?: { signal?: AbortSignal }): Promise<Output>;
  /** Stops it, and keeps its items. */
  cancel(): Promise<JobStatus<Output>>;
  /** Stops it, and forgets it. */
  delete(): Promise<void>;
}

export interface OperationEntry {
  name: string;
  namespace: string;
  op_type: "query" | "mutation" | "subscription";
  description?: string;
}

export interface OperationSchema extends OperationEntry {
  visibility: "external" | "internal";
  input_schema: Schema;
  output_schema: Schema;
  error_schemas: ErrorSchema[];
  access_control: {
    required_scopes: string[];
    required_scopes_any: string[] | null;
    resource_type: string | null;
    resource_action: string | null;
  };
  resumable?: boolean;
  signal_schema?: Schema | null;
}

export interface Link {
  /** The other end's hello, or null once it proves a base end or the link closes. */
  readonly greeted: Promise<Hello | null>;
  /** Never rejects. It gives the cause, if the link broke. */
  readonly closed: Promise<Error | undefined>;
  /** The number of calls running, in both directions. */
  readonly running: number;
  call<T = unknown>(name: string, input?: unknown, options?: CallOptions): Promise<T>;
  subscribe<T = unknown, Signal = unknown>(
    name: string,
    input?: unknown,
    options?: SubscribeOptions,
  ): Subscription<T, Signal>;
  /** Starts any operation as a job, and resolves once the node has stored it. */
  start<Output = unknown, T = unknown>(
    name: string,
    input?: unknown,
    options?: StartOptions,
  ): Promise<Job<Output, T>>;
  /** The job with this id. `token` may be its `readToken`. */
  job<Output = unknown, T = unknown>(id: string, options?: { token?: string }): Job<Output, T>;
  /** The caller's jobs, newest first, without their outputs. */
  jobs(options?: JobsOptions): Promise<JobStatus<never>[]>;
  list(options?: CallOptions): Promise<OperationEntry[]>;
  schema(name: string, options?: CallOptions): Promise<OperationSchema>;
  /** Refuses new calls, lets running ones finish for up to `graceMs`, and closes. */
  shutdown(graceMs?: number): Promise<void>;
  close(): void;
}

export interface LinkOptions {
  /** What this end serves. */
  registry?: Registry;
  name?: string;
  /** Sent with every request that has no token of its own. */
  token?: string;
  /** Whose token this is. A request with a token of nobody's is refused. */
  identify?: (token: string) => Identity | null | undefined | Promise<Identity | null | undefined>;
  /** In seconds. */
  heartbeat?: number;
  /** How many handlers the other end may have running. */
  maxCalls?: number;
  /** How long an unread stream from a base end may hold up the link before it is aborted. */
  stallMs?: number;
  /** Gets what a handler throws, if it is not a `CallError`. The caller sees only `INTERNAL`. */
  onError?: (error: unknown) => void;
}

export interface DialOptions extends LinkOptions {
  /** Gives up dialling. It has no hold on the link once that is open. */
  signal?: AbortSignal;
}

export function dialWebSocket(url: string | URL, options?: DialOptions): Promise<Link>;
