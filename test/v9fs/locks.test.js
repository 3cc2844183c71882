import t from 'tap';
import { eventually } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { attach, openFile, startRelay } from '../support/styx.js';

const [READ, WRITE, UNLOCK] = [0, 1, 2];

/** An open file, as one process of the client uses it. */
function userOf(client, fid, processId) {
  const request = (type, start, length) => ({
    fid,
    type,
    start: BigInt(start),
    length: BigInt(length),
    processId,
    clientId: 'guest',
  });
  return {
    lock: async (type, { start = 0, length = 0, wait = false } = {}) =>
      (await client.request('lock', { ...request(type, start, length), flags: Number(wait) })).status === 0,
    test: (type) => client.request('getlock', request(type, 0, 0)),
    close: () => client.request('clunk', { fid }),
    fork: (child) => userOf(client, fid, child),
  };
}

const open = async (client, processId, access = 2) => userOf(client, await openFile(client, 'f', access), processId);

async function checkRules(t, port, otherPort = port) {
  const [here, there] = [await attach(t, port), await attach(t, otherPort)];
  const rival = await open(there, 1);
  const isFree = async (range) => (await rival.lock(WRITE, range)) && rival.lock(UNLOCK);

  const [first, again, neighbor] = [await open(here, 1), await open(here, 1), await open(here, 2)];
  t.ok(await first.lock(WRITE, { start: 10, length: 10 }));
  t.notOk(await neighbor.lock(READ, { start: 19, length: 1 }), 'another process is kept out');
  t.strictSame([await isFree({ start: 19, length: 1 }), await isFree({ start: 20, length: 1 })], [false, true]);
  t.hasStrict(await rival.test(UNLOCK), { type: WRITE, start: 10n, length: 10n }, 'as Linux asks for F_GETLK');
  t.hasStrict(await first.test(WRITE), { type: UNLOCK });
  t.ok(await again.lock(UNLOCK, { start: 10, length: 5 }), 'a range belongs to the process, whatever the fid');
  t.strictSame([await isFree({ start: 10, length: 5 }), await isFree({ start: 15, length: 1 })], [true, false]);
  t.ok(await again.lock(READ, { start: 15, length: 5 }));
  t.ok(await neighbor.lock(READ, { start: 15, length: 5 }));
  await again.close();
  t.notOk(await isFree({ start: 15, length: 1 }), "one reader's close leaves the other's lock");
  await neighbor.close();
  t.ok(await isFree());

  t.ok(await first.lock(WRITE));
  await first.fork(3).lock(UNLOCK);
  await (await open(here, 1)).lock(UNLOCK);
  t.notOk(await isFree(), 'the close of a child, or of another open, leaves a flock');
  await first.fork(4).lock(UNLOCK, { wait: true });
  t.ok(await isFree(), '"flock -u" in a child ends it');

  const reader = await open(here, 5, 0);
  t.ok((await reader.lock(READ)) && (await rival.lock(READ)));
  t.notOk(await reader.lock(WRITE));
  t.notOk(await rival.lock(WRITE), 'a lock that could not be converted stays');
  await rival.lock(UNLOCK);
  t.ok(await reader.lock(WRITE), 'a flock needs no write access');
  await t.rejects(reader.lock(WRITE, { length: 1 }), { code: 'EBADF' });
  await t.rejects(reader.lock(7), { code: 'EINVAL' });

  const waiting = rival.lock(WRITE, { wait: true });
  here.close();
  await eventually(async () => (await waiting) || rival.lock(WRITE, { wait: true }));
  const late = await open(await attach(t, port), 6);
  t.notOk(await late.lock(READ), 'a lock passes on when its connection ends');
  const granted = late.lock(READ, { wait: true });
  await rival.close();
  t.ok(await granted, 'a request that may wait does so');
  await late.close();
}

const isFreeOnServer = async (rig) => [
  (await rig.attempt('flock -n $S/f true')).status === 0,
  (await rig.attempt(`python3 -c "import fcntl; fcntl.lockf(open('$S/f', 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB)"`))
    .status === 0,
];

t.test("a controller's locks are real locks", async (t) => {
  const rig = await Rig.start(t, { files: { f: 'data' }, mounts: 0 });
  await checkRules(t, rig.port);
  const user = await open(await attach(t, rig.port), 1);
  await user.lock(READ);
  t.strictSame(await isFreeOnServer(rig), [false, false]);
  await user.lock(UNLOCK);
  t.strictSame(await isFreeOnServer(rig), [true, true]);
  await t.test('and hold against a strict relay', async (t) =>
    checkRules(t, (await startRelay(rig, '--coherence', 'strict')).port, rig.port),
  );
});

t.test("a relay's locks hold among its clients, also offline", async (t) => {
  const rig = await Rig.start(t, { files: { f: 'data' }, mounts: 0 });
  const { port } = await startRelay(rig);
  await openFile(await attach(t, port), 'f');
  rig.first.link.cut();
  await checkRules(t, port);
});
