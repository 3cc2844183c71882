import * as fs from 'node:fs';
import t from 'tap';
import { World } from '../../../simulation/world.js';

const plain = (path) =>
  path.replace(/\.conflict-a-\d{8}-\d{6}/g, '.MINE').replace(/\.conflict-partial-a-\d{8}-\d{6}/g, '.PARTIAL');

/** The export's files, with MINE or PARTIAL for the mark of a conflict copy. */
export const filesOf = (world) =>
  Object.fromEntries(Object.entries(world.snapshot()).map(([path, content]) => [plain(path), content]));

export function statOf(world, path) {
  const real = Object.keys(world.snapshot()).find((each) => plain(each) === path);
  return fs.statSync(`${world.export}/${real}`);
}

/** A program on the server saves as an editor does. */
export function saveAt(path, content) {
  fs.writeFileSync(`${path}.new`, content);
  fs.renameSync(`${path}.new`, path);
}

export async function removeTree(cache, path) {
  const isFolder = (await cache.stat(path)).mode & fs.constants.S_IFDIR;
  for (const name of isFolder ? await cache.list(path) : []) await removeTree(cache, `${path}/${name}`);
  await cache.remove(path);
}

/**
 * Defines a test in which `mine` runs on an offline cache, and `theirs` in the export. `result` is the export afterwards,
 * `modes` are some of its modes, and `kinds` the conflicts. `look` fills the cache, and `before` prepares the export.
 */
export function acrossGap(
  name,
  {
    files = { f: 'base' },
    look = (cache) => cache.snapshot(),
    before,
    mine,
    theirs,
    isDown,
    result,
    modes = {},
    kinds = [],
    then,
  },
) {
  t.test(name, (t) =>
    World.run({ files }, async (world, cache) => {
      if (before) world.outside(before);
      await cache.vfs.sync();
      await look(cache);
      await cache.goOffline();
      await mine(cache, world);
      if (isDown) await world.stopController();
      world.outside(theirs);
      await (isDown ? world.startController() : world.pause(500));
      const conflicts = await cache.comeOnline();
      t.strictSame(filesOf(world), result);
      t.strictSame(
        conflicts.map(({ kind }) => kind),
        kinds,
      );
      for (const [path, mode] of Object.entries(modes))
        t.equal((statOf(world, path).mode & 0o777).toString(8), mode.toString(8), `the mode of ${path}`);
      t.strictSame(await cache.snapshot(), world.snapshot(), 'the cache shows the same');
      await then?.(t, world, cache, conflicts);
    }),
  );
}
