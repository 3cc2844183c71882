/** Tunes the allocator and V8 for a process that streams many bytes, and is idle between bursts. */
import { PerformanceObserver } from 'node:perf_hooks';
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { MiB } from '../base/bytes.js';
import { hasNative, native } from '../base/native.js';

const HEADROOM_BYTES = 48 * MiB;

/**
 * V8 lets the heap grow by a share of its size before the next full collection, and counts buffers as growth. With
 * a small heap that means a collection every few frames of a stream, so the share is adjusted to be HEADROOM_BYTES.
 */
function keepHeadroom(): void {
  let percent = 0;
  const adjust = (): void => {
    const wanted = Math.ceil((100 * HEADROOM_BYTES) / getHeapStatistics().used_heap_size);
    if (Math.abs(wanted - percent) > percent / 4) setFlagsFromString(`--heap-growing-percent=${(percent = wanted)}`);
  };
  new PerformanceObserver(adjust).observe({ entryTypes: ['gc'] });
}

/**
 * In a burst of some thousand requests, V8's optimising compiler takes more processor time than it saves. Streams still
 * reach it at once. Later versions of V8 have no such flag.
 */
function optimiseLater(): void {
  if (process.versions.v8.startsWith('11.')) setFlagsFromString('--interrupt-budget=600000');
}

/** The settings affect the whole process, so the commands call this and the library does not. */
export function tuneMemory(): void {
  if (hasNative()) native().keepFreedMemory();
  keepHeadroom();
  optimiseLater();
}
