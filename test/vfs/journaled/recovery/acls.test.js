import * as fs from 'node:fs';
import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { KEEPS_ALL, LOSES_ALL, reboot } from '../../../simulation/cuts.js';
import { World } from '../../../simulation/world.js';
import { ACCESS_ACL, aclAt, aclIn, DEFAULT_ACL, setAclAt, setAclIn } from '../../../support/acls.js';

const FIRST = 'u::rwx,u:7:r--,g::---,m::r--,o::---';
const SECOND = 'u::rwx,u:8:r--,g::---,m::r--,o::---';

/** `acl` is what the server and the cache must then have. */
const ends = (title, { path = 'f', name = ACCESS_ACL, acl, kinds = [] }, body) =>
  t.test(title, (t) =>
    World.run({ files: { f: 'base', 'd/': '' }, mayLosePower: true }, async (world, cache) => {
      await cache.snapshot();
      await cache.vfs.sync();
      await body(world, cache, (text) => setAclIn(cache, path, text, name));
      const conflicts = await cache.comeOnline();
      t.strictSame(
        [conflicts.map(({ kind }) => kind), aclAt(`${world.export}/${path}`, name), await aclIn(cache, path, name)],
        [kinds, acl, acl],
      );
    }),
  );

for (const [path, name] of [
  ['f', ACCESS_ACL],
  ['d', ACCESS_ACL],
  ['d', DEFAULT_ACL],
])
  for (const later of [undefined, SECOND])
    ends(
      `the ${name} of ${path} that a cut takes back is set again${later ? ', and then changed' : ''}`,
      { path, name, acl: later ?? FIRST },
      async (world, cache, set) => {
        await set(FIRST);
        await world.pause(50);
        await cache.goOffline();
        if (later) await set(later);
        await reboot(world, LOSES_ALL);
      },
    );

ends(
  'a file that they edit after a cut has taken its ACL is open to nobody whom that kept out',
  { acl: FIRST },
  async (world, cache, set) => {
    await set(FIRST);
    await world.pause(50);
    await cache.goOffline();
    await reboot(world, LOSES_ALL);
    await world.pause(5000);
    world.outside((at) => fs.appendFileSync(at('f'), ' theirs'));
  },
);

ends(
  'an ACL in doubt does not let in again whom they have shut out since',
  { acl: 'u::rwx,u:7:---,u:8:---,g::---,m::r--,o::---', kinds: ['undone'] },
  async (world, cache, set) => {
    await set(FIRST);
    await world.pause(50);
    await cache.goOffline();
    await reboot(world, KEEPS_ALL);
    await world.pause(5000);
    world.outside((at) => setAclAt(at('f'), SECOND) ?? fs.appendFileSync(at('f'), ' theirs'));
  },
);

/** Ships the work until the server fails a call that passes the test. */
async function shipUntil(world, cache, test) {
  world.hooks.beforeChange = (call) => {
    if (test(call)) throw new FsError('EIO');
  };
  await cache.comeOnline().catch(() => {});
  await cache.goOffline();
  world.hooks.beforeChange = () => {};
}

ends(
  'the ACL of a new file arrives, though they have edited the file',
  { path: 'new', acl: FIRST },
  async (world, cache, set) => {
    await cache.goOffline();
    await cache.create('new');
    await set(FIRST);
    await shipUntil(world, cache, (call) => call === 'setXattr');
    world.outside((at) => fs.appendFileSync(at('new'), 'theirs'));
  },
);

ends('our own earlier ACL is not taken for theirs', { acl: SECOND }, async (world, cache, set) => {
  await cache.goOffline();
  await set(FIRST);
  await set(SECOND);
  let calls = 0;
  await shipUntil(world, cache, (call) => call === 'setXattr' && ++calls > 1);
  world.outside((at) => fs.appendFileSync(at('f'), ' theirs'));
});
