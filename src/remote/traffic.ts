export interface Traffic {
  /** Queries, batches, reports of dropped objects, and lease requests but for renewals. Journal reads do not count. */
  requests: number;
  bytesSent: number;
  bytesReceived: number;
}

/** Adds up the traffic of all the sessions of one link. */
export class TrafficMeter {
  readonly #totals: Traffic = { requests: 0, bytesSent: 0, bytesReceived: 0 };

  get totals(): Readonly<Traffic> {
    return this.#totals;
  }

  countRequest(): void {
    this.#totals.requests++;
  }

  countSent(bytes: number): void {
    this.#totals.bytesSent += bytes;
  }

  countReceived(bytes: number): void {
    this.#totals.bytesReceived += bytes;
  }
}
