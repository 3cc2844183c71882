/** Sample 9P messages, with their bytes written out from the manual pages, field by field. */

/** Builds a frame from its type and its fields in hex, adding the size and the tag 0x0102. */
export function frame(type, fields) {
  const body = Buffer.from(fields.replaceAll(' ', ''), 'hex');
  return Buffer.concat([Buffer.from([body.length + 7, 0, 0, 0, type, 2, 1]), body]);
}

const qid = { type: 0x80, version: 2, path: 3n };
const QID = '80 02000000 0300000000000000';
const stat = {
  type: 1,
  dev: 2,
  qid,
  mode: 0o644,
  atime: 4,
  mtime: 5,
  length: 6n,
  name: 'n',
  uid: 'u',
  gid: 'g',
  muid: 'm',
};
const STAT = `0100 02000000 ${QID} a4010000 04000000 05000000 0600000000000000 01006e 010075 010067 01006d`;
const time = (seconds) => ({ seconds, nanoseconds: seconds + 1n });
const u64 = (...values) => values.map((value) => value.toString(16).padStart(2, '0').padEnd(16, '0')).join(' ');

/** For each dialect: [kind, type, request, the request in hex, reply, the reply in hex]. */
// prettier-ignore
export const EXCHANGES = {
  '9P2000': [
    ['version', 100, { msize: 8192, version: '9P2000' }, '00200000 0600 395032303030', { msize: 512, version: 'x' }, '00020000 010078'],
    ['attach', 104, { fid: 1, afid: 0xffffffff, uname: 'u', aname: '' }, '01000000 ffffffff 010075 0000', { qid }, QID],
    ['flush', 108, { oldtag: 7 }, '0700', {}, ''],
    ['walk', 110, { fid: 1, newfid: 2, names: ['a', '\xff'] }, '01000000 02000000 0200 010061 0100ff', { qids: [qid] }, `0100 ${QID}`],
    ['open', 112, { fid: 1, mode: 0x11 }, '01000000 11', { qid, iounit: 9 }, `${QID} 09000000`],
    ['create', 114, { fid: 1, name: 'a', perm: 0x800001ed, mode: 0 }, '01000000 010061 ed010080 00', { qid, iounit: 0 }, `${QID} 00000000`],
    ['read', 116, { fid: 1, offset: 2n ** 32n, count: 3 }, '01000000 0000000001000000 03000000', { data: Buffer.from('hi') }, '02000000 6869'],
    ['write', 118, { fid: 1, offset: 2n, data: Buffer.from('hi') }, `01000000 ${u64(2)} 02000000 6869`, { count: 2 }, '02000000'],
    ['clunk', 120, { fid: 1 }, '01000000', {}, ''],
    ['remove', 122, { fid: 1 }, '01000000', {}, ''],
    ['stat', 124, { fid: 1 }, '01000000', { stat }, `3500 3300 ${STAT}`],
    ['wstat', 126, { fid: 1, stat }, `01000000 3500 3300 ${STAT}`, {}, ''],
  ],
  '9P2000.u': [
    ['attach', 104, { fid: 1, afid: 2, uname: '', aname: 'a', numericUname: 3 }, '01000000 02000000 0000 010061 03000000', { qid }, QID],
    ['create', 114, { fid: 1, name: 'a', perm: 0x02000000, mode: 0, extension: 't' }, '01000000 010061 00000002 00 010074', { qid, iounit: 0 }, `${QID} 00000000`],
    ['stat', 124, { fid: 1 }, '01000000', { stat: { ...stat, extension: 'e', numericUid: 7, numericGid: 8, numericMuid: 9 } }, `4400 4200 ${STAT} 010065 07000000 08000000 09000000`],
  ],
  '9P2000.L': [
    ['lopen', 12, { fid: 1, flags: 0o1002 }, '01000000 02020000', { qid, iounit: 0 }, `${QID} 00000000`],
    ['lcreate', 14, { fid: 1, name: 'a', flags: 2, mode: 3, gid: 4 }, '01000000 010061 02000000 03000000 04000000', { qid, iounit: 0 }, `${QID} 00000000`],
    ['symlink', 16, { fid: 1, name: 'a', target: 'b', gid: 2 }, '01000000 010061 010062 02000000', { qid }, QID],
    ['mknod', 18, { fid: 1, name: 'a', mode: 2, major: 3, minor: 4, gid: 5 }, '01000000 010061 02000000 03000000 04000000 05000000', { qid }, QID],
    ['getattr', 24, { fid: 1, mask: 2n }, `01000000 ${u64(2)}`,
      { valid: 1n, qid, mode: 2, uid: 3, gid: 4, nlink: 5n, rdev: 6n, size: 7n, blockSize: 8n, blocks: 9n, atime: time(10n), mtime: time(12n), ctime: time(14n), btime: time(16n), generation: 18n, dataVersion: 19n },
      `${u64(1)} ${QID} 02000000 03000000 04000000 ${u64(5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19)}`],
    ['setattr', 26, { fid: 1, valid: 2, mode: 3, uid: 4, gid: 5, size: 6n, atime: time(7n), mtime: time(9n) }, `01000000 02000000 03000000 04000000 05000000 ${u64(6, 7, 8, 9, 10)}`, {}, ''],
    ['xattrcreate', 32, { fid: 1, name: 'a', size: 2n, flags: 3 }, `01000000 010061 ${u64(2)} 03000000`, {}, ''],
    ['fsync', 50, { fid: 1, dataOnly: 1 }, '01000000 01000000', {}, ''],
    ['lock', 52, { fid: 1, type: 2, flags: 3, start: 4n, length: 5n, processId: 6, clientId: 'c' }, `01000000 02 03000000 ${u64(4, 5)} 06000000 010063`, { status: 1 }, '01'],
    ['link', 70, { fid: 1, otherFid: 2, name: 'a' }, '01000000 02000000 010061', {}, ''],
    ['renameat', 74, { fid: 1, name: 'a', otherFid: 2, newName: 'b' }, '01000000 010061 02000000 010062', {}, ''],
    ['unlinkat', 76, { fid: 1, name: 'a', flags: 0x200 }, '01000000 010061 00020000', {}, ''],
  ],
};
