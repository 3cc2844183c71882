import * as fs from 'node:fs';
import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { World } from '../../../simulation/world.js';
import { ACCESS_ACL, aclAt, aclIn, aclValue, DEFAULT_ACL, setAclAt, setAclIn } from '../../../support/acls.js';
import { conflictOver, resolverOf } from '../../../support/conflicts.js';
import { acrossGap, statOf } from './gap.js';

const FOREIGN_GROUP = 4321;
const SHARED = 'u::rw-,u:7:rw-,u:8:r--,g::---,m::rw-,o::---';
const WITHOUT_8 = 'u::rw-,u:7:rw-,g::---,m::rw-,o::---';
const DEFAULTS = 'u::rwx,u:9:rwx,g::r-x,m::rwx,o::---';

/** Checks ACLs on the server and in the cache. A key is a path, with MINE for a conflict's mark. */
const hasAcls =
  (expected, name = ACCESS_ACL) =>
  async (t, world, cache) => {
    for (const [path, acl] of Object.entries(expected)) {
      const real = Object.keys(world.snapshot()).find((each) => each.replace(/conflict-a-[\d-]+/, 'MINE') === path);
      t.equal(aclAt(`${world.export}/${real}`, name), acl, `${path} on the server`);
      t.equal(await aclIn(cache, real.replace(/\/$/, ''), name), acl, `${path} in the cache`);
    }
  };

const editBoth = {
  before: (at) => setAclAt(at('f'), SHARED),
  mine: (cache) => cache.append('f', ' mine'),
  theirs: (at) => fs.appendFileSync(at('f'), ' theirs'),
  result: { f: 'base theirs', 'f.MINE': 'base mine' },
  kinds: ['both'],
};
const alsoTheirs = (change) => (at) => editBoth.theirs(at) ?? change(at);

acrossGap('a conflict copy keeps its ACL', { ...editBoth, then: hasAcls({ f: SHARED, 'f.MINE': SHARED }) });

acrossGap('a conflict copy gives nothing that the server has taken from its ACL', {
  ...editBoth,
  theirs: alsoTheirs((at) => setAclAt(at('f'), WITHOUT_8)),
  then: hasAcls({ 'f.MINE': 'u::rw-,u:7:rw-,u:8:---,g::---,m::rw-,o::---' }),
});

acrossGap('nor what a chmod there has taken', {
  ...editBoth,
  theirs: alsoTheirs((at) => fs.chmodSync(at('f'), 0o600)),
  then: hasAcls({ 'f.MINE': SHARED.replace('m::rw-', 'm::---') }),
});

acrossGap('their mask does not pass for the rights of the group', {
  ...editBoth,
  before: (at) => fs.chmodSync(at('f'), 0o660),
  theirs: alsoTheirs((at) => setAclAt(at('f'), WITHOUT_8)),
  then: hasAcls({ 'f.MINE': 'u::rw-,u:7:---,g::---,m::rw-,o::---' }),
});

for (const when of ['before', 'theirs'])
  acrossGap(`a conflict copy inherits no ACL from its folder (${when})`, {
    ...editBoth,
    before: () => {},
    [when]: (at) => (when === 'theirs' && editBoth.theirs(at)) || setAclAt(at(''), DEFAULTS, DEFAULT_ACL),
    then: hasAcls({ 'f.MINE': undefined }),
  });

acrossGap('a conflict copy that cannot have its group names that group instead', {
  ...editBoth,
  before: (at) =>
    fs.chownSync(at('f'), process.getuid(), FOREIGN_GROUP) ?? setAclAt(at('f'), 'u::rw,u:7:r,g::rw,m::rw,o::'),
  then: hasAcls({ 'f.MINE': `u::rw-,u:7:r--,g::---,g:${FOREIGN_GROUP}:rw-,m::rw-,o::---` }),
});

const ofColleague = (at) => editBoth.before(at) ?? fs.chownSync(at('f'), 23456, process.getgid());

if (process.getuid() === 0) {
  acrossGap('the owner of a file is not locked out of our version', {
    ...editBoth,
    before: ofColleague,
    then: hasAcls({ 'f.MINE': SHARED.replace('g::', 'u:23456:rw-,g::') }),
  });

  acrossGap('what we put in a folder is not opened to the group of one that it merges with', {
    files: {},
    mine: (cache) => cache.create('d', 0o40750).then(() => cache.write('d/mine', 'secret')),
    theirs: (at) => fs.mkdirSync(at('d'), 0o750) ?? fs.chownSync(at('d'), 0, FOREIGN_GROUP),
    result: { 'd/': '', 'd/mine': 'secret' },
    modes: { 'd/mine': 0o640 },
  });

  acrossGap('a former owner gets no entry if the server has taken the file from them', {
    ...editBoth,
    before: ofColleague,
    theirs: alsoTheirs((at) => fs.chownSync(at('f'), 23457, process.getgid())),
    then: hasAcls({ 'f.MINE': SHARED }),
  });
}

acrossGap('a folder that is put back has its ACLs', {
  files: { 'd/f': 'base' },
  before: (at) => [ACCESS_ACL, DEFAULT_ACL].forEach((name) => setAclAt(at('d'), DEFAULTS, name)),
  mine: (cache) => cache.write('d/new', 'mine'),
  theirs: (at) => fs.rmSync(at('d'), { recursive: true }),
  result: { 'd/': '', 'd/new': 'mine' },
  kinds: ['restored'],
  async then(...given) {
    await hasAcls({ 'd/': DEFAULTS, 'd/new': 'u::rw-,u:9:rwx,g::r-x,m::r--,o::---' })(...given);
    await hasAcls({ 'd/': DEFAULTS }, DEFAULT_ACL)(...given);
  },
});

acrossGap('what we put in a private folder stays private when that merges with one that an ACL opens', {
  files: {},
  mine: (cache) => cache.create('d', 0o40700).then(() => cache.write('d/mine', 'secret')),
  theirs: (at) => fs.mkdirSync(at('d')) ?? setAclAt(at('d'), 'u::rwx,u:7:rx,g::,m::rx,o::'),
  result: { 'd/': '', 'd/mine': 'secret' },
  modes: { 'd/mine': 0o600 },
});

const THEIR_FOLDER = 'u::rwx,u:7:r-x,g::---,m::r-x,o::---';
const theirFolder = (at) => {
  fs.rmSync(at('d'), { recursive: true, force: true });
  fs.mkdirSync(at('d'));
  for (const name of [ACCESS_ACL, DEFAULT_ACL]) setAclAt(at('d'), THEIR_FOLDER, name);
};

acrossGap('a folder that the server has replaced keeps the ACLs of the replacement', {
  files: { 'd/f': 'base' },
  before: (at) => [ACCESS_ACL, DEFAULT_ACL].forEach((name) => setAclAt(at('d'), DEFAULTS, name)),
  mine: (cache) => cache.write('d/new', 'mine'),
  theirs: theirFolder,
  result: { 'd/': '', 'd/new': 'mine' },
  async then(...given) {
    for (const name of [ACCESS_ACL, DEFAULT_ACL]) await hasAcls({ 'd/': THEIR_FOLDER }, name)(...given);
  },
});

acrossGap('the ACLs of our new folder do not open theirs, with which it merges', {
  files: {},
  async mine(cache) {
    await cache.create('d', 0o40755);
    for (const name of [ACCESS_ACL, DEFAULT_ACL]) await setAclIn(cache, 'd', DEFAULTS, name);
  },
  theirs: theirFolder,
  result: { 'd/': '' },
  kinds: ['undone'],
  async then(...given) {
    for (const name of [ACCESS_ACL, DEFAULT_ACL]) await hasAcls({ 'd/': THEIR_FOLDER }, name)(...given);
  },
});

acrossGap('a save does not undo their change of the ACL', {
  before: editBoth.before,
  async mine(cache) {
    await cache.write('f.new', 'mine');
    await setAclIn(cache, 'f.new', SHARED);
    await cache.rename('f.new', 'f');
  },
  theirs: (at) => setAclAt(at('f'), WITHOUT_8),
  result: { f: 'mine' },
  then: hasAcls({ f: WITHOUT_8 }),
});

acrossGap('our ACL and their edit merge', {
  ...editBoth,
  mine: (cache) => setAclIn(cache, 'f', WITHOUT_8),
  result: { f: 'base theirs' },
  kinds: [],
  then: hasAcls({ f: WITHOUT_8 }),
});

acrossGap('our ACL does not undo their chmod', {
  before: editBoth.before,
  mine: (cache) => setAclIn(cache, 'f', WITHOUT_8),
  theirs: (at) => fs.chmodSync(at('f'), 0o640),
  result: { f: 'base' },
  then: hasAcls({ f: WITHOUT_8.replace('m::rw-', 'm::r--') }),
});

acrossGap('two changes of an ACL give what both give', {
  files: { f: 'base', 'd/': '' },
  before: (at) => editBoth.before(at) ?? setAclAt(at('d'), DEFAULTS, DEFAULT_ACL),
  async mine(cache) {
    await setAclIn(cache, 'f', SHARED.replace('7:rw-', '7:r--'));
    await setAclIn(cache, 'd', DEFAULTS.replace('g::r-x', 'g::---'), DEFAULT_ACL);
  },
  theirs: (at) => setAclAt(at('f'), WITHOUT_8) ?? setAclAt(at('d'), DEFAULTS.replace('9:rwx', '9:r-x'), DEFAULT_ACL),
  result: { f: 'base', 'd/': '' },
  kinds: ['undone', 'undone'],
  async then(...given) {
    await hasAcls({ f: 'u::rw-,u:7:r--,u:8:---,g::---,m::rw-,o::---' })(...given);
    await hasAcls({ 'd/': 'u::rwx,u:9:r-x,g::---,m::rwx,o::---' }, DEFAULT_ACL)(...given);
  },
});

acrossGap('a new file is subject to a default ACL that the mount did not know of', {
  files: {},
  mine: (cache) => cache.write('new', 'mine'),
  theirs: (at) => setAclAt(at(''), DEFAULTS, DEFAULT_ACL),
  result: { new: 'mine' },
  modes: { new: 0o640 },
});

const CLOSED_DEFAULTS = 'u::rwx,u:9:rwx,g::---,m::rwx,o::---';

acrossGap('a mask does not become the rights of the group when the folder loses its default ACL', {
  files: {},
  before: (at) => setAclAt(at(''), CLOSED_DEFAULTS, DEFAULT_ACL),
  async mine(cache) {
    await cache.create('d', 0o40777);
    for (const path of ['f', 'd/f']) await cache.write(path, 'secret');
    await cache.vfs.change(await cache.ino('f'), { mode: 0o770 }, cache.caller);
  },
  theirs: (at) => setAclAt(at(''), undefined, DEFAULT_ACL),
  result: { f: 'secret', 'd/': '', 'd/f': 'secret' },
  async then(...given) {
    await hasAcls({ f: CLOSED_DEFAULTS, 'd/': CLOSED_DEFAULTS, 'd/f': 'u::rw-,u:9:rwx,g::---,m::r--,o::---' })(
      ...given,
    );
    await hasAcls({ 'd/': CLOSED_DEFAULTS }, DEFAULT_ACL)(...given);
  },
});

for (const [what, mine, theirs, result] of [
  ['removal', (cache) => cache.remove('d/f'), (at) => fs.rmSync(at('d/f')), {}],
  ['rename', (cache) => cache.rename('d/f', 'g'), (at) => fs.renameSync(at('d/f'), at('g')), { g: 'base' }],
])
  acrossGap(`a folder shows their new ACL, though our only work in it was the same ${what} as theirs`, {
    files: { 'd/f': 'base' },
    mine,
    theirs: (at) => theirs(at) ?? setAclAt(at('d'), DEFAULTS),
    result: { 'd/': '', ...result },
    then: hasAcls({ 'd/': DEFAULTS }),
  });

t.test('a discarded version comes back with its ACL, and no other', (t) =>
  World.run({ files: { f: 'theirs', g: 'theirs' } }, async (world, cache) => {
    world.outside((at) => setAclAt(at('f'), SHARED) ?? setAclAt(at(''), DEFAULTS, DEFAULT_ACL));
    await cache.vfs.sync();
    for (const [path, acl, mode] of [
      ['f', SHARED, 0o660],
      ['g', undefined, 0o644],
    ]) {
      const [{ number }] = await resolverOf(cache).resolve(await conflictOver(cache, path, 'mine'), 'mine');
      const restored = await resolverOf(cache).discarded.restore(number);
      await cache.vfs.sync();
      await hasAcls({ [restored]: acl })(t, world, cache);
      t.equal(statOf(world, restored).mode & 0o777, mode);
    }
  }),
);

for (const code of ['ENOSPC', 'EOPNOTSUPP', 'EIO'])
  t.test(`the mask of an ACL that is refused with ${code} does not become the rights of the group`, (t) =>
    World.run({ files: { closed: '', open: '', later: '' } }, async (world, cache) => {
      world.outside((at) => fs.chmodSync(at('closed'), 0o600));
      await cache.vfs.sync();
      await cache.snapshot();
      await cache.goOffline();
      await cache.create('new', fs.constants.S_IFREG | 0o600);
      const paths = ['closed', 'open', 'later', 'new'];
      for (const path of paths) await setAclIn(cache, path, SHARED);
      await cache.change('later', { mode: 0o700 });
      world.hooks.beforeChange = (call) => {
        if (call === 'setXattr') throw new FsError(code);
      };
      t.equal((await cache.comeOnline()).length, paths.length);
      for (const path of code === 'EIO' ? paths : []) {
        const ino = await cache.ino(path);
        await cache.vfs.resolving(async () => cache.vfs.parts.rollback.discard(ino));
      }
      await cache.vfs.sync();
      const modes = paths.map((path) => statOf(world, path).mode);
      t.same(
        modes.map((mode) => (mode & 0o777).toString(8)),
        ['600', '640', '700', '600'],
      );
      t.same(await Promise.all(paths.map(async (path) => (await cache.stat(path)).mode)), modes);
    }),
  );

t.test('an ACL that is not valid is refused, and changes nothing', (t) =>
  World.run({ files: { f: '' } }, async (_, cache) => {
    const valid = aclValue(SHARED);
    const withoutMask = Buffer.concat([valid.subarray(0, -16), valid.subarray(-8)]);
    for (const value of [valid.subarray(1), valid.subarray(0, -8), withoutMask, Buffer.alloc(12, 2)])
      await t.rejects(cache.vfs.setXattr(await cache.ino('f'), ACCESS_ACL, value, undefined, cache.caller), {
        code: 'EINVAL',
      });
    await t.rejects(setAclIn(cache, 'f', DEFAULTS, DEFAULT_ACL), { code: 'EACCES' });
    t.equal(cache.vfs.status().pendingOps, 0);
  }),
);
