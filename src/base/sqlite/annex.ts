/**
 * A second file that holds a database's large values, or blobs. The database's rows name them, so the annex commits
 * first. Until then the database's redo log has them.
 */
export interface Annex {
  /** The bytes of blobs after which a group is committed. */
  readonly groupBytes: number;
  /** The size of its file, less free pages and blobs that are no longer named. */
  readonly usedBytes: number;
  /** The rest of its file. */
  readonly freeBytes: number;
  /** The room that it needs to renew its reserve. */
  readonly owedBytes: number;
  /** Takes a blob from the redo log, which it may have already. */
  restore(id: number, data: Buffer): void;
  /** Puts every blob on disk. `run` changes the database, whose commit follows. */
  commit(run: (sql: string, ...values: unknown[]) => void): void;
  /** The database's last commit is on disk. */
  noteDurable(): void;
  /** Gives up the room that it has kept on the disk for a last commit. */
  releaseReserve(): void;
  close(): void;
}
