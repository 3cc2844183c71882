import {
  chmodSync,
  lstatSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { mountTable } from '../../dist/fuse/mount-table.js';

export function makeScratch(parent = tmpdir()) {
  const path = realpathSync(mkdtempSync(join(parent, 'jcfs-test-')));
  chmodSync(path, 0o755);
  return path;
}

export function removeScratch(path) {
  const left = mountTable().filter(({ mountpoint }) => mountpoint.startsWith(`${path}/`));
  if (left.length > 0) throw new Error(`still mounted: ${left.map(({ mountpoint }) => mountpoint).join(', ')}`);
  rmSync(path, { recursive: true, force: true });
}

export function scratchFor(t, parent) {
  const path = makeScratch(parent);
  t.teardown(() => removeScratch(path));
  return path;
}

/** Creates files. `files` maps paths to contents. A path that ends with a slash is a folder. */
export function plant(folder, files) {
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(path.endsWith('/') ? join(folder, path) : dirname(join(folder, path)), { recursive: true });
    if (!path.endsWith('/')) writeFileSync(join(folder, path), content);
  }
}

/** Small files, in folders of `perFolder`. */
export function manyFiles(count, perFolder = 50) {
  const entry = (_, index) => [`d${Math.floor(index / perFolder)}/f${index}`, `file ${index}\n`];
  return Object.fromEntries(Array.from({ length: count }, entry));
}

/** Reads everything below a folder, into the form that `plant` takes. */
export function snapshot(folder) {
  const entries = readdirSync(folder, { recursive: true })
    .sort()
    .map((path) => {
      const stat = lstatSync(join(folder, path));
      return stat.isDirectory()
        ? [`${path}/`, '']
        : [path, stat.isFile() ? readFileSync(join(folder, path), 'latin1') : ''];
    });
  return Object.fromEntries(entries);
}
