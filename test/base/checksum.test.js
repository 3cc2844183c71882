import { randomBytes } from 'node:crypto';
import * as zlib from 'node:zlib';
import t from 'tap';
import { crc32, crc32OfPieces } from '../../dist/base/checksum.js';

const random = randomBytes(1 << 20);

t.test("a checksum is zlib's, at every length and alignment", async (t) => {
  const samples = Array.from({ length: 600 }, (_, index) => random.subarray(index % 17, 4000 + index));
  samples.push(Buffer.alloc(0), Buffer.alloc(8192), Buffer.alloc(8192, 255), random);
  t.strictSame(
    samples.map((data) => crc32(data)),
    samples.map((data) => zlib.crc32(data)),
  );
});

t.test('pieces are cut at the pages of the file', async (t) => {
  const data = random.subarray(0, 8200);
  const expected = (...ends) => ends.map((end, index) => zlib.crc32(data.subarray(ends[index - 1] ?? 0, end)));
  t.strictSame(crc32OfPieces(data, 0, 4096), expected(4096, 8192, 8200));
  t.strictSame(crc32OfPieces(data, 2 ** 40 + 4095, 4096), expected(1, 4097, 8193, 8200));
  t.strictSame(crc32OfPieces(data, 4088, 4096), expected(8, 4104, 8200));
  t.strictSame(crc32OfPieces(data.subarray(0, 100), 4090, 4096), expected(6, 100));
  t.strictSame(crc32OfPieces(data.subarray(0, 0), 5, 4096), []);
});
