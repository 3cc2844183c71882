/** Uses jcfs's own 9P client in the ways of Linux's. */
import { readdirSync, readFileSync } from 'node:fs';
import { forEachAtOnce } from '../../dist/base/waiting.js';
import { ROOT_FID, walkTo } from '../support/styx.js';

export const DIALECTS = ['9P2000', '9P2000.u', '9P2000.L'];
const [WRITE_ONLY, READ_AND_WRITE] = [1, 2];

export async function clone(client, fid, names = []) {
  const newfid = client.newFid();
  await client.walk(fid, newfid, names);
  return newfid;
}

export async function openClone(client, original, access) {
  const fid = await clone(client, original);
  await (client.dialect === '9P2000.L'
    ? client.request('lopen', { fid, flags: access })
    : client.request('open', { fid, mode: access }));
  return fid;
}

/** Resolves to the fid that the creation leaves open for writing. */
export async function create(client, folder, name, { mode = 0o644, gid = 0 } = {}) {
  const fid = await clone(client, folder);
  await (client.dialect === '9P2000.L'
    ? client.request('lcreate', { fid, name, flags: WRITE_ONLY, mode, gid })
    : client.request('create', { fid, name, perm: mode, mode: WRITE_ONLY }));
  return fid;
}

/** Creates a file as under cache=loose. Resolves to the two fids that Linux then keeps. */
export async function createCached(client, folder, name, options) {
  const opened = await create(client, folder, name, options);
  const named = await clone(client, folder, [name]);
  const writeback = await openClone(client, named, READ_AND_WRITE);
  await client.request('clunk', { fid: opened });
  return { named, writeback };
}

export async function sizeOf(client, fid) {
  if (client.dialect !== '9P2000.L') return Number((await client.request('stat', { fid })).stat.length);
  return Number((await client.request('getattr', { fid, mask: 0x7ffn })).size);
}

/** Keeps a fid for each of the files of `manyFiles`, walked from that of its folder. Resolves to the fids, in order. */
export async function keepFids(client, count, perFolder) {
  const fids = new Uint32Array(count);
  for (let first = 0; first < count; first += perFolder) {
    const folder = await walkTo(client, `d${first / perFolder}`);
    const indexes = Array.from({ length: Math.min(perFolder, count - first) }, (_, index) => first + index);
    await forEachAtOnce(indexes, 64, async (index) => (fids[index] = await clone(client, folder, [`f${index}`])));
  }
  return fids;
}

/** Makes and keeps enough fids that all earlier ones which can be parked are. */
export function ageFids(client, count = 1024) {
  return forEachAtOnce(Array(count).keys(), 64, () => clone(client, ROOT_FID));
}

export const descriptorsOf = (pid) => readdirSync(`/proc/${pid}/fd`).length;

/** The resident memory that no file backs. */
export const memoryOf = (pid) =>
  1024 * Number(/RssAnon:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'latin1'))[1]);
