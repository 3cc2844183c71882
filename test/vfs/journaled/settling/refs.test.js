import * as fs from 'node:fs';
import { acrossGap, filesOf, saveAt } from './gap.js';

const [BASE, MINE, THEIRS] = ['1', '2', '3'].map((digit) => `${digit.repeat(40)}\n`);
const EMPTY = { HEAD: 'ref: refs/heads/main\n', 'objects/': '', 'refs/': '', 'refs/heads/': '' };
const MAIN = 'refs/heads/main';
const LOOSE = { ...EMPTY, [MAIN]: BASE };

const packed = (branches) =>
  Object.entries(branches).reduce(
    (text, [name, value]) => `${text}${value.trim()} refs/heads/${name}\n`,
    '# pack-refs with: peeled fully-peeled sorted \n',
  );

async function packHere(cache, branches, loose = ['main']) {
  await cache.save('packed-refs', packed(branches));
  for (const name of loose) await cache.remove(`refs/heads/${name}`);
}

function packThere(at, branches) {
  saveAt(at('packed-refs'), packed(branches));
  fs.rmSync(at(MAIN), { force: true });
}

acrossGap('their gc is no conflict for our commit', {
  files: LOOSE,
  mine: (cache) => cache.save(MAIN, MINE),
  theirs: (at) => packThere(at, { main: BASE }),
  result: { ...EMPTY, 'packed-refs': packed({ main: BASE }), [MAIN]: MINE },
});

acrossGap('our gc is no conflict for their commit', {
  files: LOOSE,
  mine: (cache) => packHere(cache, { main: BASE }),
  theirs: (at) => saveAt(at(MAIN), THEIRS),
  result: { ...EMPTY, [MAIN]: THEIRS },
});

acrossGap('a commit that we have packed replaces the loose ref that they have left alone', {
  files: LOOSE,
  mine: (cache) => packHere(cache, { main: MINE }),
  theirs: (at) => saveAt(at('refs/heads/new'), THEIRS),
  result: { ...EMPTY, [MAIN]: MINE, 'refs/heads/new': THEIRS },
});

acrossGap('branches that both sides have packed are all kept, and ours get their folders', {
  files: {
    ...LOOSE,
    'packed-refs': packed({}),
    'refs/heads/old/': '',
    'refs/heads/old/a': BASE,
    'refs/heads/old/b': BASE,
  },
  async mine(cache) {
    await packHere(cache, { main: MINE, 'new/a': MINE, 'old/a': MINE, 'old/b': BASE }, [
      'main',
      'old/a',
      'old/b',
      'old',
    ]);
  },
  theirs: (at) => packThere(at, { main: BASE, release: THEIRS }),
  result: {
    ...EMPTY,
    'packed-refs': packed({ main: BASE, release: THEIRS }),
    [MAIN]: MINE,
    'refs/heads/new/': '',
    'refs/heads/new/a': MINE,
    'refs/heads/old/': '',
    'refs/heads/old/a': MINE,
    'refs/heads/old/b': BASE,
  },
});

for (const [how, files] of Object.entries({
  loose: LOOSE,
  packed: { ...EMPTY, 'packed-refs': packed({ main: BASE }) },
})) {
  const theirs = { ...EMPTY, 'packed-refs': packed({ main: THEIRS, release: THEIRS }), 'refs/heads/topic': MINE };
  acrossGap(`only the ${how} branch that both sides have moved is a conflict`, {
    files,
    mine: (cache) => packHere(cache, { main: MINE, topic: MINE }, how === 'loose' ? ['main'] : []),
    theirs: (at) => packThere(at, { main: THEIRS, release: THEIRS }),
    result: { ...theirs, [`${MAIN}.MINE`]: MINE },
    kinds: ['both'],
    async then(t, world, cache, [{ number }]) {
      await cache.vfs.resolveConflict(number, 'mine');
      await cache.vfs.sync();
      t.strictSame(filesOf(world), { ...theirs, [MAIN]: MINE });
    },
  });
}

acrossGap('a branch that we have deleted and they have packed stays, and that is reported', {
  files: { ...LOOSE, 'refs/heads/old': BASE },
  mine: (cache) => cache.remove('refs/heads/old'),
  theirs: (at) => packThere(at, { main: BASE, old: BASE }) ?? fs.rmSync(at('refs/heads/old')),
  result: { ...EMPTY, 'packed-refs': packed({ main: BASE, old: BASE }) },
  kinds: ['undone'],
  async then(t, world, cache, [{ number }]) {
    await cache.vfs.resolveConflict(number, 'theirs');
    await cache.vfs.sync();
    t.equal(filesOf(world)['packed-refs'], packed({ main: BASE, old: BASE }));
  },
});

const FOLDERS = Array.from({ length: 20 }, (_, index) => `objects/${10 + index}`);
const OBJECTS = Object.fromEntries(
  FOLDERS.flatMap((folder) => [
    [`${folder}/`, ''],
    [`${folder}/object`, folder],
  ]),
);

acrossGap('the folders of many pruned objects come back without a conflict', {
  files: { ...LOOSE, ...OBJECTS },
  mine: (cache) => cache.save(MAIN, MINE),
  theirs: (at) => FOLDERS.forEach((folder) => fs.rmSync(at(folder), { recursive: true })),
  result: { ...LOOSE, ...OBJECTS, [MAIN]: MINE },
});

acrossGap('the folders of pruned objects are no conflict while HEAD is one', {
  files: { ...LOOSE, ...OBJECTS, index: 'base' },
  mine: (cache) => cache.save('HEAD', MINE),
  theirs(at) {
    saveAt(at('index'), 'theirs');
    for (const folder of FOLDERS) fs.rmSync(at(folder), { recursive: true });
  },
  result: { ...LOOSE, ...OBJECTS, index: 'theirs', 'HEAD.MINE': MINE },
  kinds: ['both'],
});

const UNCACHED = {
  files: { ...LOOSE, 'refs/heads/old': THEIRS, 'objects/aa/': '', 'objects/aa/11': 'object'.repeat(100_000) },
  async look(cache) {
    for (const folder of ['', 'objects', 'objects/aa', 'refs', 'refs/heads']) await cache.list(folder);
    for (const ref of [MAIN, 'refs/heads/old']) await cache.read(ref);
  },
  mine: (cache) => cache.save('refs/heads/keep', THEIRS),
};

for (const [what, branches, kinds] of [
  ['is reported if they have deleted a branch', { main: BASE }, ['undone']],
  ['is not reported after a plain gc', { main: BASE, old: THEIRS }, []],
])
  acrossGap(`the removal of an object that is not cached ${what}`, {
    ...UNCACHED,
    theirs(at) {
      packThere(at, branches);
      for (const path of ['refs/heads/old', 'objects/aa']) fs.rmSync(at(path), { recursive: true });
    },
    result: { ...EMPTY, 'packed-refs': packed(branches), 'refs/heads/keep': THEIRS },
    kinds,
  });

const RELEASED = packed({ release: THEIRS });
acrossGap('our work on another file is not dropped because they have linked that file as packed-refs', {
  files: { ...LOOSE, 'packed-refs': packed({}), spare: RELEASED },
  mine: (cache) => packHere(cache, { main: MINE }).then(() => cache.link('spare', 'second')),
  theirs: (at) => fs.rmSync(at('packed-refs')) ?? fs.linkSync(at('spare'), at('packed-refs')),
  result: { ...EMPTY, 'packed-refs': RELEASED, [MAIN]: MINE, spare: RELEASED, second: RELEASED },
});
