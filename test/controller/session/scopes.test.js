import * as fs from 'node:fs';
import t from 'tap';
import { v4 as randomUuid } from 'uuid';
import { S_IFREG } from '../../../dist/base/attributes.js';
import { decode } from '../../../dist/base/layout.js';
import { hashOf } from '../../../dist/journal/deltas.js';
import { foundLayout } from '../../../dist/journal/queries.js';
import { idOf } from '../../../dist/journal/records.js';
import { Session } from '../../../dist/remote/session.js';
import { TrafficMeter } from '../../../dist/remote/traffic.js';
import { StyxClient } from '../../../dist/styx/client.js';
import { Wire } from '../../simulation/wire.js';
import { World } from '../../simulation/world.js';
import { plant, snapshot } from '../../support/scratch.js';
import { openFile, readFile, ROOT_FID, walkTo } from '../../support/styx.js';

const SECRET = 'SECRET-BYTES';
const FILES = { 'team/red/own': 'own', 'team/red/d/e/f': 'f', 'team/blue/SECRET-NAME': SECRET, 'out/': '' };
const RED = { keyId: 'red', readOnly: false, folder: ['team', 'red'] };
const HELLO = { journal: '', offset: 0, maxSeenHead: 0, acknowledged: 0, lastSent: 0, token: '', durable: 0 };
const WRITE_LOCK = { type: 'write', start: 0, end: 100, owner: 1n, isFlock: false, pid: 1 };

/** The body gets an unconfined cache that holds the whole export, so that everything has an id, and a confined one. */
const inTeam = (body, settings) =>
  World.run({ files: FILES, settings }, async (world, whole) => {
    await whole.snapshot();
    const red = Object.assign(world.addCache(settings), { peer: RED });
    world.leaks = [];
    world.watchWire = (wire) => {
      wire.tamper = (bytes, direction) => direction === 'down' && bytes.includes('SECRET') && world.leaks.push(bytes);
      return wire;
    };
    world.watchWire(red.wire);
    world.node = async (path) => whole.store.nodes.get(await whole.ino(path));
    world.move = (from, to) => world.outside((at) => fs.renameSync(at(from), at(to)));
    await body(world, await red.start(), whole);
  });

const dial = (world, peer) => world.watchWire(new Wire(world.time, (stream) => world.accept(stream, peer))).dial();

/** A session without a cache, which can name any id. */
async function bareSession(world, peer = RED, aname = '') {
  const session = new Session(dial(world, peer), randomUuid(), world.time.clock({ isOver: false }), new TrafficMeter());
  const identity = await session.handshake(aname, HELLO);
  await session.nextMessage(0);
  const root = idOf((await session.nextMessage(0)).root);
  let sequence = 0;
  /** Each node of the operation is bound to the id with its number. Resolves to the reason of the refusal, if any. */
  const apply = async (operation, { data = Buffer.alloc(0), delta, dataVersion = 1 } = {}) => {
    const ids = [operation.node, operation.folder, operation.toFolder].filter((id) => id && id < 1000);
    const flags = { inUse: true, isSuperseded: false, isUnlinked: true };
    const bindings = ids.map((id) => ({ node: id, id, dataVersion, ...flags }));
    const shipments = [{ sequence: ++sequence, operation, bindings, data }];
    await session.ship({ acknowledged: sequence - 1, shipments, deltas: delta && [delta] }, 100);
    for (;;) {
      const page = await session.nextMessage(0);
      if (page.applied === sequence) return page.outcomes.find(({ kind }) => kind === 'refused')?.reason;
    }
  };
  return { session, identity, root, apply, ask: (query) => session.query(query, 0) };
}

async function attach(world, aname, peer = RED) {
  const client = new StyxClient(dial(world, peer));
  await client.negotiate();
  await client.attach(client.newFid(), aname);
  return client;
}

t.test('a limited key and an attach name lead to the same subfolder, which is an export of its own', (t) =>
  inTeam(async (world, red) => {
    t.strictSame(await red.snapshot(), snapshot(`${world.export}/team/red`));
    const keyless = { keyId: '', readOnly: false };
    const ways = [
      [RED, ''],
      [RED, '/'],
      [{ ...RED, folder: ['team'] }, 'red'],
      [keyless, 'team/red/'],
      [keyless, `${world.export}/team/red`],
    ];
    const exportOf = async (...way) => (await bareSession(world, ...way)).identity.export;
    for (const way of ways) t.equal(await exportOf(...way), red.vfs.parts.follower.identity.export);
    const others = [await exportOf(RED, ''), await exportOf(RED, 'd'), await exportOf(keyless, '')];
    t.equal(new Set(others).size, 3);
    world.outside((at) => fs.symlinkSync('../blue', at('team/red/link')));
    for (const aname of ['..', '../blue', 'd/../../blue', 'link', 'own', 'team/blue', world.export])
      await t.rejects(attach(world, aname), { code: 'ENOENT' }, aname);
  }),
);

t.test('no query, search, copy, watch or lock reaches an id outside', (t) =>
  inTeam(async (world) => {
    const [secret, blue, own] = await Promise.all(
      ['team/blue/SECRET-NAME', 'team/blue', 'team/red/own'].map(world.node),
    );
    const { session, ask, root } = await bareSession(world);
    const guesses = [{ length: SECRET.length, hash: await hashOf(Buffer.from(SECRET)) }];
    const queries = [
      ...[secret.id, blue.id, 1, 999].map((id) => ({ kind: 'stat', id })),
      { kind: 'read', id: secret.id, offset: 0, length: 100 },
      { kind: 'delta', id: secret.id, offset: 0, guesses, mayDescribe: true },
      { kind: 'holes', id: secret.id, offset: 0 },
      { kind: 'list', id: blue.id, after: '', contentBytes: 1000 },
      { kind: 'lookup', id: 1, name: 'team', contentBytes: 1000 },
    ];
    for (const query of queries) {
      const { record, data } = await ask(query);
      t.strictSame([record.gone, record.state, data.length], [true, undefined, 0], query.kind);
    }
    t.ok((await ask({ kind: 'subtree', id: 1, contentBytes: 1000, namesBelow: 100 })).record.gone);

    const search = await ask({ kind: 'search', backingIds: [secret.backingId, own.backingId], maxEntries: 1000 });
    t.strictSame([idOf(search.record), decode(foundLayout, search.data).map(idOf)], [root, [own.id]]);

    const copy = { kind: 'copy', dataVersion: 1, offset: 0, sourceOffset: 0, length: 100 };
    await t.rejects(ask({ ...copy, id: own.id, sourceId: secret.id }), { code: 'ESTALE' });
    await t.rejects(ask({ ...copy, id: secret.id, sourceId: own.id }), { code: 'ESTALE' });

    const other = await bareSession(world, { keyId: '', readOnly: false });
    const { position } = await other.session.watch({ id: blue.id });
    world.outside((at) => fs.writeFileSync(at('team/blue/SECRET-TOO'), ''));
    t.hasStrict(await session.watch({ id: blue.id, position }), { isLost: true }, "another client's watch");
    t.hasStrict(await session.watch({ id: 1, only: 'team' }), { isLost: true });

    for (const how of ['test', 'set', 'wait'])
      await t.rejects(session.lease({ kind: 'lock', id: secret.id, lock: WRITE_LOCK, how }), { code: 'ESTALE' });
    t.strictSame(world.leaks, []);
    t.strictSame(world.snapshot()['team/red/own'], 'own');
  }),
);

t.test('no operation reaches an id outside, nor subscribes to one', (t) =>
  inTeam(async (world) => {
    const paths = ['team/blue/SECRET-NAME', 'team/blue', 'team', 'team/red/own'];
    const [secret, blue, team, own] = (await Promise.all(paths.map(world.node))).map(({ id }) => id);
    const { session, apply, root } = await bareSession(world);
    const before = world.snapshot();
    const write = { kind: 'write', offset: 0, length: SECRET.length, time: 0n };
    const cases = [
      ['gone', { ...write, node: secret }, { data: Buffer.alloc(SECRET.length) }],
      ['gone', { kind: 'change', node: secret, changes: { size: 0 } }],
      ['gone', { kind: 'setXattr', node: 1, name: 'user.a', value: Buffer.from('1') }],
      ['gone', { kind: 'link', node: secret, folder: root, name: 'link' }],
      ['folderGone', { kind: 'link', node: own, folder: blue, name: 'link' }],
      ['folderGone', { kind: 'create', node: 1000, folder: blue, name: 'new', what: { mode: S_IFREG }, time: 0n }],
      ['folderGone', { kind: 'rename', node: own, folder: root, name: 'own', toFolder: blue, toName: 'own' }],
      ['gone', { kind: 'rename', node: blue, folder: team, name: 'blue', toFolder: root, toName: 'blue' }],
      ['moved', { kind: 'rename', node: root, folder: team, name: 'red', toFolder: root, toName: 'red' }],
      ['denied', { kind: 'copy', node: own, sourceId: secret, length: SECRET.length }],
      [undefined, { kind: 'remove', node: secret, folder: blue, name: 'SECRET-NAME' }],
      [undefined, { kind: 'recheckEntry', folder: blue, name: 'SECRET-NAME' }],
      [undefined, { kind: 'recheckNode', node: secret }],
    ];
    for (const [reason, operation, options] of cases) t.equal(await apply(operation, options), reason, operation.kind);
    const copies = [{ at: 0, offset: 0, length: SECRET.length }];
    const delta = { kind: 'fromFile', node: secret, id: secret, copies, hash: await hashOf(Buffer.from(SECRET)) };
    t.equal(await apply({ ...write, node: own }, { delta }), 'mismatch', 'a right hash is not confirmed');
    t.strictSame(world.snapshot(), before);

    world.outside((at) => plant(at(''), { 'team/blue/SECRET-NAME': 'new', 'team/blue/x': '', 'team/red/own': 'new' }));
    let page = {};
    while (!page.records?.length) page = await session.nextMessage(0);
    t.strictSame([page.records.map(idOf).filter((id) => id !== root), world.leaks], [[own], []]);

    world.move('team/blue/SECRET-NAME', 'team/red/in');
    await session.query({ kind: 'stat', id: secret }, 0);
    world.outside((at) => fs.writeFileSync(at('team/red/in'), SECRET));
    const { record } = await session.query({ kind: 'stat', id: own }, 0);
    t.equal(await apply({ ...write, node: own }, { delta, dataVersion: record.state.dataVersion }), undefined);
    t.equal(world.snapshot()['team/red/own'], SECRET, 'the same delta works once its source is inside');
  }),
);

t.test('the plain 9P tree stops at the subfolder', (t) =>
  inTeam(async (world) => {
    const [client, control] = [await attach(world, ''), await attach(world, '#jcfs')];
    t.equal(await readFile(client, '../../d/../own'), 'own');
    await t.rejects(walkTo(client, '../blue'), { code: 'ENOENT' });
    await t.rejects(client.request('remove', { fid: await walkTo(client, '') }), { code: 'EBUSY' });
    for (const path of ['', 'team', 'team/blue/SECRET-NAME'])
      await t.rejects(walkTo(control, `objects/${(await world.node(path)).id}`), { code: 'ENOENT' });
    t.equal(await readFile(control, `objects/${(await world.node('team/red')).id}/../own`), 'own');

    const [folder, file] = [await walkTo(client, 'd/e'), await openFile(client, 'd/e/f', 2)];
    world.move('team/red/d', 'out/d');
    world.outside((at) => fs.writeFileSync(at('out/d/e/f'), SECRET));
    await t.rejects(client.read(file, 0, 100), { code: 'ESTALE' }, 'an open file does not follow it out');
    await t.rejects(client.write(file, 0, Buffer.from('x')), { code: 'ENOENT' });
    await t.rejects(client.walk(folder, client.newFid(), ['..']), { code: 'ENOENT' });
    await t.rejects(client.request('link', { fid: ROOT_FID, otherFid: file, name: 'back' }), { code: 'ESTALE' });
    world.outside((at) => fs.unlinkSync(at('out/d/e/f')));
    await t.rejects(client.read(file, 0, 100), { code: 'ESTALE' }, 'nor once it has been removed there');

    const own = await openFile(client, 'own', 2);
    await client.write(own, 3, Buffer.from(' one'));
    await client.request('unlinkat', { fid: ROOT_FID, name: 'own', flags: 0 });
    await client.write(own, 7, Buffer.from(' two'));
    t.equal(String(await client.read(own, 0, 100)), 'own one two', 'a file that is unlinked inside stays open');
    t.strictSame(world.leaks, []);
  }),
);

t.test('a file with a hard link outside is reached only while it has a name inside', (t) =>
  inTeam(async (world, red, whole) => {
    world.outside((at) => fs.linkSync(at('team/red/own'), at('out/SECRET-LINK')));
    await whole.vfs.sync();
    const { id } = await world.node('team/red/own');
    const control = await attach(world, '#jcfs');
    await t.rejects(walkTo(control, `objects/${id}/..`), { code: 'ENOENT' });
    await control.request('remove', { fid: await walkTo(control, `objects/${id}`) });
    t.strictSame([world.snapshot()['out/SECRET-LINK'], world.snapshot()['team/red/own']], ['own', undefined]);

    world.outside((at) => fs.linkSync(at('out/SECRET-LINK'), at('team/red/own')));
    const { apply, ask, root } = await bareSession(world);
    const { dataVersion } = (await ask({ kind: 'stat', id })).record.state;
    t.equal(await apply({ kind: 'remove', node: id, folder: root, name: 'own' }, { dataVersion }), undefined);
    world.outside((at) => fs.writeFileSync(at('out/SECRET-LINK'), SECRET));
    t.ok((await ask({ kind: 'read', id, offset: 0, length: 100 })).record.gone, 'even if it was unlinked while open');
    await red.vfs.sync();
    t.strictSame(world.leaks, []);
  }),
);

t.test('a folder that leaves is gone to the cache, and is current when it returns', (t) =>
  inTeam(async (world, red, whole) => {
    await red.snapshot();
    const { position } = await red.vfs.changesBelow('', undefined);
    const held = await red.ino('d/e/f');
    red.vfs.hold(held);
    world.move('team/red/d', 'out/d');
    await red.vfs.sync();
    t.equal(red.store.nodes.get(held).liveness, 'lost');
    world.outside((at) => plant(at('out/d/e'), { f: SECRET, 'SECRET-NAME': '' }));
    await red.vfs.sync();
    t.strictSame(await red.snapshot(), { own: 'own' });
    const { changes } = await red.vfs.changesBelow('', position);
    t.strictSame([changes.map(({ kind, path }) => `${kind} ${path}`), world.leaks], [['removed d'], []]);

    world.outside((at) => fs.renameSync(at('out/d/e/SECRET-NAME'), at('out/d/e/g')));
    world.move('out/d', 'team/red/d');
    for (const cache of [red, whole]) await cache.vfs.sync();
    t.strictSame(await red.snapshot(), { own: 'own', 'd/': '', 'd/e/': '', 'd/e/f': SECRET, 'd/e/g': '' });
    t.strictSame(await whole.snapshot(), world.snapshot());
  }),
);

t.test('a rename within the subfolder costs no revalidation', (t) =>
  inTeam(async (world, red) => {
    await red.snapshot();
    const idle = await red.requestsDuring(() => red.vfs.sync());
    const moved = await red.requestsDuring(async () => {
      world.move('team/red/d', 'team/red/c');
      await red.vfs.sync();
      t.equal(await red.read('c/e/f'), 'f');
    });
    t.equal(moved, idle);
  }),
);

t.test('unsent work on what has left is put back inside, and the outside stays as it is', (t) =>
  inTeam(async (world, red) => {
    await red.snapshot();
    await red.goOffline();
    await red.append('own', ' edited');
    await red.append('d/e/f', ' edited');
    await red.write('d/new', 'new');
    world.move('team/red/d', 'out/d');
    world.move('team/red/own', 'out/own');
    const conflicts = await red.comeOnline();
    t.strictSame([...new Set(conflicts.map(({ kind }) => kind))], ['restored']);
    const inside = { own: 'own edited', 'd/': '', 'd/new': 'new', 'd/e/': '', 'd/e/f': 'f edited' };
    t.strictSame([snapshot(`${world.export}/team/red`), await red.snapshot()], [inside, inside]);
    t.strictSame(snapshot(`${world.export}/out`), { own: 'own', 'd/': '', 'd/e/': '', 'd/e/f': 'f' });
  }),
);

for (const moved of ['team/red', 'team']) {
  t.test(`while ${moved} is elsewhere, the cache works offline and follows nothing`, (t) =>
    inTeam(async (world, red) => {
      await red.snapshot();
      const [client, away] = [await attach(world, ''), moved === 'team' ? 'out/x/red' : 'out/x'];
      // No event is delivered, so the operation is the first to meet the move.
      fs.renameSync(`${world.export}/${moved}`, `${world.export}/out/x`);
      fs.writeFileSync(`${world.export}/${away}/SECRET-NAME`, SECRET);
      await red.append('own', ' unsent');
      await t.rejects(red.vfs.sync(), /the folder team\/red is missing on the server/);
      await t.rejects(readFile(client, 'SECRET-NAME'), { code: 'ENOTCONN' });
      await t.rejects(attach(world, ''), { code: 'ENOTCONN' });
      t.equal(await red.read('d/e/f'), 'f');

      world.outside((at) => (plant(at('team'), { './': '' }), fs.symlinkSync(at(away), at('team/red'))));
      await t.rejects(red.vfs.sync(), /is missing/, 'a symlink does not stand for it');
      world.outside((at) => (fs.unlinkSync(at('team/red')), fs.mkdirSync(at('team/red'))));
      await t.rejects(red.vfs.sync(), /another folder in its place/);
      t.strictSame([world.leaks, world.snapshot()[`${away}/own`]], [[], 'own']);

      world.outside((at) => (fs.rmdirSync(at('team/red')), fs.unlinkSync(at(`${away}/SECRET-NAME`))));
      world.move(away, 'team/red');
      t.strictSame([await red.vfs.sync(), world.snapshot()['team/red/own']], [[], 'own unsent']);
    }),
  );
}

t.test('a subfolder that is replaced is taken only once the user accepts it', (t) =>
  inTeam(async (world, red) => {
    await world.controller.acceptRoot();
    await red.vfs.sync();
    await red.snapshot();
    await red.goOffline();
    await red.append('own', ' unsent');
    world.move('team/red', 'out/old');
    world.outside((at) => fs.cpSync(at('out/old'), at('team/red'), { recursive: true }));
    await t.rejects(
      red.comeOnline(),
      /another folder in its place/,
      'an earlier acceptance of the export is not enough',
    );
    t.ok(await red.vfs.acceptRoot());
    t.strictSame(await red.vfs.sync(), []);
    t.hasStrict(world.snapshot(), { 'team/red/own': 'own unsent', 'out/old/own': 'own' });
  }),
);

t.test('a confined cache continues its journal after a restart, unless its folder has moved meanwhile', (t) =>
  inTeam(async (world, red) => {
    await red.snapshot();
    const lines = [];
    world.trace = (line) => lines.push(line);
    await world.stopController();
    await world.startController();
    await red.vfs.sync();
    t.ok(lines.includes('b info: connected {"replaying":true}'));
    await world.stopController();
    world.move('team/red', 'out/x');
    world.move('team/blue', 'team/red');
    await world.startController();
    await t.rejects(red.vfs.sync(), /another folder in its place/);
  }),
);

t.test('a lock on a file that has left holds up nobody', (t) =>
  inTeam(async (world) => {
    const [red, other] = [await bareSession(world), await bareSession(world, { keyId: '', readOnly: false })];
    const request = { kind: 'lock', id: (await world.node('team/red/own')).id, lock: WRITE_LOCK, how: 'set' };
    t.notOk((await red.session.lease(request)).blocker);
    t.ok((await other.session.lease(request)).blocker);
    world.move('team/red/own', 'out/own');
    await world.pause(10);
    await red.session.lease({ kind: 'renew', stored: 0 });
    t.notOk((await other.session.lease(request)).blocker);
  }),
);

t.test('a strict cache of the subfolder and one of the export see the same', (t) =>
  inTeam(
    async (world, red, whole) => {
      await red.append('own', ' one');
      t.equal(await whole.read('team/red/own'), 'own one');
      await whole.append('team/red/own', ' two');
      t.equal(await red.read('own'), 'own one two');
      t.equal(await red.read('d/e/f'), 'f');
      await whole.rename('team/red/d', 'out/d');
      t.equal(await red.find('d'), 0);
      await whole.write('out/d/e/f', 'changed');
      await whole.rename('out/d', 'team/red/d');
      t.equal(await red.read('d/e/f'), 'changed');
    },
    { strict: true },
  ),
);

t.test("a connection ends at its key's expiry, and the unsent work waits", (t) =>
  inTeam(async (world, red) => {
    red.peer = { ...RED, expiresMs: world.time.now + 60_000 };
    await red.goOffline();
    await red.comeOnline();
    await red.read('own');
    const { session } = red.vfs.context.link;
    await world.pause(red.peer.expiresMs - world.time.now - 10);
    t.ok(session.isOpen);
    await world.pause(20);
    t.notOk(session.isOpen);
    await red.append('own', ' late');
    await t.rejects(red.vfs.sync());
    t.equal(world.snapshot()['team/red/own'], 'own');
    red.peer = RED;
    t.strictSame([await red.vfs.sync(), world.snapshot()['team/red/own']], [[], 'own late']);
  }),
);
