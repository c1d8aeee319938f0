import type { DialOptions, Link, LinkOptions } from "./index.js";

export interface ListenOptions extends LinkOptions {
  /** Gets each new link, over which this end may call the dialler. */
  onLink?: (link: Link) => unknown;
}

export interface Server {
  /** `HOST:PORT`, with the port that was chosen if 0 was asked for. */
  readonly address: string;
  readonly links: ReadonlySet<Link>;
  /** Stops listening, and shuts every link down. */
  close(graceMs?: number): Promise<void>;
}

export function dial(address: string, options?: DialOptions): Promise<Link>;
export function listen(address: string, options?: ListenOptions): Promise<Server>;
