import t from 'tap';
import { systemClock } from '../../dist/base/clock.js';
import { Signal } from '../../dist/base/waiting.js';
import { Standby } from '../../dist/controller/9p/standby.js';
import { KEYLESS } from '../../dist/controller/peer.js';
import { PieceSource } from '../../dist/remote/group/piece-source.js';
import { StyxClient } from '../../dist/styx/client.js';
import { streamPair } from '../../dist/styx/transport.js';

const REQUEST = { id: 1, version: 2, ctime: 3n, offset: 4, length: 5 };

async function connect(t, peer) {
  const asked = [];
  const standby = new Standby({
    group: { changed: new Signal(), describe: () => ({}) },
    whyUnavailable: () => 'no leader',
    readPiece: async (request, folder) => (asked.push({ ...request, folder }), Buffer.alloc(request.length, 'x')),
  });
  const [near, far] = streamPair();
  standby.accept(far, peer);
  const client = new StyxClient(near);
  t.teardown(() => client.close());
  await client.negotiate();
  const fetch = (changes) =>
    new PieceSource(client, systemClock).fetch({ ...REQUEST, aname: '', mayDeflate: false, ...changes }, 60_000);
  return { standby, client, asked, fetch };
}

t.test("a piece must lie below the key's folder and the mount's", async (t) => {
  const { asked, fetch } = await connect(t, { keyId: 'k', readOnly: true, folder: ['team'] });
  t.equal(String((await fetch({ aname: 'a/b' })).data), 'xxxxx');
  t.equal(await fetch({ aname: '../other' }), undefined);
  t.equal(await fetch({ length: 2 << 20 }), undefined);
  t.same(asked, [{ ...REQUEST, folder: ['team', 'a', 'b'] }]);
});

t.test('a piece is deflated for a slow link', async (t) => {
  const { data, wireBytes } = await (await connect(t, KEYLESS)).fetch({ length: 100_000, mayDeflate: true });
  t.ok(data.equals(Buffer.alloc(100_000, 'x')) && wireBytes < 1000);
});

t.test('the export cannot be attached', async (t) => {
  const { client } = await connect(t, KEYLESS);
  await t.rejects(client.attach(client.newFid(), ''), { code: 'ENOTCONN' });
});

t.test('a connection ends when its key is revoked, or expires', async (t) => {
  const revoked = await connect(t, { keyId: 'k', readOnly: false });
  revoked.standby.disconnect(({ keyId }) => keyId === 'k');
  t.equal(await revoked.fetch(), undefined);
  const expiring = await connect(t, { keyId: 'k', readOnly: false, expiresMs: Date.now() + 500 });
  t.match(await expiring.client.closed, { code: 'ENOTCONN' });
});
