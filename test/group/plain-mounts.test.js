import { readFileSync, renameSync } from 'node:fs';
import t from 'tap';
import { S_IFLNK, S_IFREG } from '../../dist/base/attributes.js';
import { COHERENCE_MODES } from '../../dist/mount/coherence.js';
import { Store } from '../../dist/store/store.js';
import { World } from '../simulation/world.js';
import { StandInGroup } from '../support/stand-in-group.js';
import { USER, VfsClient } from '../support/vfs-client.js';

const READ_WRITE = { read: true, write: true, truncate: false, exclusive: true };

/** A cache without a journal, which is given a follower's address. */
function withMount(coherence, files, body) {
  return World.run({ files, caches: 0 }, async (world) => {
    const group = await new StandInGroup(world).found();
    const clock = world.time.clock();
    const store = new Store(`${world.root}/plain.db`, clock);
    const log = world.logFor('plain', { isOver: false });
    const options = { store, clock, log, limit: { bytes: 1 << 30 }, user: USER };
    const { vfs, start } = await COHERENCE_MODES[coherence].create(options, {
      aname: '',
      ...group.remote(['c'], clock),
    });
    await start();
    const client = new VfsClient(vfs);
    const opened = (ino, handle) => ({
      write: (offset, text) => vfs.write(ino, offset, Buffer.from(text), {}, { ...USER, handle }),
      read: async () => String(await vfs.read(ino, 0, 1 << 20, { ...USER, handle })),
      truncate: (size) => vfs.change(ino, { size }, { ...USER, handle }),
      sync: () => vfs.fsync(ino),
      close: () => vfs.handles.release(handle),
    });
    client.createOpen = async (path) => {
      const { ino, handle } = await vfs.handles.create(await client.entry(path), S_IFREG | 0o644, READ_WRITE, USER);
      return opened(ino, handle);
    };
    client.open = async (path) => {
      const ino = await client.ino(path);
      return opened(ino, (await vfs.handles.open(ino, READ_WRITE, USER)).handle);
    };
    await body(client, group, world).finally(() => vfs.close());
  });
}

/** Makes each kind of call. Most of them fail if they are carried out twice. */
async function work(client, folder) {
  await client.mkdir(folder);
  const file = await client.createOpen(`${folder}/new`);
  await file.write(0, 'first and more');
  await file.truncate(5);
  await file.sync();
  await client.rename(`${folder}/new`, `${folder}/renamed`);
  await file.write(5, ' second');
  await client.link(`${folder}/renamed`, `${folder}/kept`);
  await client.remove(`${folder}/renamed`);
  const ino = await client.ino(`${folder}/kept`);
  await client.vfs.setXattr(ino, 'user.a', Buffer.from('1'), undefined, USER);
  await client.vfs.setXattr(ino, 'user.a', undefined, undefined, USER);
  await client.change(`${folder}/kept`, { mode: 0o600 });
  const link = await client.vfs.create(
    await client.entry(`${folder}/link`),
    { mode: S_IFLNK | 0o777, target: 'x' },
    USER,
  );
  const seen = [
    await file.read(),
    await client.vfs.readLink(link),
    await client.vfs.xattrs(ino),
    await client.list(folder),
  ];
  await file.close();
  return seen;
}

for (const coherence of ['close-to-open', 'none']) {
  t.test(`no call fails at a handover, and none is carried out twice: ${coherence}`, (t) =>
    withMount(coherence, { empty: '' }, async (client, group, world) => {
      let calls = 0;
      world.hooks.delay = () => ++calls % 3 === 0 && world.pause(3);
      const empty = await client.open('empty');
      let isDone = false;
      const workers = ['one', 'two'].map(async (name) => {
        const results = new Set();
        for (let round = 0; !isDone; round++) results.add(JSON.stringify(await work(client, name + round)));
        return [...results].map((text) => JSON.parse(text));
      });
      const handOver = async () => {
        for (let count = 0; count < 40; count++)
          await world.pause(12 + (count % 13)).then(() => group.handOver('bca'[count % 3]));
        isDone = true;
      };
      const [, ...results] = await Promise.all([handOver(), ...workers]);
      for (const result of results) t.same(result, [['first second', 'x', [], ['kept', 'link']]]);
      await empty.write(0, 'late');
      t.equal(readFileSync(`${world.export}/empty`, 'utf8'), 'late');
      t.match(client.vfs.status().group, { epoch: 41 });
    }),
  );
}

t.test('an open file goes on after another program has changed and moved it', (t) =>
  withMount('close-to-open', { f: 'old text' }, async (client, group, world) => {
    const file = await client.open('f');
    world.outside((at) => renameSync(at('f'), at('g')));
    await world.pause(100);
    await group.handOver('b');
    await file.write(0, 'new');
    t.same(world.snapshot(), { g: 'new text' });
  }),
);

for (const how of ['cut', 'silence']) {
  t.test(`a change that a lost leader may have made fails, and a read goes on (${how})`, (t) =>
    withMount('none', { f: 'text', g: 'other' }, async (client, group, world) => {
      const [f, g] = [await client.open('f'), await client.open('g')];
      let writes = 0;
      world.hooks.afterChange = (name) => name === 'write' && ++writes === 1 && group.loseLeader(how);
      const writing = t.rejects(f.write(4, ' more'), { code: 'EIO' });
      await world.pause(5);
      const reading = g.read();
      await world.pause(4500);
      await group.elect('b');
      const readyMs = world.time.now;
      t.equal(await reading, 'other');
      t.ok(world.time.now - readyMs < 100);
      await writing;
      t.equal(writes, 1);
      await f.write(9, '!');
      t.equal(world.snapshot().f, 'text more!');
    }),
  );
}

t.test('without a leader for long, calls fail at once, and go on when there is one', (t) =>
  withMount('none', { f: 'text' }, async (client, group, world) => {
    group.loseLeader();
    await t.rejects(client.list(''), { code: 'EIO' });
    const startMs = world.time.now;
    await t.rejects(client.list(''), /leader is out of reach/);
    t.ok(world.time.now - startMs < 100);
    await group.elect('c');
    t.same(await client.list(''), ['f']);
  }),
);
