import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import { inflateRawSync } from 'node:zlib';
import t from 'tap';
import { codeOf, hasCode, isAnswer, toFsError } from '../../dist/base/errors.js';
import { World } from '../simulation/world.js';

const { EDQUOT, EIO } = constants.errno;
const LAST_ERRNO = 133;

/** As Node's fs module throws it. */
function systemError(errno, syscall = 'write') {
  const code = getSystemErrorName(-errno);
  return Object.assign(new Error(`${code}: ${syscall}`), { errno: -errno, code, syscall });
}

const failWith = (errno) => () => {
  throw systemError(errno);
};

t.test('every errno is an answer', async (t) => {
  const all = Array.from({ length: LAST_ERRNO }, (_, index) => index + 1);
  const named = new Set(Object.values(constants.errno));
  t.same(
    all.filter((errno) => !isAnswer(systemError(errno))),
    [],
  );
  t.same(
    all.map((errno) => toFsError(systemError(errno)).errno),
    all.map((errno) => (named.has(errno) ? errno : EIO)),
  );
  t.ok(hasCode(systemError(EDQUOT), 'EDQUOT'));
  t.equal(codeOf(Object.assign(systemError(3008, 'getaddrinfo'), { code: 'ENOTFOUND' })), 'ENOTFOUND');
  t.equal(codeOf(t.throws(() => inflateRawSync(Buffer.from([0xff])))), 'Z_DATA_ERROR');
});

t.test('a write beyond the quota waits, and is sent once there is room', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    world.hooks.beforeChange = failWith(EDQUOT);
    await cache.append('f', ' more');
    t.match(await cache.vfs.sync(), [{ kind: 'refused', detail: /Disk quota exceeded/ }]);
    world.hooks.beforeChange = () => {};
    t.same([await cache.vfs.sync(), world.snapshot()], [[], { f: 'base more' }]);
  }),
);
