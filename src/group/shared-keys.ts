/**
 * Keeps a member's key files equal to the group's table of keys, in both directions, so that "jcfs key" works on any member.
 * A file that differs from what the member last wrote has been changed here.
 */
import { createHash } from 'node:crypto';
import type { Database } from '../base/database.js';
import type { KeyChanges } from './messages.js';

/** The files of a keyring, by id. */
export interface KeyFiles {
  texts(): Map<string, string>;
  /** Null removes the file. Either is on disk when this returns. */
  write(id: string, text: string | null): void;
}

/** Stands for a digest. A group that is rebuilt from an older copy has the key again, and this member then revokes it again. */
const REVOKED = 'revoked';

const digestOf = (text: string | undefined): string | undefined =>
  text === undefined ? undefined : createHash('sha256').update(text).digest('base64');

/** A revoked key stays so, whichever member still has its file. */
export function storeKeys(database: Database, changes: KeyChanges): void {
  const sql = 'INSERT INTO keys VALUES (?, ?) ON CONFLICT DO UPDATE SET text = excluded.text WHERE text NOTNULL';
  for (const [id, text] of Object.entries(changes)) database.prepare(sql).run(id, text);
}

/** Writes the group's changes to the files. Returns this member's changes, which the table has yet to get. */
export function syncKeyFiles(database: Database, files: KeyFiles): { changes: KeyChanges; hasWritten: boolean } {
  const rows = database.prepare<{ id: string; text: string | null }>('SELECT id, text FROM keys').all();
  const shared = new Map(rows.map(({ id, text }) => [id, text]));
  const before = database.prepareColumn<string>('SELECT written_keys FROM member').get() as string;
  const written = JSON.parse(before) as Record<string, string | undefined>;
  const local = files.texts();
  const changes: KeyChanges = {};
  let hasWritten = false;
  for (const id of new Set([...shared.keys(), ...local.keys()])) {
    const [ours, theirs] = [local.get(id), shared.get(id)];
    if (ours !== (theirs ?? undefined) && theirs !== null && digestOf(ours) !== written[id]) {
      changes[id] = ours ?? null;
      continue;
    }
    if (ours !== (theirs ?? undefined)) files.write(id, theirs ?? null);
    hasWritten ||= ours !== (theirs ?? undefined);
    written[id] = theirs === null ? REVOKED : digestOf(theirs);
  }
  const after = JSON.stringify(written);
  if (after !== before) database.unobserved(() => database.prepare('UPDATE member SET written_keys = ?').run(after));
  return { changes, hasWritten };
}
