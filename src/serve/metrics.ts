import type { Controller } from '../controller/controller.js';
import type { Metrics } from '../host/metrics.js';

/** The Prometheus metrics of a controller. */
export function controllerMetrics(controller: Controller): Metrics {
  const [caches, { connections, journalOffset }] = [controller.caches(), controller.counts];
  return {
    connections: [connections, 'Open connections'],
    caches: [caches.length, 'Caches that have a journal'],
    connected_caches: [caches.filter(({ isConnected }) => isConnected).length, 'Caches that are connected'],
    journal_offset_total: [journalOffset, 'How far the journal has come'],
  };
}
