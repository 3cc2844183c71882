import * as fs from 'node:fs';
import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { World } from '../../../simulation/world.js';
import { exactly } from '../../../support/assertions.js';
import { plant } from '../../../support/scratch.js';

const shorten = (files) =>
  Object.fromEntries(
    Object.entries(files).map(([path, content]) => [
      path.replace(/\.conflict-a-\d{8}-\d{6}/, '.MINE').replace(/\.conflict-partial-a-\d{8}-\d{6}/, '.PARTIAL'),
      content,
    ]),
  );

/**
 * Defines a test in which `mine` runs on an offline cache and `theirs` straight in the export. `result` is the export
 * after reconnecting, `kinds` are the conflicts, and `then` resolves the first conflict and gives the new result.
 */
function conflict(name, { files = { f: 'base' }, cached = true, mine, theirs, result, kinds, then }) {
  t.test(name, (t) =>
    World.run({ files }, async (world, cache) => {
      await (cached ? cache.snapshot() : cache.list(''));
      await cache.goOffline();
      await mine(cache);
      world.outside(theirs);
      t.strictSame(
        (await cache.comeOnline()).map(({ kind }) => kind),
        kinds,
      );
      t.strictSame(shorten(world.snapshot()), result);
      t.strictSame(await cache.snapshot(), world.snapshot(), 'the cache shows the same');
      t.strictSame(await cache.vfs.sync(), [], 'each is reported once');
      if (!then) return;
      await cache.vfs.parts.conflicts.resolve(cache.vfs.parts.conflicts.list()[0].number, then.keep);
      t.strictSame(await cache.vfs.sync(), []);
      t.strictSame(shorten(world.snapshot()), then.result);
      t.hasStrict(cache.vfs.status(), { conflicts: 0, pendingOps: 0 });
    }),
  );
}

const editBoth = {
  files: { 'f.txt': 'base' },
  mine: (cache) => cache.append('f.txt', ' mine'),
  theirs: (at) => fs.appendFileSync(at('f.txt'), ' theirs'),
  result: { 'f.txt': 'base theirs', 'f.MINE.txt': 'base mine' },
  kinds: ['both'],
};
conflict('edit and edit, keeping mine', { ...editBoth, then: { keep: 'mine', result: { 'f.txt': 'base mine' } } });
conflict('edit and edit, keeping theirs', {
  ...editBoth,
  then: { keep: 'theirs', result: { 'f.txt': 'base theirs' } },
});
conflict('edit and edit, of a file that was never read here', {
  ...editBoth,
  cached: false,
  result: { 'f.txt': 'base theirs', 'f.PARTIAL.txt': 'base mine' },
});

async function saveBesideBackup(cache, text, keepsBackup) {
  await cache.rename('f', 'f~');
  await cache.write('f', text);
  if (!keepsBackup) await cache.remove('f~');
}
for (const keepsBackup of [false, true]) {
  for (const saves of [1, 2]) {
    conflict(`an editor moves the file aside to save, ${saves} times, keeping its backup: ${keepsBackup}`, {
      mine: async (cache) => {
        for (let count = 1; count <= saves; count++) await saveBesideBackup(cache, `mine ${count}`, keepsBackup);
      },
      theirs: (at) => fs.appendFileSync(at('f'), ' theirs'),
      result: { f: 'base theirs', 'f.MINE': `mine ${saves}`, ...(keepsBackup && saves === 2 && { 'f~': 'mine 1' }) },
      kinds: ['both'],
    });
  }
}

conflict('an editor saves twice here, and once there', {
  mine: async (cache) => {
    await cache.save('f', 'mine 1');
    await cache.save('f', 'mine 2');
  },
  theirs: (at) => {
    fs.writeFileSync(at('t'), 'theirs');
    fs.renameSync(at('t'), at('f'));
  },
  result: { f: 'theirs', 'f.MINE': 'mine 2' },
  kinds: ['both'],
});

conflict('edit here, replacement there', {
  mine: (cache) => cache.append('f', ' mine'),
  theirs: (at) => {
    fs.writeFileSync(at('t'), 'theirs');
    fs.renameSync(at('t'), at('f'));
  },
  result: { f: 'theirs', 'f.MINE': 'base mine' },
  kinds: ['both'],
});

conflict('edit here, removal there', {
  mine: (cache) => cache.append('f', ' mine'),
  theirs: (at) => fs.unlinkSync(at('f')),
  result: { f: 'base mine' },
  kinds: ['restored'],
  then: { keep: 'theirs', result: {} },
});

conflict('a file that is put back with a hole does not get its old name', {
  cached: false,
  mine: (cache) => cache.append('f', ' mine'),
  theirs: (at) => fs.unlinkSync(at('f')),
  result: { 'f.PARTIAL': '\0\0\0\0 mine' },
  kinds: ['both'],
});

conflict('removal here, edit there', {
  mine: (cache) => cache.remove('f'),
  theirs: (at) => fs.appendFileSync(at('f'), ' theirs'),
  result: { f: 'base theirs' },
  kinds: ['kept'],
  then: { keep: 'mine', result: {} },
});

const LATER_WORK = {
  'an edit': (cache) => cache.write('f', 'later'),
  'a save': (cache) => cache.write('new', 'later').then(() => cache.rename('new', 'f')),
};
for (const [name, work] of Object.entries(LATER_WORK)) {
  for (const isSent of [false, true]) {
    t.test(`keeping a removal spares what was put there since: ${name}, sent: ${isSent}`, (t) =>
      World.run({ files: { f: 'base' } }, async (world, cache) => {
        await cache.snapshot();
        await cache.goOffline();
        await cache.remove('f');
        world.outside((at) => fs.appendFileSync(at('f'), ' theirs'));
        const [{ number }] = await cache.comeOnline();
        await cache.goOffline();
        await work(cache);
        if (isSent) await cache.comeOnline();
        await t.rejects(cache.vfs.parts.conflicts.resolve(number, 'mine'), /f has been changed here since/);
        await cache.comeOnline();
        t.strictSame(world.snapshot(), { f: 'later' });
      }),
    );
  }
}

conflict('removal on both sides', {
  mine: (cache) => cache.remove('f'),
  theirs: (at) => fs.unlinkSync(at('f')),
  result: {},
  kinds: [],
});

conflict('two creations of one name', {
  files: {},
  mine: (cache) => cache.write('n', 'mine'),
  theirs: (at) => fs.writeFileSync(at('n'), 'theirs'),
  result: { n: 'theirs', 'n.MINE': 'mine' },
  kinds: ['both'],
});

conflict('two creations of one folder merge', {
  files: {},
  mine: async (cache) => {
    await cache.mkdir('d');
    await cache.write('d/mine', '1');
  },
  theirs: (at) => plant(at(''), { 'd/theirs': '2' }),
  result: { 'd/': '', 'd/mine': '1', 'd/theirs': '2' },
  kinds: [],
});

conflict('an edit follows a rename', {
  mine: (cache) => cache.append('f', ' mine'),
  theirs: (at) => plant(at(''), { 'd/': '' }) ?? fs.renameSync(at('f'), at('d/g')),
  files: { f: 'base', 'd/': '' },
  result: { 'd/': '', 'd/g': 'base mine' },
  // The controller was up, and saw a move and nothing else.
  kinds: [],
});

conflict('one file renamed two ways', {
  mine: (cache) => cache.rename('f', 'mine'),
  theirs: (at) => fs.renameSync(at('f'), at('theirs')),
  result: { theirs: 'base' },
  kinds: ['undone'],
});

conflict('two files renamed to one name', {
  files: { a: '1', b: '2' },
  mine: (cache) => cache.rename('a', 'c'),
  theirs: (at) => fs.renameSync(at('b'), at('c')),
  result: { c: '2', 'c.MINE': '1' },
  kinds: ['both'],
});

conflict('two folders moved into each other', {
  files: { 'a/x': '1', 'b/y': '2' },
  mine: (cache) => cache.rename('a', 'b/a'),
  theirs: (at) => fs.renameSync(at('b'), at('a/b')),
  result: { 'a/': '', 'a/b/': '', 'a/b/y': '2', 'a/x': '1' },
  kinds: ['undone'],
});

conflict('a file moved out of a folder that is removed there', {
  files: { 'd/x': '1' },
  mine: (cache) => cache.rename('d/x', 'x'),
  theirs: (at) => fs.rmSync(at('d'), { recursive: true }),
  result: { x: '1' },
  kinds: ['restored'],
});

conflict('a parent that is gone comes back, with only the unsent work in it', {
  files: { 'a/b/old': '1', 'a/b/edited': '2' },
  mine: async (cache) => {
    await cache.write('a/b/new', 'mine');
    await cache.append('a/b/edited', ' mine');
  },
  theirs: (at) => fs.rmSync(at('a'), { recursive: true }),
  result: { 'a/': '', 'a/b/': '', 'a/b/edited': '2 mine', 'a/b/new': 'mine' },
  kinds: ['restored', 'restored', 'restored'],
});

conflict('a parent that was removed and made again', {
  files: { 'd/old': '1' },
  mine: (cache) => cache.write('d/mine', 'mine'),
  theirs: (at) => fs.rmSync(at('d'), { recursive: true }) ?? plant(at(''), { 'd/theirs': '2' }),
  result: { 'd/': '', 'd/mine': 'mine', 'd/theirs': '2' },
  kinds: [],
});

conflict('a folder removed here gained a file there', {
  files: { 'd/old': '1' },
  mine: async (cache) => {
    await cache.remove('d/old');
    await cache.remove('d');
  },
  theirs: (at) => fs.writeFileSync(at('d/new'), 'theirs'),
  result: { 'd/': '', 'd/new': 'theirs' },
  kinds: ['kept'],
});

conflict('a file that became a folder', {
  mine: (cache) => cache.append('f', ' mine'),
  theirs: (at) => fs.unlinkSync(at('f')) ?? plant(at(''), { 'f/x': 'theirs' }),
  result: { 'f/': '', 'f/x': 'theirs', 'f.MINE': 'base mine' },
  kinds: ['both'],
});

conflict('a folder that became a file', {
  files: { 'd/': '' },
  mine: (cache) => cache.write('d/x', 'mine'),
  theirs: (at) => fs.rmdirSync(at('d')) ?? fs.writeFileSync(at('d'), 'theirs'),
  result: { d: 'theirs', 'd.MINE/': '', 'd.MINE/x': 'mine' },
  kinds: ['both'],
  then: { keep: 'mine', result: { 'd/': '', 'd/x': 'mine' } },
});

conflict('a change of mode merges with an edit', {
  mine: (cache) => cache.change('f', { mode: 0o600 }),
  theirs: (at) => fs.appendFileSync(at('f'), ' theirs'),
  result: { f: 'base theirs' },
  kinds: [],
});

t.test('a program that writes on after someone removed its file loses nothing', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.read('f');
    const { ino } = cache.vfs.hold(await cache.ino('f'));
    world.outside((at) => fs.unlinkSync(at('f')));
    await cache.vfs.sync();
    t.strictSame(await cache.list(''), []);
    await cache.vfs.write(ino, 4, Buffer.from(' more'), {}, cache.caller);
    await cache.vfs.sync();
    t.strictSame(world.snapshot(), { f: 'base more' });
  }),
);

function refusing(world, change, code) {
  world.hooks.beforeChange = (name) => {
    if (name === change) throw new FsError(code);
  };
}

t.test('a refused write waits in the cache, holds up nothing else, and goes through later', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    refusing(world, 'write', 'ENOSPC');
    await cache.append('f', ' mine');
    await cache.rename('f', 'g');
    await cache.mkdir('unrelated');
    t.match(await cache.vfs.sync(), exactly([{ kind: 'refused', detail: /No space/ }]));
    await t.rejects(cache.vfs.fsync(await cache.ino('g')), { code: 'ENOSPC' });
    t.strictSame(world.snapshot(), { f: 'base', 'unrelated/': '' });
    t.equal(await cache.read('g'), 'base mine');
    t.match(await cache.vfs.sync(), exactly([{ kind: 'refused' }]), 'it is reported for as long as it lasts');

    refusing(world, 'nothing');
    await world.pause(61_000);
    t.strictSame(world.snapshot(), { g: 'base mine', 'unrelated/': '' }, 'it is retried automatically');
    t.hasStrict(cache.vfs.status(), { conflicts: 0, pendingOps: 0 });
  }),
);

t.test('keeping theirs discards refused work', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.read('f');
    world.hooks.beforeChange = () => {
      throw new FsError('EACCES');
    };
    await cache.writeAt('f', 0, 'mine');
    await cache.mkdir('d');
    await cache.write('d/x', 'mine');
    const refused = await cache.vfs.sync();
    t.match(
      refused,
      exactly([
        { kind: 'refused', path: 'f' },
        { kind: 'refused', path: 'd' },
      ]),
    );
    for (const { number } of refused) await cache.vfs.parts.conflicts.resolve(number, 'theirs');
    t.strictSame(await cache.vfs.sync(), []);
    t.strictSame(await cache.snapshot(), { f: 'base' });
    t.hasStrict(cache.vfs.status(), { conflicts: 0, pendingOps: 0 });
  }),
);

t.test('a file that was removed here and moved there takes no writes that would go nowhere', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.snapshot();
    cache.wire.delayMs = () => 100;
    world.outside((at) => fs.renameSync(at('f'), at('g')));
    await world.pause(50);
    await cache.remove('f');
    await world.pause(80);
    await cache.append('g', 'mine');
    await cache.vfs.sync();
    t.strictSame(shorten(world.snapshot()), { g: 'basemine' });
    t.strictSame(await cache.snapshot(), world.snapshot());
  }),
);

t.test('a new name of a file shows, although it was told of while the file was being removed here', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await cache.remove('f');
    world.outside((at) => fs.linkSync(at('f'), at('g')));
    await cache.comeOnline();
    t.strictSame([await cache.snapshot(), world.snapshot()], [{ g: 'base' }, { g: 'base' }]);
  }),
);

t.test('a conflict copy that was cut short, and then lost its source, is the same on both sides', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.list('');
    await cache.goOffline();
    await cache.append('f', 'mine');
    world.outside((at) => fs.writeFileSync(at('f'), 'ab'));
    world.hooks.afterChange = () => {
      if (Object.entries(world.snapshot()).some(([name, text]) => name !== 'f' && text.startsWith('ab')))
        world.killController();
    };
    await t.rejects(cache.comeOnline(), { code: 'EIO' });
    t.notOk(world.isServing, 'the controller was killed during the copy');
    world.hooks.afterChange = () => {};
    fs.rmSync(`${world.export}/f`);
    await world.startController();
    await cache.vfs.sync();
    t.strictSame(await cache.snapshot(), world.snapshot());
    t.match(Object.values(world.snapshot()), exactly([/mine$/]));
  }),
);

t.test('the remark on filled-in parts is kept when the name then turns out to be taken', (t) =>
  World.run({ files: { f: 'base'.repeat(100_000) } }, async (world, cache) => {
    await cache.list('');
    await cache.goOffline();
    await cache.append('f', ' mine');
    world.outside((at) => fs.appendFileSync(at('f'), ' theirs'));
    t.strictSame(
      (await cache.comeOnline()).map(({ detail }) => detail),
      [
        "changed on both sides; parts that were never cached here are from the server's version, or zeros beyond its end",
      ],
    );
  }),
);

t.test('one sync sends a refused creation whose name has been taken meanwhile', (t) =>
  World.run({}, async (world, cache) => {
    refusing(world, 'create', 'ENOSPC');
    await cache.write('f', 'mine');
    await cache.vfs.sync();
    refusing(world, 'nothing');
    world.outside((at) => fs.writeFileSync(at('f'), 'theirs'));
    t.match(await cache.vfs.sync(), exactly([{ kind: 'both' }]));
    t.strictSame(shorten(world.snapshot()), { f: 'theirs', 'f.MINE': 'mine' });
  }),
);

t.test('a folder that is restored after a resync does not show a subfolder that was moved out of it', (t) =>
  World.run({ files: { 'd/sub/f': 'f' } }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    for (const path of ['d/new', 'd/sub/new']) await cache.write(path, 'mine');
    world.killController();
    world.loseState();
    fs.renameSync(`${world.export}/d/sub`, `${world.export}/sub`);
    fs.rmdirSync(`${world.export}/d`);
    await world.startController();
    await cache.comeOnline();
    const expected = { 'd/': '', 'd/new': 'mine', 'sub/': '', 'sub/f': 'f', 'sub/new': 'mine' };
    t.strictSame([world.snapshot(), await cache.snapshot()], [expected, expected]);
  }),
);

t.test('their version shows if ours is removed before its conflict copy has been made', (t) =>
  World.run({ files: { f: 'base' }, delayMs: 20 }, async (world, cache) => {
    await cache.read('f');
    await cache.goOffline();
    await cache.append('f', ' mine');
    world.outside((at) => fs.writeFileSync(at('f'), 'their version'));
    const { writeback } = cache.vfs.parts;
    world.trace = (line) => line.includes('warn: conflict') && writeback.holdBack();
    cache.wire.up();
    while (!writeback.isHeldBack) await world.pause(10);
    await cache.remove(cache.vfs.parts.conflicts.list()[0].copyPath);
    writeback.allowShipping();
    await cache.vfs.sync();
    t.same(await cache.snapshot(), { f: 'their version' });
  }),
);
