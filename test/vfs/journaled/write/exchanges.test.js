import * as fs from 'node:fs';
import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { CAPABILITIES } from '../../../../dist/journal/identity.js';
import { CUTS, KEEPS_ALL, reboot } from '../../../simulation/cuts.js';
import { World } from '../../../simulation/world.js';
import { settled } from '../../../support/conflicts.js';
import { exchangePaths } from '../../../support/exchange.js';
import { acrossGap, saveAt } from '../settling/gap.js';

const FILES = { a: 'A', b: 'B' };
const SWAPPED = { a: 'B', b: 'A' };
const TREE = { f: 'F', 'd/': '', 'd/in': 'D', 'p/': '', 'p/g': 'G', 'p/e/': '', 'p/e/in': 'E' };

/** Returns the list to which each change that the controller makes to the export is added. */
function logChanges(world) {
  const calls = [];
  world.hooks.afterChange = (name) => calls.push(name);
  return calls;
}

function failWith(world, call, code) {
  world.hooks.beforeChange = (name) => {
    if (name === call) throw new FsError(code);
  };
}

const kindsOf = (conflicts) => conflicts.map(({ kind }) => kind);

for (const [one, other] of [
  ['f', 'p/g'],
  ['d', 'p/e'],
  ['f', 'd'],
  ['p/e', 'f'],
]) {
  for (const where of ['online', 'offline', 'strict', 'the server']) {
    t.test(`${one} and ${other} are exchanged: ${where}`, (t) =>
      World.run({ files: TREE, caches: 2, settings: { strict: where === 'strict' } }, async (world, cache, second) => {
        const swap = (path) =>
          path.replace(new RegExp(`^(${one}|${other})(?=/|$)`), (name) => (name === one ? other : one));
        const expected = Object.fromEntries(Object.entries(TREE).map(([path, content]) => [swap(path), content]));
        for (const each of [cache, second]) await each.snapshot();
        const inos = [await second.ino(other), await second.ino(one)];
        const calls = logChanges(world);
        if (where === 'offline') await cache.goOffline();
        if (where === 'the server') world.outside((at) => exchangePaths(at(one), at(other)));
        else await cache.exchange(one, other);
        if (where === 'offline') t.strictSame(await cache.snapshot(), expected);
        t.strictSame(await cache.comeOnline(), []);
        t.strictSame(await settled(cache), expected);
        t.strictSame(calls, where === 'the server' ? [] : ['exchange']);
        await second.vfs.sync();
        if (where !== 'strict') await second.goOffline();
        t.strictSame(await second.snapshot(), expected, 'another cache follows, and keeps its bytes');
        t.strictSame([await second.ino(one), await second.ino(other)], inos);
        t.equal((await cache.stat('p')).nlink, fs.statSync(`${world.export}/p`).nlink);
      }),
    );
  }
}

t.test('what cannot be exchanged fails at once', (t) =>
  World.run({ files: TREE }, async (world, cache) => {
    await t.rejects(cache.exchange('f', 'missing'), { code: 'ENOENT' });
    await t.rejects(cache.exchange('p', 'p/e/in'), { code: 'EINVAL' });
    await t.rejects(cache.exchange('p/g', 'p'), { code: 'EINVAL' });
    await cache.exchange('f', 'f');
    world.tree.lacks = ['exchanges'];
    await cache.goOffline();
    await cache.comeOnline();
    await t.rejects(cache.exchange('f', 'd'), { code: 'EINVAL' });
    t.strictSame(await settled(cache), TREE);
  }),
);

t.test('no batch ends within an exchange, and a name is never missing or empty', (t) =>
  World.run({ files: FILES }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    for (let count = 0; count < 101; count++) await cache.exchange('a', 'b');
    for (const version of ['1', '2', '3']) {
      await cache.write('new', version);
      await cache.exchange('new', 'a');
      await cache.remove('new');
      await world.pause(1000);
    }
    const [calls, seen] = [[], new Set()];
    world.hooks.afterChange = (name) => calls.push(name) && seen.add(world.snapshot().a);
    t.strictSame(await cache.comeOnline(), []);
    t.strictSame(await settled(cache), { a: '3', b: 'A' });
    t.equal(calls.filter((name) => name === 'exchange').length, 104);
    t.strictSame([...seen], ['B', 'A', '1', '2', '3']);
  }),
);

t.test('an exchange waits as a whole for refused work on its second object', (t) =>
  World.run({ files: FILES }, async (world, cache) => {
    failWith(world, 'write', 'ENOSPC');
    await cache.append('b', '+');
    await cache.exchange('a', 'b');
    t.strictSame(kindsOf(await cache.vfs.sync()), ['refused']);
    t.strictSame(world.snapshot(), FILES);
    failWith(world);
    t.strictSame(await settled(cache), { a: 'B+', b: 'A' });
  }),
);

for (const count of [1, 2, 3]) {
  for (const hook of ['beforeChange', 'afterChange']) {
    const faults = {
      'a kill': (world) => world.killController(),
      ...Object.fromEntries(
        Object.entries(CUTS).map(([name, cut]) => [`a cut that ${name}`, (world) => world.cutPower(cut)]),
      ),
    };
    for (const [fault, strike] of Object.entries(faults)) {
      t.test(`${count} exchanges take effect once each, despite ${fault} at ${hook} of the last`, (t) =>
        World.run({ files: FILES, mayLosePower: true }, async (world, cache) => {
          await cache.snapshot();
          let left = count;
          world.hooks[hook] = (name) => name === 'exchange' && --left === 0 && strike(world);
          for (let made = 0; made < count; made++) await cache.exchange('a', 'b');
          while (world.isServing) await world.pause(10);
          await world.startController();
          t.strictSame(await cache.vfs.sync(), []);
          t.strictSame(await settled(cache), count % 2 ? SWAPPED : FILES);
        }),
      );
    }
  }
}

for (const [name, cut] of Object.entries(CUTS)) {
  t.test(`an acknowledged exchange outlives a cut that ${name}`, (t) =>
    World.run({ files: FILES, mayLosePower: true }, async (world, cache) => {
      await cache.snapshot();
      await cache.exchange('a', 'b');
      while (cache.vfs.status().pendingOps > 0) await world.pause(1);
      await reboot(world, cut);
      const calls = logChanges(world);
      t.strictSame(await cache.vfs.sync(), []);
      t.strictSame(await settled(cache), SWAPPED);
      t.strictSame(calls, name === 'loses everything' ? ['exchange'] : []);
    }),
  );
}

t.test('a new folder that a cut leaves in doubt is not taken for the one that has since got its name', (t) =>
  World.run({ files: { 'p/': '', 'p/old/': '', 'p/old/f': 'F' }, mayLosePower: true }, async (world, cache) => {
    await cache.snapshot();
    world.hooks.afterChange = () => world.cutPower(KEEPS_ALL);
    await cache.mkdir('new');
    while (world.isServing) await world.pause(10);
    logChanges(world);
    await cache.exchange('new', 'p/old');
    await world.startController();
    t.strictSame(await cache.vfs.sync(), []);
    t.strictSame(await settled(cache), { 'new/': '', 'new/f': 'F', 'p/': '', 'p/old/': '' });
  }),
);

acrossGap('a resync does not take a renamed folder for the one that the server has made under its new name', {
  files: { 'e/f': 'E' },
  mine: async (cache, world) => {
    await cache.rename('e', 'c');
    await cache.write('c/new', 'mine');
    await world.stopController();
    world.loseState();
    await world.startController();
  },
  theirs: (at) => fs.mkdirSync(at('c')),
  result: { 'c/': '', 'c.MINE/': '', 'c.MINE/f': 'E', 'c.MINE/new': 'mine' },
  kinds: ['both'],
});

t.test('an exchange that a kill left without an outcome is not made again on what a program did next', (t) =>
  World.run({ files: FILES }, async (world, cache) => {
    world.hooks.afterChange = () => world.killController();
    await cache.exchange('a', 'b');
    while (world.isServing) await world.pause(10);
    logChanges(world);
    fs.renameSync(`${world.export}/a`, `${world.export}/c`);
    await world.startController();
    t.strictSame(await cache.vfs.sync(), []);
    t.strictSame(await settled(cache), { b: 'A', c: 'B' });
  }),
);

t.test('a queued exchange arrives as renames where the server turns out to lack the call', (t) =>
  World.run({ files: FILES }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await cache.exchange('a', 'b');
    failWith(world, 'exchange', 'EINVAL');
    const calls = logChanges(world);
    const [capability] = CAPABILITIES.splice(CAPABILITIES.indexOf('exchanges'), 1);
    t.teardown(() => CAPABILITIES.push(capability));
    t.strictSame(await cache.comeOnline(), []);
    t.strictSame(await settled(cache), SWAPPED);
    t.strictSame(calls, ['rename', 'rename', 'rename']);
    await t.rejects(cache.exchange('a', 'b'), { code: 'EINVAL' });
  }),
);

t.test('a denied exchange is undone whole, and one that finds no room is tried again', (t) =>
  World.run({ files: FILES }, async (world, cache) => {
    failWith(world, 'exchange', 'EPERM');
    await cache.exchange('a', 'b');
    t.match(await cache.vfs.sync(), [{ kind: 'undone', path: 'b', detail: /not exchanged with a/ }]);
    t.strictSame(await settled(cache), FILES);
    failWith(world, 'exchange', 'ENOSPC');
    await cache.exchange('a', 'b');
    t.strictSame(kindsOf(await cache.vfs.sync()), ['refused']);
    t.strictSame(world.snapshot(), FILES);
    failWith(world);
    t.strictSame(await settled(cache), SWAPPED);
  }),
);

t.test('a strict mount gets the errno of a denial, and repeats an exchange that has lost a race', (t) =>
  World.run({ files: FILES, settings: { strict: true }, delayMs: 20 }, async (world, cache) => {
    for (const code of ['EPERM', 'ENOSPC']) {
      failWith(world, 'exchange', code);
      await t.rejects(cache.exchange('a', 'b'), { code });
      t.strictSame(await settled(cache), FILES);
    }
    failWith(world);
    const exchanging = cache.exchange('a', 'b');
    await cache.untilPending();
    world.outside((at) => saveAt(at('b'), 'theirs'));
    await exchanging;
    t.strictSame(await settled(cache), { a: 'theirs', b: 'A' });
    t.equal(cache.vfs.status().conflicts, 0);
  }),
);

const mine = (cache) => cache.exchange('a', 'b');
for (const [x, y] of ['ab', 'ba']) {
  const across = (what, theirs, result, kinds) =>
    acrossGap(`an exchange, and the server ${what} ${x}`, { files: FILES, mine, theirs, result, kinds });
  across('edits', (at) => fs.appendFileSync(at(x), '+'), { ...SWAPPED, [y]: `${FILES[x]}+` });
  across('saves', (at) => saveAt(at(x), 'theirs'), { ...SWAPPED, [y]: 'theirs' });
  across('removes', (at) => fs.rmSync(at(x)), SWAPPED, ['restored']);
  across('renames', (at) => fs.renameSync(at(x), at('c')), { c: FILES[x], [x]: FILES[y] }, ['undone']);
  across('makes the same one, from', (at) => exchangePaths(at(x), at(y)), SWAPPED);
  acrossGap(`an exchange of folders, and the server renames ${x}`, {
    files: { 'a/': '', 'a/f': 'A', 'b/': '', 'b/f': 'B' },
    mine,
    theirs: (at) => fs.renameSync(at(x), at('c')),
    result: { 'c/': '', 'c/f': FILES[x], [`${y}/`]: '', [`${y}/f`]: FILES[y] },
    kinds: ['undone'],
  });
  acrossGap(`a save by an exchange from ${x}, and the server edits the file`, {
    files: { a: 'A' },
    async mine(cache) {
      await cache.write('b', 'mine');
      await cache.exchange(x, y);
      await cache.remove('b');
    },
    theirs: (at) => fs.appendFileSync(at('a'), '+'),
    result: { a: 'A+', 'a.MINE': 'mine' },
    kinds: ['both'],
  });
}

acrossGap('an exchange of folders, and the server moves one into the other', {
  files: { 'a/': '', 'p/': '', 'p/b/': '' },
  mine: (cache) => cache.exchange('a', 'p/b'),
  theirs: (at) => fs.renameSync(at('p'), at('a/p')),
  result: { 'a/': '', 'a/p/': '', 'a/p/b/': '' },
  kinds: ['undone'],
});

acrossGap('edits, and the server exchanges the files', {
  files: FILES,
  async mine(cache) {
    for (const name of 'ab') await cache.append(name, '+');
  },
  theirs: (at) => exchangePaths(at('a'), at('b')),
  result: { a: 'B+', b: 'A+' },
});
