import { connect, type NetConnectOpts, type Socket } from 'node:net';
import { KiB, MiB } from '../base/bytes.js';

const SLAB_BYTES = 4 * MiB;
const MIN_READ_BYTES = 64 * KiB;

/**
 * Connects a socket whose chunks lie one after the other in large buffers. A plain socket reads 64 KiB at a time, each into
 * a buffer of its own, so every large frame would have to be copied together. The socket cannot be paused by its reader.
 */
export function connectWithSlabs(options: NetConnectOpts): Socket {
  let free = Buffer.alloc(0);
  const buffer = (): Buffer => (free.length < MIN_READ_BYTES ? (free = Buffer.allocUnsafeSlow(SLAB_BYTES)) : free);
  const callback = (count: number): boolean => {
    const chunk = free.subarray(0, count);
    free = free.subarray(count);
    socket.emit('data', chunk);
    return true;
  };
  const socket = connect({ ...options, onread: { buffer, callback } });
  return socket;
}
