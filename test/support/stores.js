/** Databases and stores on real files. A kill is a copy of the files as they stand. */
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { systemClock } from '../../dist/base/clock.js';
import { disk } from '../../dist/base/sqlite/files.js';
import { Store } from '../../dist/store/store.js';
import { succeed } from './processes.js';
import { makeScratch, removeScratch, scratchFor } from './scratch.js';

const MiB = 1 << 20;

/** Another process copies, since closing a database's file here would drop its lock. No job of a bulk file may be running. */
export function killedCopy(t, folder) {
  const copy = scratchFor(t);
  execFileSync('cp', ['-r', `${folder}/.`, copy]);
  return copy;
}

export async function smallDisk(t, size) {
  const folder = makeScratch();
  await succeed('mount', ['-t', 'tmpfs', '-o', `size=${size}`, 'small', folder]);
  t.teardown(() => succeed('umount', ['--lazy', folder]).then(() => removeScratch(folder)));
  return folder;
}

export function fill(t, folder) {
  t.throws(() => fs.writeFileSync(`${folder}/filler`, Buffer.alloc(disk.availableBytes(folder) + MiB, 1)));
  return () => fs.rmSync(`${folder}/filler`);
}

export function openStore(t, folder) {
  const store = new Store(`${folder}/cache.db`, systemClock);
  t.teardown(() => store.close());
  store.bulk.setCacheBytes(1024 * MiB);
  store.header.update({ offset: store.header.fields.offset + 1 });
  const write = (ino, data) => store.transaction(() => store.extents.write(ino, 0, data, 1));
  const holds = (ino, data) => store.extents.readWhole(ino, { start: 0, end: data.length })?.equals(data) === true;
  return { store, write, holds };
}
