import { constants } from 'node:os';
import t from 'tap';
import { FsError } from '../../../dist/base/errors.js';
import { silentLog } from '../../../dist/base/log.js';
import { SyntheticNode } from '../../../dist/controller/9p/synthetic-node.js';
import { ServerConnection } from '../../../dist/styx/server/connection.js';
import { listen } from '../../../dist/styx/transport.js';
import { diodRig, speakOnly } from '../../support/foreign.js';
import { eventually } from '../../support/processes.js';
import { Rig } from '../../support/rig.js';

/** A synthetic tree in the manner of Plan 9's /net. */
function deviceTree(seen) {
  const text = (make) => () => {
    const bytes = Buffer.from(make());
    return {
      read: async (offset, count) => bytes.subarray(offset, offset + count),
      close: async () => seen.push('closed'),
    };
  };
  let [connections, reads] = [0, 0];
  const ctl = async (_, data) =>
    String(data).startsWith('bad') ? Promise.reject(new FsError('EINVAL')) : seen.push(String(data)) && data.length;
  const blocked = (_, __, signal) =>
    new Promise((___, reject) => {
      seen.push('waiting');
      signal.addEventListener('abort', () => seen.push('flushed') && reject(new FsError('EINTR')));
    });
  const children = {
    clone: { mode: 0o666, open: text(() => `${connections++}\n`) },
    counter: { mode: 0o444, open: () => ({ read: async () => Buffer.from(`${reads++}\n`) }) },
    ctl: { mode: 0o222, open: () => ({ write: ctl }) },
    event: { mode: 0o444, open: () => ({ read: blocked }) },
  };
  return new SyntheticNode({ children });
}

for (const dialect of ['9P2000.L', '9P2000']) {
  t.test(`device files over ${dialect}`, async (t) => {
    const [rig, seen] = [new Rig(t), []];
    const root = deviceTree(seen);
    const listener = await listen(
      { transport: 'tcp', host: '127.0.0.1', port: 0, aname: '' },
      (stream) => new ServerConnection(stream, { attach: async () => root }, silentLog),
    );
    rig.cleanups.push(() => listener.close());
    rig.port = listener.address.port;
    const client = await rig.addClient(['--window', '1h']);
    if (dialect === '9P2000') speakOnly(client.link, dialect);
    await client.mount();

    t.equal(
      await rig.sh('cd $M; stat -c %s clone; exec 3<clone 4<clone; cat <&4; cat <&3; cat clone'),
      '0\n1\n0\n2',
      'each open has its own fid',
    );
    await eventually(() => seen.filter((event) => event === 'closed').length === 3);
    t.equal(
      await rig.python(`f = os.open(M + '/counter', 0); print(os.pread(f, 9, 0), os.pread(f, 9, 0))`),
      "b'0\\n' b'1\\n'",
    );
    seen.length = 0;
    t.match(await rig.attempt('/bin/echo bad >$M/ctl'), { status: 1, stderr: /write error: Invalid argument/ });
    await rig.sh('{ echo one; echo two; } >$M/ctl');
    t.strictSame(
      seen.filter((event) => event !== 'closed'),
      ['one\n', 'two\n'],
    );

    // Ten seconds are longer than the silence after which a mount gives up on its server.
    const waiting = rig.attempt(`cat $M/event & until [ -e $T/go ]; do sleep 0.02; done
      sleep ${dialect === '9P2000' ? 0 : 10}; kill $!; wait $!`);
    await eventually(() => seen.includes('waiting'));
    t.equal(await rig.sh('cat $M/clone'), '3', 'a blocked read holds up nothing else');
    await rig.sh('touch $T/go');
    t.strictSame(await waiting, { status: 128 + constants.signals.SIGTERM, stdout: '', stderr: '' });
    await eventually(() => seen.includes('flushed'));
  });
}

t.test("diod's ctl tree", async (t) => {
  const rig = await diodRig(t, { mounts: 0 });
  const client = await rig.addClient();
  client.source += '/ctl';
  await client.mount();
  t.match(await rig.sh('stat -c %s $M/version; cat $M/version $M/exports'), new RegExp(`^0\ndiod-.*\n${rig.export}`));
  t.not(await rig.sh('cat $M/date'), await rig.sh('sleep 0.01; cat $M/date'));
});
