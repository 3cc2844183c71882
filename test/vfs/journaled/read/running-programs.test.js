import * as fs from 'node:fs';
import t from 'tap';
import { CUTS, KEEPS_ALL, reboot } from '../../../simulation/cuts.js';
import { World } from '../../../simulation/world.js';

const BYTES = 300_000;
const HEADER = '\x7fELF\x02\x01'.padEnd(16, '\0') + '\x02\0';
const build = (letter) => HEADER.padEnd(BYTES, letter);

/** Caches the file, and has it count as running. */
async function run(cache, path) {
  const ino = await cache.ino(path);
  cache.vfs.findUsesWith(async () => new Map([[ino, 'running']]));
  cache.vfs.hold(ino);
  await cache.snapshot();
  return ino;
}

async function loseState(world) {
  await world.stopController();
  world.loseState();
  await world.startController();
}

/** What else happens during the gap, and the program's path afterwards. */
const GAPS = {
  nothing: [() => {}],
  'the controller loses its state': [loseState],
  'the server reboots': [(world) => reboot(world, KEEPS_ALL)],
  'the mount changes its mode': [(_, cache) => cache.change('bin/program', { mode: 0o700 })],
  'the mount renames it': [(_, cache) => cache.rename('bin/program', 'bin/moved'), 'bin/moved'],
  'the mount links it': [(_, cache) => cache.link('bin/program', 'bin/linked'), 'bin/linked'],
};

for (const [name, [meanwhile, path = 'bin/program']] of Object.entries(GAPS)) {
  for (const letter of 'ab') {
    t.test(`a running program is ${letter === 'a' ? 'touched' : 'overwritten'} in a gap, and ${name}`, (t) =>
      World.run({ files: { 'bin/program': build('a') }, mayLosePower: true }, async (world, cache) => {
        const ino = await run(cache, 'bin/program');
        await world.pause(60_000);
        await cache.vfs.sync();
        await cache.goOffline();
        world.outside((at) => fs.writeFileSync(at('bin/program'), build(letter)));
        await meanwhile(world, cache);
        t.strictSame(await cache.comeOnline(), []);
        t.equal(String(await cache.vfs.read(ino, BYTES - 1, 1)), 'a', 'the program keeps its bytes');
        t.equal((await cache.read(path)).at(-1), letter);
        t.equal((await cache.ino(path)) === ino, letter === 'a');
        t.strictSame(await cache.snapshot(), world.snapshot());
      }),
    );
  }
}

for (const [name, cut] of Object.entries(CUTS)) {
  t.test(`the rename of an overwritten program outlives a cut that ${name}`, (t) =>
    World.run({ files: { program: build('a') }, mayLosePower: true }, async (world, cache) => {
      const ino = await run(cache, 'program');
      await cache.goOffline();
      world.outside((at) => fs.writeFileSync(at('program'), build('b')));
      await cache.rename('program', 'moved');
      cache.wire.up();
      while ((await cache.ino('moved')) === ino) await world.pause(1);
      t.ok(cache.store.unflushed.count > 0, 'the rename is not yet durable');
      await reboot(world, cut);
      const kinds = (await cache.vfs.sync()).map(({ kind }) => kind);
      const letters = Object.entries(world.snapshot()).map(([path, content]) => path + content.at(-1));
      t.strictSame([kinds, letters], [[], ['movedb']]);
      t.strictSame(await cache.snapshot(), world.snapshot());
    }),
  );
}
