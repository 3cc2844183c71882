/** A large cached file on a slow link, for the tests of delta reads and writes. */
import { randomBytes } from 'node:crypto';
import { World } from '../simulation/world.js';

export const [KiB, MiB] = [1 << 10, 1 << 20];
export const BASE = randomBytes(4 * MiB + 777);
export const LINE = Buffer.from('one more line\n');

export const spliced = (bytes, at, removed, added = LINE) =>
  Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + removed)]);

export const withBase = (settings, body, caches = 1) =>
  World.run({ files: { f: BASE }, settings, caches, delayMs: 20 }, async (world, cache, other) => {
    await cache.readBytes('f');
    await body(world, cache, other);
  });

export async function bytesDuring({ wire }, work) {
  const before = wire.bytes;
  await work();
  return wire.bytes - before;
}
