/** What a member stores: the controller's state, which it shares with the others, its own tables in that, and its log. */
import { join } from 'node:path';
import { Database, type Statement } from '../../base/database.js';
import { Catalog } from '../../controller/state/catalog.js';
import { STATE_FILE, STATE_FORMAT } from '../../controller/state/schema.js';
import { CopyTable } from './copies.js';
import { contains, type History, type Position, type Term } from './history.js';
import { EntryLog } from './log.js';
import { WantedTable } from './wanted.js';

/** The one row of the table `member`. */
export interface Membership {
  group: string;
  groupId: string;
  name: string;
  id: string;
  isFounder?: boolean;
  /** The highest epoch that the member has acted in. */
  epoch: number;
  /** The backing id and the volume of the member's folder. */
  root: string;
  /** False until the member has a snapshot of the group's state that goes with this folder. */
  hasState: boolean;
  /** Whether the member has caught up, and so counts as a copy. */
  isReady: boolean;
  /** The last entry that the state has. */
  applied: Position;
  /** The last entry that the member knows every in-sync member to have had. */
  settled: Position;
  /** The folder and the state are on disk up to this entry. */
  checkpoint: number;
  /** Present while the folder may lack what the entries after this one did, although the state has it. */
  redoAfter?: number | undefined;
  /** Present while the catalog is one that a controller has kept of this folder. */
  led?:
    | {
        /** Whether the state may have changes that no entry has. */
        hasUnlogged: boolean;
        /** Whether files that have changed since `settledMs` may hold what no other member has. */
        mayHaveOwn: boolean;
        settledMs: number;
        /** The member has begun to follow, and has yet to survey its folder. */
        isFollowing?: boolean;
      }
    | undefined;
  /** The mount id of the folder while the member runs. An orderly stop clears it. */
  mountId: string;
  /** A power cut may have taken entries that the member had reported as received. */
  mayHaveLost: boolean;
}

export class MemberState {
  readonly database: Database;
  /** For use while the member has no controller. */
  readonly catalog: Catalog;
  readonly copies: CopyTable;
  readonly wanted: WantedTable;
  readonly #save: Statement;
  #membership: Membership | undefined;
  #log: EntryLog | undefined;

  constructor(readonly folder: string) {
    const database = (this.database = new Database(join(folder, STATE_FILE), STATE_FORMAT));
    const refuse = (): never => {
      throw new Error('only a leader gives out ids');
    };
    this.catalog = new Catalog(database, refuse, () => undefined);
    this.copies = new CopyTable(database);
    this.wanted = new WantedTable(database);
    this.#save = database.prepare('UPDATE member SET body = ?');
    const body = database.prepareColumn<string>('SELECT body FROM member').get();
    this.#membership = body === undefined ? undefined : (JSON.parse(body) as Membership);
  }

  /** False for the state of a lone controller, and for a new one. */
  get isMember(): boolean {
    return this.#membership !== undefined;
  }

  get membership(): Readonly<Membership> {
    return this.#membership as Membership;
  }

  get log(): EntryLog {
    return (this.#log ??= new EntryLog(join(this.folder, 'log'), this.membership.applied.index));
  }

  /** The export that the state describes, if any. */
  get export(): { uuid: string; hasCaches: boolean } | undefined {
    const sql = 'SELECT export AS uuid, EXISTS (SELECT 1 FROM caches) AS caches FROM controller';
    const row = this.database.prepare<{ uuid: string; caches: number }>(sql).get();
    return row && { uuid: row.uuid, hasCaches: row.caches === 1 };
  }

  /** The volume id that caches know the export by. */
  get volumeId(): string {
    return this.database.prepareColumn<string | null>('SELECT volume_id FROM controller').get() ?? '';
  }

  /** The mount id that caches know the export by. */
  get mountId(): string | undefined {
    return this.database.prepareColumn<string>('SELECT mount_id FROM terms ORDER BY first DESC LIMIT 1').get();
  }

  /** The entries that have been applied. */
  get history(): History {
    const terms = this.database.prepare<Term>('SELECT id, first FROM terms ORDER BY first').all();
    return { terms, head: this.membership.applied.index };
  }

  /** Whether the state or the log has the entry. */
  has(position: Position): boolean {
    const isApplied = position.index <= this.membership.applied.index;
    return isApplied ? contains(this.history, position) : this.log.termAt(position.index) === position.term;
  }

  enrol(membership: Membership): void {
    this.database.transaction(() => {
      this.database.prepare('DELETE FROM member').run();
      this.database.prepare(`INSERT INTO member VALUES (?, '{}')`).run(JSON.stringify(membership));
    });
    this.#membership = membership;
  }

  /** Makes the state that of a lone controller again. */
  withdraw(): void {
    this.database.prepare('DELETE FROM member').run();
    this.#membership = undefined;
  }

  update(changes: Partial<Membership>): void {
    const membership = { ...this.membership, ...changes };
    this.database.unobserved(() => this.#save.run(JSON.stringify(membership)));
    this.#membership = membership;
  }

  beginTerm({ id, first }: Term, mountId: string): void {
    this.database.transaction(() => {
      this.database.prepare('DELETE FROM terms WHERE first >= ?').run(first);
      this.database.prepare('INSERT INTO terms VALUES (?, ?, ?)').run(id, first, mountId);
    });
  }

  /** Every other member then counts as having diverged. */
  forgetHistory(): void {
    this.database.prepare('DELETE FROM terms').run();
  }

  close(): void {
    this.#log?.close();
    this.database.close();
  }
}
