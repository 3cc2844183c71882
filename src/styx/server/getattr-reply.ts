import { isAclName } from '../../base/acl.js';
import { splitTime } from '../../base/attributes.js';
import { GETATTR_ACLS, GETATTR_BASIC } from '../constants.js';
import type { Reply } from '../messages.js';
import type { Description } from './service.js';

function wireTime(time: bigint): Reply<'getattr'>['mtime'] {
  const [seconds, nanoseconds] = splitTime(time);
  return { seconds, nanoseconds: BigInt(nanoseconds) };
}

export function getattrReply({ qid, attributes, xattrs = [] }: Description, withAcls = false): Reply<'getattr'> {
  const acls = withAcls ? xattrs.filter(({ name }) => isAclName(name)) : [];
  return {
    ...attributes,
    valid: acls.length > 0 ? GETATTR_BASIC | GETATTR_ACLS : GETATTR_BASIC,
    acls,
    qid,
    nlink: BigInt(attributes.nlink),
    rdev: BigInt(attributes.rdev),
    size: BigInt(attributes.size),
    blockSize: 4096n,
    blocks: BigInt(attributes.blocks),
    atime: wireTime(attributes.atime),
    mtime: wireTime(attributes.mtime),
    ctime: wireTime(attributes.ctime),
    btime: wireTime(0n),
    generation: 0n,
    dataVersion: 0n,
  };
}
