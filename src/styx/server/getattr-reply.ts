import { splitTime } from '../../base/attributes.js';
import { GETATTR_BASIC } from '../constants.js';
import type { Reply } from '../messages.js';
import type { Description } from './service.js';

function wireTime(time: bigint): Reply<'getattr'>['mtime'] {
  const [seconds, nanoseconds] = splitTime(time);
  return { seconds, nanoseconds: BigInt(nanoseconds) };
}

export function getattrReply({ qid, attributes }: Description): Reply<'getattr'> {
  return {
    ...attributes,
    valid: GETATTR_BASIC,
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
