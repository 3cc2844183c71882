/** Every 9P message, as a table. A reply's type number is its request's plus one. */
import { Reader } from '../base/bytes.js';
import {
  blob,
  encode,
  i64,
  type Layout,
  list,
  string,
  struct,
  type StructOf,
  u16,
  u32,
  u64,
  u8,
  type ValueOf,
} from '../base/layout.js';
import { type Dialect, GETATTR_ACLS, NO_ID } from './constants.js';

export const qidLayout = struct({ type: u8, version: u32, path: u64 });
export type Qid = ValueOf<typeof qidLayout>;

/** One entry of Rreaddir. */
export const direntLayout = struct({ qid: qidLayout, offset: u64, type: u8, name: string });

/** A field that only some dialects have. Where it is present, `absent` is written in place of undefined. */
function onlyIf<T>(present: boolean, layout: Layout<T>, absent: T): Layout<T | undefined> {
  return present
    ? { read: (r) => layout.read(r), write: (w, value) => layout.write(w, value ?? absent) }
    : { read: () => undefined, write: () => undefined };
}

/** diod 1.0 and ganesha end Tfsync before this field. */
const trailingU32: Layout<number> = { ...u32, read: (r) => (r.left > 0 ? r.u32() : 0) };

const EMPTY = '' as ValueOf<typeof string>;

// The return types below are the tables themselves, so they are left to inference.
/* eslint-disable @typescript-eslint/explicit-function-return-type */

/** A stat record preceded by its length, which is the form that a read of a folder returns. */
export function statLayout(dialect: Dialect) {
  const unix = dialect === '9P2000.u';
  const body = struct({
    type: u16,
    dev: u32,
    qid: qidLayout,
    mode: u32,
    atime: u32,
    mtime: u32,
    length: u64,
    name: string,
    uid: string,
    gid: string,
    muid: string,
    extension: onlyIf(unix, string, EMPTY),
    numericUid: onlyIf(unix, u32, NO_ID),
    numericGid: onlyIf(unix, u32, NO_ID),
    numericMuid: onlyIf(unix, u32, NO_ID),
  });
  const layout: typeof body = {
    read: (r) => body.read(new Reader(r.bytes(r.u16()))),
    write(w, stat) {
      const bytes = encode(body, stat);
      w.u16(bytes.length).bytes(bytes);
    },
  };
  return layout;
}
export type Stat = ValueOf<ReturnType<typeof statLayout>>;

/** Rstat and Twstat put a second length before the stat record. It is ignored when read, since qemu writes 0 there. */
function wrappedStat(dialect: Dialect): Layout<Stat> {
  const record = statLayout(dialect);
  return {
    read: (r) => record.read(r.skip(2)),
    write(w, stat) {
      const bytes = encode(record, stat);
      w.u16(bytes.length).bytes(bytes);
    },
  };
}

function exchange<T extends Record<string, Layout<unknown>>, R extends Record<string, Layout<unknown>>>(
  type: number,
  request: T,
  reply: R,
): { type: number; request: Layout<StructOf<T>>; reply: Layout<StructOf<R>> } {
  return { type, request: struct(request), reply: struct(reply) };
}

const fid = u32;
const qid = qidLayout;
const opened = { qid, iounit: u32 };
const time = struct({ seconds: i64, nanoseconds: u64 });
const lockRange = { start: u64, length: u64, processId: u32, clientId: string };

export function sharedExchanges(dialect: Dialect) {
  const user = { uname: string, aname: string, numericUname: onlyIf(dialect !== '9P2000', u32, NO_ID) };
  return {
    version: exchange(100, { msize: u32, version: string }, { msize: u32, version: string }),
    auth: exchange(102, { afid: fid, ...user }, { qid }),
    attach: exchange(104, { fid, afid: fid, ...user }, { qid }),
    flush: exchange(108, { oldtag: u16 }, {}),
    walk: exchange(110, { fid, newfid: fid, names: list(u16, string) }, { qids: list(u16, qid) }),
    read: exchange(116, { fid, offset: u64, count: u32 }, { data: blob }),
    write: exchange(118, { fid, offset: u64, data: blob }, { count: u32 }),
    clunk: exchange(120, { fid }, {}),
    remove: exchange(122, { fid }, {}),
  };
}

/** 9P2000 and 9P2000.u only. */
export function classicExchanges(dialect: Dialect) {
  const stat = wrappedStat(dialect);
  const extension = onlyIf(dialect === '9P2000.u', string, EMPTY);
  return {
    open: exchange(112, { fid, mode: u8 }, opened),
    create: exchange(114, { fid, name: string, perm: u32, mode: u8, extension }, opened),
    stat: exchange(124, { fid }, { stat }),
    wstat: exchange(126, { fid, stat }, {}),
  };
}

export function rerrorLayout(dialect: Dialect) {
  return struct({ message: string, errno: onlyIf(dialect === '9P2000.u', u32, 0) });
}

/* eslint-enable @typescript-eslint/explicit-function-return-type */

export const RLERROR = 7;
export const RERROR = 107;

const basicGetattr = struct({
  valid: u64,
  qid,
  mode: u32,
  uid: u32,
  gid: u32,
  nlink: u64,
  rdev: u64,
  size: u64,
  blockSize: u64,
  blocks: u64,
  atime: time,
  mtime: time,
  ctime: time,
  btime: time,
  generation: u64,
  dataVersion: u64,
});
const aclsLayout = list(u8, struct({ name: string, value: blob }));

const getattrLayout: Layout<ValueOf<typeof basicGetattr> & { acls?: ValueOf<typeof aclsLayout> }> = {
  read(reader) {
    const basic = basicGetattr.read(reader);
    return basic.valid & GETATTR_ACLS ? { ...basic, acls: aclsLayout.read(reader) } : basic;
  },
  write(writer, reply) {
    basicGetattr.write(writer, reply);
    if (reply.valid & GETATTR_ACLS) aclsLayout.write(writer, reply.acls ?? []);
  },
};

export const linuxExchanges = {
  statfs: exchange(
    8,
    { fid },
    {
      type: u32,
      blockSize: u32,
      blocks: u64,
      freeBlocks: u64,
      availableBlocks: u64,
      files: u64,
      freeFiles: u64,
      fsid: u64,
      nameLength: u32,
    },
  ),
  lopen: exchange(12, { fid, flags: u32 }, opened),
  lcreate: exchange(14, { fid, name: string, flags: u32, mode: u32, gid: u32 }, opened),
  symlink: exchange(16, { fid, name: string, target: string, gid: u32 }, { qid }),
  mknod: exchange(18, { fid, name: string, mode: u32, major: u32, minor: u32, gid: u32 }, { qid }),
  rename: exchange(20, { fid, otherFid: fid, name: string }, {}),
  readlink: exchange(22, { fid }, { target: string }),
  getattr: { type: 24, request: struct({ fid, mask: u64 }), reply: getattrLayout },
  setattr: exchange(26, { fid, valid: u32, mode: u32, uid: u32, gid: u32, size: u64, atime: time, mtime: time }, {}),
  xattrwalk: exchange(30, { fid, newfid: fid, name: string }, { size: u64 }),
  xattrcreate: exchange(32, { fid, name: string, size: u64, flags: u32 }, {}),
  readdir: exchange(40, { fid, offset: u64, count: u32 }, { data: blob }),
  fsync: exchange(50, { fid, dataOnly: trailingU32 }, {}),
  lock: exchange(52, { fid, type: u8, flags: u32, ...lockRange }, { status: u8 }),
  getlock: exchange(54, { fid, type: u8, ...lockRange }, { type: u8, ...lockRange }),
  link: exchange(70, { fid, otherFid: fid, name: string }, {}),
  mkdir: exchange(72, { fid, name: string, mode: u32, gid: u32 }, { qid }),
  renameat: exchange(74, { fid, name: string, otherFid: fid, newName: string }, {}),
  unlinkat: exchange(76, { fid, name: string, flags: u32 }, {}),
};

export type SharedKind = keyof ReturnType<typeof sharedExchanges>;
export type ClassicKind = keyof ReturnType<typeof classicExchanges>;
export type LinuxKind = keyof typeof linuxExchanges;

type Exchanges = ReturnType<typeof sharedExchanges> & ReturnType<typeof classicExchanges> & typeof linuxExchanges;
export type Kind = keyof Exchanges;
export type Request<K extends Kind> = ValueOf<Exchanges[K]['request']>;
export type Reply<K extends Kind> = ValueOf<Exchanges[K]['reply']>;
export type AnyRequest = { [K in Kind]: { kind: K; body: Request<K> } }[Kind];

/** An entry of an Rreaddir from `STAT_LISTING_OFFSET` on. Each advances the offset by one. */
export const statEntryLayout = struct({ name: string, stat: linuxExchanges.getattr.reply, isLast: u8 });
