import { PerformanceObserver } from 'node:perf_hooks';
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { MiB } from '../base/bytes.js';
import { hasNative, native } from '../base/native.js';

const HEADROOM_BYTES = 48 * MiB;

/**
 * V8 lets the heap grow by a share of its size before the next full collection, and counts buffers as growth. With
 * our small heap that is a collection for every few frames of a stream, so the share is kept at a fixed amount.
 */
function keepHeadroom(): void {
  let percent = 0;
  const adjust = (): void => {
    const wanted = Math.ceil((100 * HEADROOM_BYTES) / getHeapStatistics().used_heap_size);
    if (Math.abs(wanted - percent) > percent / 4) setFlagsFromString(`--heap-growing-percent=${(percent = wanted)}`);
  };
  new PerformanceObserver(adjust).observe({ entryTypes: ['gc'] });
}

/** For a process that is ours alone, and will move many bytes. */
export function tuneMemory(): void {
  if (hasNative()) native().keepFreedMemory();
  keepHeadroom();
}
