import { readdirSync, readFileSync } from 'node:fs';
import { MiB } from '../base/bytes.js';
import type { Clock } from '../base/clock.js';
import { Database, type DatabaseFormat } from '../base/database.js';
import { codeOf } from '../base/errors.js';
import { joinPath, type Name } from '../base/names.js';
import type { Place } from '../journal/operations.js';
import { Blocks } from './blocks.js';
import { Conflicts } from './conflicts.js';
import { Doubted } from './suspects.js';
import { Entries, MISSING } from './entries.js';
import { Eviction } from './eviction.js';
import { Extents, WHOLE_FILE } from './extents.js';
import { Header } from './header.js';
import { Nodes, ROOT_INO } from './nodes.js';
import { OperationLog } from './oplog.js';
import { Pins } from './pins.js';
import { Retained } from './unflushed.js';
import { type Findings, verify } from './verification.js';

const SCHEMA_FOLDER = new URL('../../cache-schema/', import.meta.url);

function cacheFormat(): DatabaseFormat {
  const scripts = readdirSync(SCHEMA_FOLDER).filter((name) => name.endsWith('.sql'));
  const migrations = scripts.sort().map((name) => readFileSync(new URL(name, SCHEMA_FOLDER), 'utf8'));
  return { title: 'cache', applicationId: 0x6a636663, pageBytes: 4096, migrations };
}

/** The cache of one export. */
export class Store {
  readonly database: Database;
  readonly header: Header;
  readonly nodes: Nodes;
  readonly entries: Entries;
  readonly extents: Extents;
  readonly log: OperationLog;
  readonly retained: Retained;
  readonly doubted: Doubted;
  readonly conflicts: Conflicts;
  readonly pins: Pins;
  readonly eviction: Eviction;
  readonly #blocks: Blocks;

  constructor(path: string, clock: Clock) {
    const database = (this.database = new Database(path, cacheFormat()));
    try {
      this.header = new Header(database);
      this.nodes = new Nodes(database, this.header, clock);
      this.entries = new Entries(database);
      this.#blocks = new Blocks(database);
      this.extents = new Extents(database, this.#blocks, clock);
      this.log = new OperationLog(database, this.header);
      this.retained = new Retained(database);
      this.doubted = new Doubted(database);
      this.conflicts = new Conflicts(database);
      this.pins = new Pins(database);
      this.eviction = new Eviction(database, this.retained);
    } catch (error) {
      database.close();
      throw error;
    }
  }

  transaction<T>(work: () => T): T {
    return this.database.transaction(work);
  }

  /** An inode number, `MISSING`, or undefined if only the server can tell. */
  lookup(place: Place): number | undefined {
    const ino = this.entries.get(place);
    if (ino !== undefined) return ino;
    const folder = this.nodes.get(place.folder);
    return folder.listed || folder.fate !== 'alive' || this.log.claims.onEntry(place) ? MISSING : undefined;
  }

  /** The server's disk has the operations up to that sequence number. */
  markDurable(sequence: number): void {
    if (sequence > this.header.fields.durable) this.header.update({ durable: sequence });
    this.retained.takeThrough(sequence);
  }

  /** Whether an operation that is unsent, or that may have to be sent again, names the node. */
  isNeeded(ino: number): boolean {
    return this.log.claims.onNode(ino) + this.retained.claims.onNode(ino) > 0;
  }

  /** Changes what a name leads to. The node that loses the name remembers it as its home. */
  replaceEntry(place: Place, ino: number): void {
    const loser = this.nodes.find(this.entries.get(place) ?? MISSING);
    if (loser && (loser.home.folder !== place.folder || loser.home.name !== place.name)) {
      this.nodes.update(loser.ino, { home: { folder: place.folder, name: place.name } });
    }
    if (ino === MISSING && this.nodes.get(place.folder).listed) this.entries.forget(place);
    else this.entries.set(place, ino);
  }

  /** Its present name, or else the last it had. */
  placeOf(ino: number): Place {
    return this.entries.placesOf(ino)[0] ?? this.nodes.get(ino).home;
  }

  /** From the root. Undefined if it has no name that leads there. */
  pathOf(ino: number): Name | undefined {
    const names: Name[] = [];
    // Renames that cross can close a loop, until the server's refusal of one of them arrives.
    for (const seen = new Set<number>(); ino !== ROOT_INO;) {
      const [place] = this.entries.placesOf(ino);
      if (!place || seen.has(ino)) return undefined;
      seen.add(ino);
      names.unshift(place.name);
      ino = place.folder;
    }
    return joinPath(names);
  }

  /** The node and all that is cached below it. */
  subtree(ino: number): Set<number> {
    const found = new Set([ino]);
    for (const folder of found) for (const entry of this.entries.list(folder)) found.add(entry.ino);
    return found;
  }

  /** Names that lead to it must have been dealt with. */
  removeNode(ino: number): void {
    const { id, fate } = this.nodes.get(ino);
    if (id !== 0 && fate !== 'lost') this.eviction.noteDropped(id);
    this.extents.cut(ino, WHOLE_FILE);
    this.entries.forgetAll(ino);
    this.nodes.remove(ino);
  }

  /** In small transactions, so that the write-ahead log stays small. */
  storeStaged(leftBytes = 0): void {
    const { extents } = this;
    const isNested = this.database.inTransaction;
    try {
      while (extents.stagedBytes > leftBytes)
        this.transaction(() => extents.storeStaged(Math.max(leftBytes, extents.stagedBytes - MiB)));
    } catch (error) {
      if (isNested || codeOf(error) !== 'SQLITE_FULL') throw error;
      // The server has them too, so that is no reason to fail someone's call.
      extents.dropStaged();
    }
  }

  saveUse(): void {
    this.transaction(() => {
      this.nodes.saveUse();
      this.extents.saveUse();
    });
  }

  verify(): Findings {
    return verify(this.database, this.nodes, this.#blocks);
  }

  close(): void {
    this.database.close();
  }
}
