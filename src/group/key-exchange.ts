/** Carries changes of keys between a member's key files and its group, whichever role the member has. */
import { FsError, hasCode, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { Mutex } from '../base/waiting.js';
import type { Uplink } from './follower/uplink.js';
import type { Leader } from './leader/leader.js';
import type { KeyChanges } from './messages.js';
import { type KeyFiles, syncKeyFiles } from './shared-keys.js';
import type { Storage } from './storage.js';

export interface KeyExchangeParts {
  files: KeyFiles;
  storage: Storage;
  uplink: Uplink;
  leader(): Leader | undefined;
  onChanged(): void;
  log: Log;
}

export class KeyExchange {
  readonly #mutex = new Mutex();

  constructor(private readonly parts: KeyExchangeParts) {}

  /** Resolves once the group has the changes that were made to this member's key files. */
  sync(): Promise<void> {
    return this.#mutex.run(async () => {
      const changes = await this.updateFiles();
      if (changes && Object.keys(changes).length === 0) return;
      const [leader, { channel }] = [this.parts.leader(), this.parts.uplink];
      if (changes && leader) return leader.changeKeys(changes);
      if (changes && channel) return channel.call('changeKeys', changes);
      throw new FsError('ENOTCONN', 'the other members get the change of keys once this one has a leader');
    });
  }

  syncSoon(): void {
    this.sync().catch((error: unknown) => {
      if (!hasCode(error, 'ENOTCONN', 'ECANCELED'))
        this.parts.log.warn({ reason: messageOf(error) }, 'cannot share the keys');
    });
  }

  /** Writes the group's changes to the files. Resolves to the member's own, or to undefined if it has no state to compare with. */
  async updateFiles(): Promise<KeyChanges | undefined> {
    const [{ files, storage }, leader] = [this.parts, this.parts.leader()];
    const state = storage.disk?.state;
    if (!state?.membership.hasState) return undefined;
    const sync = (): ReturnType<typeof syncKeyFiles> => syncKeyFiles(state.database, files);
    const found = await (leader ? leader.inJob(sync) : storage.replica?.exclusively(sync));
    if (found && (found.hasWritten || Object.keys(found.changes).length > 0)) this.parts.onChanged();
    return found?.changes;
  }
}
