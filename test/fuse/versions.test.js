/** jcfs must not use features that older kernels and versions of Node lack. */
import { closeSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Reader, Writer } from '../../dist/base/bytes.js';
import { Notifier } from '../../dist/fuse/direct/notifier.js';
import { initReply, readOffer } from '../../dist/fuse/direct/protocol.js';
import { ROOT } from '../support/processes.js';
import { scratchFor } from '../support/scratch.js';

const INIT_EXT = 1 << 30;
const offerOf = (...words) =>
  readOffer(new Reader(words.reduce((writer, word) => writer.u32(word), new Writer()).finish()));
const LINUX_5_4 = offerOf(7, 31, 131072, 0x3ffffff);
const LINUX_6_1 = offerOf(7, 37, 131072, INIT_EXT | 0x3ffffff, 0b11);
const LINUX_6_6 = offerOf(7, 39, 131072, INIT_EXT | 0x3ffffff, 0b11111);
const OFFERS = [LINUX_5_4, LINUX_6_1, LINUX_6_6];

t.test('the second word of flags has only what was offered', async (t) => {
  const flags2 = (offer) => initReply({ handles: { allowsSharedMaps: true } }, offer).readUInt32LE(32);
  t.strictSame(OFFERS.map(flags2), [0, 0, 0b10000]);
});

t.test('a name is expired without being dropped only where the kernel offers that', async (t) => {
  const path = join(scratchFor(t), 'device');
  const flags = [];
  for (const offer of OFFERS) {
    const fd = openSync(path, 'w');
    await new Notifier(fd, offer).entry({ folder: 1, name: 'name' }, false);
    closeSync(fd);
    flags.push(readFileSync(path).readUInt32LE(28));
  }
  t.strictSame(flags, [0, 0, 1]);
});

t.test('the package admits only versions of Node that have zlib.crc32', async (t) => {
  t.equal(JSON.parse(readFileSync(`${ROOT}package.json`)).engines.node, '^20.15.0 || >=22.2.0');
});
