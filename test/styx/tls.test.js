import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import t from 'tap';
import { readKeyFile } from '../../dist/serve/keys.js';
import { StyxClient } from '../../dist/styx/client.js';
import { dialTls } from '../../dist/styx/tls.js';
import { exactly } from '../support/assertions.js';
import { eventually, MAIN, startUntil } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { scratchFor } from '../support/scratch.js';
import { ROOT_FID } from '../support/styx.js';

async function keyedRig(t) {
  const rig = await Rig.start(t, {
    files: { f: 'a secret text' },
    mounts: 0,
    serve: ['--listen', 'tls://127.0.0.1:0'],
  });
  rig.port = Number(/tls:\/\/127.0.0.1:(\d+)/.exec(rig.server.output)[1]);
  rig.env.KEYS = `--state-dir ${rig.stateDir}`;
  rig.keyFile = async (name, flags = '') => rig.sh(`jcfs key add ${name} ${flags} $KEYS >$T/${name}; echo $T/${name}`);
  rig.keyedClient = async (...key) => {
    const client = await rig.addClient(['--key-file', await rig.keyFile(...key)]);
    client.source = client.source.replace('tcp', 'tls');
    return client;
  };
  return rig;
}

t.test('with no --listen, serve uses TLS on loopback, makes a key and prints the command that mounts it', async (t) => {
  const rig = new Rig(t);
  await rig.sh('mkdir mnt; echo hello >$S/f');
  rig.server = await startUntil(
    process.execPath,
    [MAIN, 'serve', rig.export],
    /mount it with: (jcfs mount tls:\/\/127.0.0.1:5640 .*)\n/,
    { env: rig.env },
  );
  t.equal(
    await rig.sh(`${rig.server.match[1].replace('MOUNTPOINT', 'mnt')}; cat mnt/f; jcfs key list | cut -d' ' -f1`),
    'hello\nfirst',
  );
  t.equal(await rig.sh('find $HOME/.cache/jcfs $HOME/.local/state/jcfs -perm /077'), '', 'all of it is private');
  t.equal(await rig.sh("findmnt -no VFS-OPTIONS mnt | grep -o 'nosuid,nodev'"), 'nosuid,nodev');
});

t.test('the link is encrypted with forward secrecy, and a wrong key is an error', async (t) => {
  const rig = await keyedRig(t);
  const client = await rig.keyedClient('laptop');
  let wire = '';
  client.link.filter = (chunk) => (wire += chunk.toString('latin1'));
  await client.mount();
  t.equal(await rig.sh('cat $M/f; jcfs umount $M'), 'a secret text');
  t.ok(wire.length > 500, 'the traffic was recorded');
  t.notMatch(wire, /secret text|9P2000/);

  const key = readKeyFile(client.flags[1]);
  const socket = dialTls({ host: '127.0.0.1', port: rig.port }, key);
  await once(socket, 'secureConnect');
  t.match(socket.getCipher().name, /^ECDHE-PSK-/);
  socket.destroy();
  for (const [id, secret] of [
    [key.id, '0'.repeat(64)],
    ['0'.repeat(16), key.secret.toString('hex')],
  ]) {
    writeFileSync(client.flags[1], `jcfs-key-1:${id}:${secret}`);
    await t.rejects(client.mount(), /refused the key/, 'even with a cache that could work offline');
  }
  t.match(await rig.attempt(`jcfs mount ${client.source} $M`), { status: 1, stderr: /needs --key-file/ });
});

t.test('revoking ends live connections, and the cache comes back with a new key and its unsent work', async (t) => {
  const rig = await keyedRig(t);
  const client = await (await rig.keyedClient('laptop')).mount();
  await rig.sh('ls $M; jcfs key revoke laptop $KEYS; echo unsent >$M/g');
  t.match(await rig.attempt('jcfs sync $M'), { status: 1, stderr: /refuses this mount.*refused the key/ });
  t.match(await rig.sh('jcfs status $M; ls $S; jcfs umount $M'), /refused by the server[^]*\nf\n/);
  await rig.keyFile('laptop');
  await client.mount();
  t.equal(await rig.sh('jcfs sync $M; cat $S/g'), 'unsent');
});

t.test('a read-only key changes nothing, and says so at the call', async (t) => {
  const rig = await keyedRig(t);
  const client = await (await rig.keyedClient('guest', '--read-only')).mount();
  t.match(
    await rig.attempt('cat $M/f; touch $M/g'),
    exactly({ stdout: 'a secret text', stderr: /Read-only file system/ }),
  );
  const raw = new StyxClient(dialTls({ host: '127.0.0.1', port: rig.port }, readKeyFile(client.flags[1])));
  t.teardown(() => raw.close());
  await raw.negotiate();
  await raw.attach(ROOT_FID, '');
  await t.rejects(raw.request('unlinkat', { fid: ROOT_FID, name: 'f', flags: 0 }), { code: 'EROFS' });
  t.match(await rig.sh('jcfs key list $KEYS'), /guest +read-only/);
});

t.test('a journal belongs to its key, and a cache with another key gets a new one', async (t) => {
  const rig = await keyedRig(t);
  const client = await (await rig.keyedClient('one')).mount();
  const listed = async () => JSON.parse(await rig.sh('jcfs caches --json $KEYS'));
  const [first] = await listed();
  t.hasStrict(first, { key: 'one', isConnected: true });
  await rig.sh('cat $M/f');
  await client.goOffline();
  await rig.sh('echo " and more" >>$M/f; jcfs umount $M');
  client.link.up();
  client.flags[1] = await rig.keyFile('two');
  await client.mount();
  t.equal(await rig.sh('jcfs sync $M; cat $S/*'), 'a secret text and more');
  t.hasStrict(
    (await listed()).find(({ uuid }) => uuid === first.uuid),
    { key: 'one', isConnected: false },
  );
  await rig.sh(`jcfs caches --forget ${first.uuid} $KEYS`);
  const [{ uuid }] = await listed();
  await client.umount();
  await eventually(async () => /key two +away/.test(await rig.sh('jcfs caches $KEYS')));
  await rig.server.stop();
  t.equal(
    await rig.sh(`jcfs caches --forget ${uuid} $KEYS; jcfs caches $KEYS`),
    'there are no caches',
    'also while it is stopped',
  );
});

t.test('a key file works however an editor saved it', async (t) => {
  const path = `${scratchFor(t)}/key`;
  const [id, secret] = ['0123456789abcdef', 'ab'.repeat(32)];
  const text = `# The key "é".\njcfs-key-1:${id}:${secret}\n`;
  const windows = `\ufeff\r\n${text.replaceAll('\n', ' \r\n\r\n')}`;
  const utf16 = Buffer.from(windows, 'utf16le');
  for (const bytes of [
    text,
    text.trim(),
    windows,
    utf16,
    Buffer.from(utf16).swap16(),
    text.replace('abab', 'ab\nab'),
    text.toUpperCase(),
  ]) {
    writeFileSync(path, bytes);
    t.strictSame(readKeyFile(path), { id, secret: Buffer.from(secret, 'hex') });
  }
  for (const [bytes, message] of [
    ['', /is empty: .*one whole key/],
    ['# a comment', /has no jcfs key/],
    [text.slice(0, -5), /cut short.*one whole key/],
    [text + text.replace('0123', '3210'), /has 2 keys.*one whole key/],
    [text.replace('-1:', '-2:'), /newer jcfs/],
  ]) {
    writeFileSync(path, bytes);
    t.throws(() => readKeyFile(path), { message });
  }
});

t.test('a key is not made in a state folder that does not exist', async (t) => {
  const rig = new Rig(t);
  const add = (name) => rig.attempt(`jcfs key add ${name} --state-dir $T/mistyped`);
  t.match(await add('first'), { status: 1, stdout: /^$/, stderr: /no state folder .*mistyped: check --state-dir/ });
  t.equal(await rig.sh('ls $T; mkdir $T/mistyped'), '');
  t.match(await add('second'), { status: 0, stdout: /jcfs-key-1:/, stderr: /^$/ });
  t.match(await rig.attempt('jcfs key add third --export $S'), { status: 0, stderr: /is new/ });
  t.match(await rig.attempt('jcfs key list --state-dir $T/none'), { status: 0, stderr: /does not exist/ });
  const addWith = (umask) => rig.sh(`umask ${umask}; jcfs key add k${umask} --state-dir $T/mistyped 2>&1 >$T/${umask}`);
  t.match(await addWith('022'), /others can read/);
  t.equal(await addWith('077'), '');
});
