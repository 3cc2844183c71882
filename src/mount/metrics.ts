import type { Metrics } from '../host/metrics.js';
import type { MountStatus } from './control-calls.js';

/** The Prometheus metrics of a mount or relay. */
export function mountMetrics(status: MountStatus): Metrics {
  return {
    online: [status.state === 'offline' ? 0 : 1, 'Whether the server is connected'],
    round_trip_seconds: [(status.roundTripMs ?? NaN) / 1000, 'The shortest round trip of this connection'],
    journal_lag: [status.journalLag, 'How far the journal is ahead of the cache'],
    pending_operations: [status.pendingOps, 'Changes that the server does not have yet'],
    pending_bytes: [status.pendingBytes, 'Bytes that the server does not have yet'],
    conflicts: [status.conflicts, 'Conflicts that are not resolved'],
    cache_bytes: [status.cacheBytes, 'The size of the cache folder'],
    cache_limit_bytes: [status.cacheLimit, 'The most that the cache may take'],
    hits_total: [status.hits, 'Calls that the cache answered'],
    misses_total: [status.misses, 'Calls that had to wait for the server'],
    requests_total: [status.requests, 'Requests sent to the server'],
    received_bytes_total: [status.bytesReceived, 'Bytes received from the server'],
    sent_bytes_total: [status.bytesSent, 'Bytes sent to the server'],
  };
}
