/** The rules for attachments that members, mounts and commands share. */
import { createHmac } from 'node:crypto';
import { isFileName, nameFromText } from '../base/names.js';
import type { SharedKey } from '../styx/tls.js';
import type { Attachment } from './group.js';

export const MAX_ATTACHMENTS = 1000;
export const MAX_PATH_BYTES = 1024;

/** Whether the path is relative, and in its shortest form. */
export const isAttachmentPath = (path: string): boolean =>
  Buffer.byteLength(path) <= MAX_PATH_BYTES && path.split('/').map(nameFromText).every(isFileName);

/** The group's name and UUID become part of a file name in a mount's cache. */
export function isAttachment(found: unknown): found is Attachment {
  const { name, export: uuid, id, path, addresses } = (found ?? {}) as Record<string, unknown>;
  return (
    typeof name === 'string' &&
    /^\w[\w.-]{0,63}$/.test(name) &&
    typeof uuid === 'string' &&
    /^[0-9a-f-]{36}$/.test(uuid) &&
    typeof id === 'string' &&
    typeof path === 'string' &&
    isAttachmentPath(path) &&
    Array.isArray(addresses) &&
    addresses.every((address) => typeof address === 'string')
  );
}

/** Those that are below the folder, with their paths from there. */
export function attachmentsBelow<Item extends { path: string }>(all: Item[], folder: string): Item[] {
  if (folder === '') return all;
  return all.flatMap((one) =>
    one.path.startsWith(`${folder}/`) ? { ...one, path: one.path.slice(folder.length + 1) } : [],
  );
}

/**
 * The key with which the holder of `key` gets into an attached group. The mount and the group that made `key` both derive
 * it. It does not lead back to `key`, so the attached group can pose as the holder nowhere else. A detach revokes it,
 * and a revocation is final, so each attachment has another.
 */
export function keyForAttached({ id, secret }: SharedKey, group: Pick<Attachment, 'export' | 'id'>): SharedKey {
  const derive = (what: string): Buffer =>
    createHmac('sha256', secret).update(`jcfs attached ${what} ${id} ${group.export} ${group.id}`).digest();
  return { id: derive('id').subarray(0, 8).toString('hex'), secret: derive('secret') };
}
