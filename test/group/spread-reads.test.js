import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import Sqlite from 'better-sqlite3';
import t from 'tap';
import { World } from '../simulation/world.js';
import { StandInGroup } from '../support/stand-in-group.js';

const BIG = randomBytes(12 << 20);

/** Reads a cold file over links that are capped alike. `prepare` may spoil the followers. */
async function readBig(
  { names, bytesPerMs = 5000, delayMs = 1, how = 'read', readBytes = 1 << 20 },
  prepare = () => {},
) {
  let outcome;
  await World.run({ files: { big: BIG }, caches: 0 }, async (world) => {
    const group = await new StandInGroup(world, names).found();
    const copy = readFileSync(`${world.export}/big`);
    group.readPiece = async ({ offset, length }) => copy.subarray(offset, offset + length);
    const wires = Object.values(group.members).map(({ wire }) =>
      Object.assign(wire, { bytesPerMs, delayMs: () => delayMs }),
    );
    const cache = await group.addCache(['a'], { prefetch: true });
    await world.pause(500);
    prepare(group, world);
    const startMs = world.time.now;
    if (how === 'pin') await cache.vfs.parts.pinner.pin('big', () => {});
    const [ino, parts] = [await cache.ino('big'), []];
    for (let offset = 0; offset < BIG.length; offset += readBytes)
      parts.push(await cache.vfs.read(ino, offset, readBytes));
    const isRight = Buffer.concat(parts).equals(BIG);
    outcome = { isRight, ms: world.time.now - startMs, shares: wires.map(({ bytes }) => bytes / BIG.length) };
  });
  return outcome;
}

for (const link of [
  { bytesPerMs: 1250 },
  { bytesPerMs: 12_500 },
  { delayMs: 10, readBytes: 1 << 17 },
  { how: 'pin' },
]) {
  t.test(`three members are more than twice as fast as one: ${JSON.stringify(link)}`, async (t) => {
    const [one, three] = [await readBig({ ...link, names: ['a'] }), await readBig(link)];
    t.ok(three.isRight);
    t.ok(2 * three.ms < one.ms, `${three.ms} ms against ${one.ms} ms`);
    t.ok(
      three.shares.every((share) => share > 0.25 && share < 0.5),
      three.shares.join(' '),
    );
  });
}

t.test('the leader alone serves a link that is faster than the processors', async (t) => {
  const { shares } = await readBig({ bytesPerMs: Infinity, delayMs: 0 });
  t.ok(shares[0] > 1 && shares[1] < 0.01 && shares[2] < 0.01, shares.join(' '));
});

t.test('a follower whose first answer is late still gets its share', async (t) => {
  const { shares } = await readBig({ bytesPerMs: 5000 }, (group, world) => {
    const { readPiece } = group;
    let isFirst = true;
    group.readPiece = async (request) => {
      if (isFirst) await ((isFirst = false), world.pause(200));
      return readPiece(request);
    };
  });
  t.ok(Math.min(...shares) > 0.15, shares.join(' '));
});

t.test("the leader keeps checksums of the followers' pieces too, to notice mapped writes", (t) =>
  World.run({ caches: 0 }, async (world) => {
    const group = await new StandInGroup(world).found();
    group.readPiece = async ({ offset, length }) => BIG.subarray(offset, offset + length);
    for (const { wire } of Object.values(group.members)) wire.bytesPerMs = 50_000;
    const cache = await group.addCache(['a'], { prefetch: true });
    await world.pause(2000);
    world.outside((at) => writeFileSync(at('big'), BIG));
    await cache.readBytes('big');
    t.ok(group.members.b.wire.bytes > 1 << 20);
    await world.stopController();
    const state = new Sqlite(`${world.stateDir}/state.db`);
    t.equal(state.prepare('SELECT sum(end - start) FROM checksums').pluck().get(), BIG.length);
    state.close();
  }),
);

const FAULTS = {
  'has other bytes': (group) => (group.readPiece = async ({ length }) => Buffer.alloc(length)),
  'has too few bytes': (group) => (group.readPiece = async ({ offset }) => BIG.subarray(offset, offset + 1000)),
  'lacks the version': (group) => (group.readPiece = async () => undefined),
  'is frozen': (group, world) => world.time.after(500, () => group.members.b.wire.silence()),
  'is killed': (group, world) => world.time.after(500, () => group.members.b.wire.cut()),
  'is slow': (group) => (group.members.b.wire.bytesPerMs = 50),
};
for (const [name, fault] of Object.entries(FAULTS)) {
  t.test(`a follower that ${name} costs no byte, and little time`, async (t) => {
    const { isRight, ms, shares } = await readBig({}, fault);
    t.ok(isRight);
    t.ok(shares[1] * BIG.length > 1000, 'it was asked');
    t.ok(ms < (1.25 * BIG.length) / 5000, `${ms} ms`);
  });
}
