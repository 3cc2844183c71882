import t from 'tap';
import { FsError } from '../../dist/base/errors.js';
import { Codec } from '../../dist/styx/codec.js';
import { Deframer } from '../../dist/styx/framing.js';
import { EXCHANGES, frame } from './exchanges.js';

const plain = (value) => JSON.stringify(value, (_, field) => (typeof field === 'bigint' ? `${field}n` : field));

for (const [dialect, exchanges] of Object.entries(EXCHANGES)) {
  const codec = new Codec(dialect);
  for (const [kind, type, request, requestHex, reply, replyHex] of exchanges) {
    t.test(`${dialect} ${kind}`, async (t) => {
      t.strictSame(codec.encodeRequest(kind, 0x102, request), frame(type, requestHex));
      t.strictSame(codec.encodeReply(kind, 0x102, reply), frame(type + 1, replyHex));
      t.equal(plain(codec.decodeRequest(frame(type, requestHex))), plain({ kind, body: request }));
      t.equal(plain(codec.decodeReply(kind, frame(type + 1, replyHex))), plain(reply));
    });
  }
}

t.test('each dialect has its own error', async (t) => {
  const text = `1900 ${Buffer.from('No such file or directory').toString('hex')}`;
  const frames = {
    '9P2000': frame(107, text),
    '9P2000.u': frame(107, `${text} 02000000`),
    '9P2000.L': frame(7, '02000000'),
  };
  for (const [dialect, bytes] of Object.entries(frames)) {
    t.strictSame(new Codec(dialect).encodeError(0x102, new FsError('ENOENT')), bytes);
    t.equal(new Codec(dialect).decodeReply('clunk', bytes).code, 'ENOENT');
  }
});

t.test('frames are found however the stream is cut', async (t) => {
  const frames = [frame(120, '01000000'), frame(108, '0700'), frame(121, '')];
  const stream = Buffer.concat(frames);
  for (let step = 1; step <= stream.length; step++) {
    const [deframer, found] = [new Deframer(), []];
    for (let at = 0; at < stream.length; at += step) {
      deframer.push(stream.subarray(at, at + step));
      for (let next = deframer.next(); next; next = deframer.next()) found.push(next);
    }
    t.strictSame(found, frames);
  }
});
