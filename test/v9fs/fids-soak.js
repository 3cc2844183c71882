/** Keeps a fid for each of many files, on a controller and on a relay. Usage: fids-soak.js COUNT */
import assert from 'node:assert/strict';
import { mkdirSync, truncateSync, writeFileSync } from 'node:fs';
import { MiB } from '../../dist/base/bytes.js';
import { Rig } from '../support/rig.js';
import { attach, startRelay } from '../support/styx.js';
import { descriptorsOf, keepFids, memoryOf, sizeOf } from './habits.js';

const PER_FOLDER = 1000;
/** What a server may grow by: for its caches and the headroom of its heap, and for each fid. */
const [BASE_BYTES, BYTES_PER_FID] = [200 * MiB, 200];

const count = Number(process.argv[2] ?? 1_000_000);
assert(Number.isSafeInteger(count) && count > 0, 'give the number of files');
const samples = Array.from({ length: Math.ceil(count / 997) }, (_, index) => 997 * index);
const pathOf = (index) => `${rig.export}/d${Math.floor(index / PER_FOLDER)}/f${index}`;
const rig = new Rig();

async function keepAll(title, port, pid) {
  const client = await attach({ teardown: (close) => rig.cleanups.push(close) }, port);
  const before = { bytes: memoryOf(pid), descriptors: descriptorsOf(pid), timeMs: Date.now() };
  const fids = await keepFids(client, count, PER_FOLDER);
  for (const index of samples) assert.equal(await sizeOf(client, fids[index]), index);
  const [bytes, descriptors] = [memoryOf(pid) - before.bytes, descriptorsOf(pid) - before.descriptors];
  const seconds = Math.round((Date.now() - before.timeMs) / 1000);
  console.log(
    `${title}: ${count} fids in ${seconds} s, with ${Math.round(bytes / MiB)} MiB and ${descriptors} descriptors more`,
  );
  assert(bytes < BASE_BYTES + count * BYTES_PER_FID && descriptors < 32);
  client.close();
}

try {
  for (let index = 0; index < count; index++) {
    if (index % PER_FOLDER === 0) mkdirSync(`${rig.export}/d${index / PER_FOLDER}`);
    writeFileSync(pathOf(index), '');
  }
  for (const index of samples) truncateSync(pathOf(index), index);
  await rig.serve([]);
  await keepAll('serve', rig.port, rig.server.child.pid);
  const relay = await startRelay(rig);
  await keepAll('relay', relay.port, relay.child.pid);
} finally {
  await rig.close();
}
