/** Replaces a follower's state with a copy of the leader's, and works out which of its files may differ. */
import { closeSync, openSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { disk } from '../../base/sqlite/files.js';
import { openSqlite } from '../../base/sqlite/open.js';
import { ROOT_ID } from '../../controller/state/catalog.js';
import { STATE_FILE } from '../../controller/state/schema.js';
import type { Membership } from '../state/member-state.js';

export interface Ancestry {
  /** The member has acknowledged entries that the leader lacks, so any file that differs may be the only copy of those. */
  hasDiverged: boolean;
  /** The backing id of the member's folder. */
  rootId: string;
}

export class IncomingSnapshot {
  readonly #stateDir: string;
  readonly #path: string;
  #fd: number | undefined;

  constructor(stateDir: string) {
    this.#stateDir = stateDir;
    this.#path = join(stateDir, 'incoming.db');
    this.discard();
    this.#fd = openSync(this.#path, 'wx', 0o600);
  }

  append(data: Buffer): void {
    writeFileSync(this.#fd as number, data);
  }

  discard(): void {
    this.#close();
    for (const suffix of ['', '-wal', '-shm', '-journal']) rmSync(this.#path + suffix, { force: true });
  }

  /** Call it while the member's own state is closed. */
  install(own: Membership, ancestry: Ancestry): void {
    const statePath = join(this.#stateDir, STATE_FILE);
    this.#close();
    this.#adapt(statePath, own, ancestry);
    disk.syncNow(this.#path);
    // The log and the redo log go with the old state.
    rmSync(join(this.#stateDir, 'log'), { recursive: true, force: true });
    for (const suffix of ['-wal', '-redo']) rmSync(statePath + suffix, { force: true });
    disk.syncFolder(this.#stateDir);
    renameSync(this.#path, statePath);
    disk.syncFolder(this.#stateDir);
  }

  #adapt(statePath: string, own: Membership, { hasDiverged, rootId }: Ancestry): void {
    const sqlite = openSqlite(this.#path, {});
    try {
      sqlite.pragma('main.journal_mode = OFF');
      sqlite.pragma('main.synchronous = OFF');
      sqlite.prepare('ATTACH ? AS old').run(statePath);
      const column = (sql: string): unknown => sqlite.prepare(sql).pluck().get();
      const { applied } = JSON.parse(column('SELECT body FROM main.member') as string) as Membership;
      const membership: Membership = {
        ...own,
        applied,
        settled: hasDiverged ? { term: 0, index: 0 } : own.settled,
        checkpoint: applied.index,
        hasState: true,
        isReady: false,
        redoAfter: undefined,
        led: undefined,
      };
      sqlite.exec('DELETE FROM main.member; DELETE FROM main.copies; DELETE FROM main.wanted');
      sqlite.prepare('INSERT INTO main.member SELECT ?, written_keys FROM old.member').run(JSON.stringify(membership));
      if (own.hasState) {
        // After a crash of either, the leader's bytes or this member's may be older than their attributes.
        const hasCrashed =
          own.mayHaveLost ||
          column('SELECT crashes FROM main.controller') !== column('SELECT crashes FROM old.controller');
        sqlite.prepare(COPY_COPIES).run(Number(hasDiverged));
        sqlite.prepare(WANT_CHANGED).run(Number(hasCrashed));
      }
      sqlite
        .prepare(`REPLACE INTO main.copies SELECT key, ?, '', '' FROM main.objects WHERE id = ?`)
        .run(rootId, ROOT_ID);
    } finally {
      sqlite.close();
    }
  }

  #close(): void {
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = undefined;
  }
}

const COPY_COPIES = `
  INSERT INTO main.copies
  SELECT copies.key, local, CASE WHEN ? AND before.body IS NOT now.body THEN '' ELSE ctime END, original_ctime
  FROM old.copies
  LEFT JOIN old.objects AS before ON before.key = copies.key LEFT JOIN main.objects AS now ON now.key = copies.key`;

const WANT_CHANGED = `
  INSERT INTO main.wanted
  SELECT id, CASE WHEN has_changed THEN 'wrong' ELSE 'unsure' END, 0, 0 FROM (
    SELECT now.id, before.body IS NOT now.body OR before.id IN (SELECT id FROM old.wanted) AS has_changed
    FROM main.objects AS now JOIN main.copies ON copies.key = now.key LEFT JOIN old.objects AS before ON before.key = now.key
  ) WHERE has_changed OR ?`;
