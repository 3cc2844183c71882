// The jcfs command, for a mount that now and then sends a wrong hash, or guesses from a damaged basis. It also packs
// the records of its few files as often as it can, and has a clock that is minutes off.
import { FileRecords } from '../../dist/fuse/direct/file-records.js';
import { Bases } from '../../dist/store/bases.js';
import { OutgoingBatch } from '../../dist/vfs/journaled/write/outgoing-batch.js';

const [{ now }, skewMs] = [Date, Math.round((Math.random() - 0.5) * 600_000)];
Date.now = () => now() + skewMs;

const strikes = () => Math.random() < 0.05;

const { add } = OutgoingBatch.prototype;
OutgoingBatch.prototype.add = function (shipment, delta) {
  add.call(this, shipment, delta.hash && strikes() ? { ...delta, hash: Buffer.alloc(32) } : delta);
};

const { read } = Bases.prototype;
Bases.prototype.read = function (source, range) {
  const bytes = read.call(this, source, range);
  return bytes && strikes() ? Buffer.from(bytes).fill('?', 0, 1) : bytes;
};

const { ensure } = FileRecords.prototype;
FileRecords.prototype.ensure = function (ino) {
  if (strikes()) setImmediate(() => this.packIdle());
  return ensure.call(this, ino);
};

await import('../../dist/cli/main.js');
