import { statSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import { inflateRawSync } from 'node:zlib';
import t from 'tap';
import { codeOf, FsError, hasCode, isDefinitive, toFsError } from '../../dist/base/errors.js';
import { LocalNode } from '../../dist/tree/local-node.js';
import { World } from '../simulation/world.js';
import { exactly } from '../support/assertions.js';
import { eventually } from '../support/processes.js';
import { Rig } from '../support/rig.js';

const { E2BIG, EDQUOT, EFBIG, EINVAL, EIO, ENOSPC, EPERM, ERANGE } = constants.errno;
const LAST_ERRNO = 133;
const UNASSIGNED_ERRNOS = [41, 58];

/** An error such as Node's fs module throws. */
function systemError(errno, syscall = 'write') {
  const code = getSystemErrorName(-errno);
  return Object.assign(new Error(`${code}: ${syscall}`), { errno: -errno, code, syscall });
}

const failWith = (errno) => () => {
  throw systemError(errno);
};

t.test('every errno counts as a definitive result', async (t) => {
  const all = Array.from({ length: LAST_ERRNO }, (_, index) => index + 1);
  t.strictSame(
    all.filter((errno) => !isDefinitive(systemError(errno))),
    [],
  );
  t.strictSame(
    all.map((errno) => toFsError(systemError(errno)).errno),
    all.map((errno) => (UNASSIGNED_ERRNOS.includes(errno) ? EIO : errno)),
  );
  t.ok(hasCode(systemError(EDQUOT), 'EDQUOT'));
  t.equal(codeOf(Object.assign(systemError(3008, 'getaddrinfo'), { code: 'ENOTFOUND' })), 'ENOTFOUND');
  t.equal(codeOf(t.throws(() => inflateRawSync(Buffer.from([0xff])))), 'Z_DATA_ERROR');
});

t.test('a write beyond the quota waits, and is sent once there is room', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    world.hooks.beforeChange = failWith(EDQUOT);
    await cache.append('f', ' more');
    t.match(await cache.vfs.sync(), exactly([{ kind: 'refused', detail: /Disk quota exceeded/ }]));
    world.hooks.beforeChange = () => {};
    t.strictSame([await cache.vfs.sync(), world.snapshot()], [[], { f: 'base more' }]);
  }),
);

/** Makes a call on the export's files fail when `errnoFor` returns a number for its arguments. */
function reject(t, method, errnoFor) {
  const real = LocalNode.prototype[method];
  LocalNode.prototype[method] = async function (...args) {
    const errno = errnoFor(...args);
    if (errno) throw systemError(errno, method);
    return real.apply(this, args);
  };
  t.teardown(() => (LocalNode.prototype[method] = real));
}

const setAttribute = async (cache, path) =>
  cache.vfs.setXattr(await cache.ino(path), 'user.big', Buffer.alloc(8000), undefined, cache.caller);

const offline = (files, body) =>
  World.run({ files }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await body(world, cache);
  });

for (const [code, errno] of Object.entries({ ENOSPC, E2BIG, ERANGE })) {
  t.test(`an attribute that is refused with ${code} is undone alone`, (t) =>
    offline({ f: 'base' }, async (world, cache) => {
      reject(t, 'setXattr', () => errno);
      await setAttribute(cache, 'f');
      await cache.append('f', ' more');
      t.match(await cache.comeOnline(), exactly([{ kind: 'undone', path: 'f' }]));
      t.strictSame([world.snapshot(), await cache.vfs.xattrs(await cache.ino('f'))], [{ f: 'base more' }, []]);
    }),
  );
}

const REMEDIES = { 'by itself': () => {}, 'by keeping theirs': ({ vfs }) => vfs.resolveConflict(1, 'theirs') };
for (const [name, remedy] of Object.entries(REMEDIES)) {
  t.test(`an attribute that an older release parked is undone ${name}`, (t) =>
    offline({ f: 'base' }, async (world, cache) => {
      reject(t, 'setXattr', () => ENOSPC);
      await setAttribute(cache, 'f');
      cache.vfs.parts.policy.park([...cache.store.oplog.all()].at(-1), ENOSPC, 'no room');
      await cache.append('f', ' more');
      await remedy(cache);
      await cache.comeOnline();
      t.strictSame([world.snapshot(), await cache.vfs.xattrs(await cache.ino('f'))], [{ f: 'base more' }, []]);
    }),
  );
}

t.test('a refused mode that was merged with a truncation is undone alone', (t) =>
  offline({ f: 'base' }, async (world, cache) => {
    reject(t, 'change', ({ mode }) => mode !== undefined && EPERM);
    await cache.change('f', { mode: 0o600 });
    await cache.write('f', 'new');
    t.match(await cache.comeOnline(), exactly([{ kind: 'undone', path: 'f' }]));
    t.strictSame([world.snapshot(), (await cache.stat('f')).mode], [{ f: 'new' }, statSync(`${world.export}/f`).mode]);
  }),
);

t.test('under strict, a refused truncation with a mode leaves nothing waiting', (t) =>
  World.run({ files: { f: 'base' }, settings: { strict: true } }, async (world, cache) => {
    world.hooks.beforeChange = (call) => call === 'truncate' && failWith(EFBIG)();
    await t.rejects(cache.change('f', { size: 9, mode: 0o600 }), { code: 'EFBIG' });
    t.strictSame([await cache.read('f'), await cache.vfs.sync()], ['base', []]);
  }),
);

const RENAMES = {
  'a file, within its folder': [['a:b', 'ab'], { ab: 'ours', old: 'theirs' }],
  'a file, by way of another such name': [['a:b', 'a:c', 'ab'], { ab: 'ours', old: 'theirs' }],
  'a file, over another': [['a:b', 'old'], { old: 'ours' }],
  'a folder': [['a:b', 'ab'], { 'ab/': '', 'ab/f': 'ours', old: 'theirs' }],
};
for (const [name, [names, expected]] of Object.entries(RENAMES)) {
  t.test(`an object whose name the server rejects gets through once renamed: ${name}`, (t) =>
    World.run({ files: { old: 'theirs' } }, async (world, cache) => {
      reject(t, 'create', (made) => made.includes(':') && EINVAL);
      if (name === 'a folder') await cache.mkdir('a:b');
      await cache.write(name === 'a folder' ? 'a:b/f' : 'a:b', 'ours');
      t.match(await cache.vfs.sync(), exactly([{ kind: 'refused', path: 'a:b' }]));
      for (let step = 1; step < names.length; step++) await cache.rename(names[step - 1], names[step]);
      t.strictSame([await cache.vfs.sync(), world.snapshot(), await cache.snapshot()], [[], expected, expected]);
    }),
  );
}

const needsRoot = { skip: process.getuid() !== 0 && 'needs root' };

t.test('a pin keeps all that can be read, and reports the rest', needsRoot, async (t) => {
  const files = {
    'p/good': 'good',
    'p/secret': 'secret',
    'p/closed/f': 'closed',
    'p/blind/f': 'blind',
    'p/dead/f': 'below',
  };
  const rig = await Rig.start(t, { files, mounts: 0 });
  await rig.server.stop();
  await rig.sh('chown -R 12345 $S/../state; cd $S/p; chmod 600 secret; chmod 700 closed; chmod 744 blind');
  // A FUSE mount whose device is closed at once, as after a crash.
  await rig.sh('mount -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0,allow_other dead $S/p/dead 3<>/dev/fuse');
  const asUser = await rig.asUser(12345);
  await rig.serve([], asUser);
  await (await rig.addClient()).mount();
  const lines = (output) => output.replaceAll(`${rig.first.path}/p/`, '').match(/cannot fetch .*/g);
  const unfetched = [
    'cannot fetch blind/f: Permission denied',
    'cannot fetch closed: Permission denied',
    'cannot fetch dead: Transport endpoint is not connected',
    'cannot fetch secret: Permission denied',
  ];

  for (const [command, status] of Object.entries({ 'pin $M/p': 1, 'pin --check $M/p': 1, 'pin --list $M/p': 0 })) {
    const result = await rig.attempt(`jcfs ${command}`);
    t.strictSame([result.status, lines(result.stdout)], [status, unfetched], command);
  }
  t.strictSame(await rig.first.sync(), []);
  await rig.first.goOffline();
  t.equal(await rig.sh('cd $M/p; echo * blind/*; cat good'), 'blind closed dead good secret blind/f\ngood');

  rig.first.link.up();
  await rig.server.stop();
  await rig.serve([], asUser);
  t.match(await rig.attempt('jcfs sync $M'), { status: 0, stderr: /could not scan 1 part of the export/ });
  await rig.sh('umount $S/p/dead; jcfs sync $M; chmod -R a+rX $S/p');
  await eventually(async () => (await rig.attempt('jcfs pin --check $M/p')).status === 0);
  await rig.first.goOffline();
  t.equal(await rig.sh('cd $M/p; cat secret closed/f blind/f dead/f'), 'secretclosedblindbelow');
});

t.test('an edit shows soon although an error kept the first scan from finding it', (t) =>
  World.run({ files: { 'd/e/f': 'old' } }, async (world, cache) => {
    await cache.snapshot();
    world.killController();
    writeFileSync(`${world.export}/d/e/f`, 'newer');
    let listings = 0;
    world.hooks.beforeRead = (name) => {
      if (name === 'names' && ++listings > 1) throw new FsError('EIO');
    };
    await world.startController();
    await world.pause(60_000);
    t.ok(listings > 3 && listings < 12, 'it is retried at growing intervals');
    await cache.vfs.sync();
    t.equal(cache.vfs.status().unscanned, 1, 'the mount knows of it');
    world.hooks.beforeRead = () => {};
    await world.pause(16_000);
    t.equal(await cache.read('d/e/f'), 'newer');
    await cache.vfs.sync();
    t.equal(cache.vfs.status().unscanned, 0);
  }),
);
