/**
 * A member's part in the namespace. It polls etcd for the groups below its own, which mounts are told of. As the leader it also
 * passes keys down: it publishes a derived key for each group below each of its own keys' folders, and takes into its keyring
 * those that the groups above have published for it. So a key works in an attached group while the group that made it is down.
 */
import { type Clock, every } from '../base/clock.js';
import { messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { attachmentsBelow, keyForAttached } from '../journal/attachments.js';
import type { Attachment } from '../journal/group.js';
import type { SharedKey } from '../styx/tls.js';
import type { Etcd } from './etcd/etcd.js';
import { AttachmentTable, type Progress, progressKey, readJson, type Relative, vouchedPrefix } from './namespace.js';
import { type GroupRecord, parseJson, prefixOf, Registry } from './registry.js';

const POLL_MS = 500;
/** What takes a request for each group below is checked only at every so many polls, unless there is reason to. */
const POLLS_PER_REFRESH = 10;

export interface PassedKey extends SharedKey {
  name: string;
  readOnly: boolean;
  created: string;
  expiresMs?: number | undefined;
  vouchedBy?: string | undefined;
}

/** What one group vouches for in another. It holds only for the attachment with this `id`. */
interface Vouched {
  id: string;
  keys: (Omit<PassedKey, 'secret'> & { secret: string })[];
}

export interface Keys {
  all(): (PassedKey & { folder?: string | undefined })[];
  /** Makes these the only keys that other groups vouch for. Returns whether anything has changed. */
  setVouched(keys: PassedKey[]): boolean;
}

export interface NamespaceOptions {
  etcd: Etcd;
  group: string;
  member: string;
  clock: Clock;
  log: Log;
  /** Whether this member serves the export. */
  isServing(): boolean;
  keys: Keys;
  /** Brings the key files and the group's keys into line with each other. */
  syncKeys(): Promise<void>;
  /** Connections that use revoked keys must end. */
  onKeysChanged(): void;
  /** Whether the export has anything but an empty folder at the path. */
  holdsFiles(path: string): Promise<boolean>;
  onChange(): void;
}

export class NamespaceFollower {
  readonly #options: NamespaceOptions;
  readonly #stopTimer: () => void;
  #table: AttachmentTable | undefined;
  #attachments: Attachment[] | undefined;
  #polls = 0;
  #isBusy = false;
  #isStopped = false;
  #lastFailure: string | undefined;
  /** What has been done since this member last began to serve. */
  #done: { published?: string; accepted?: string; revision?: number } = {};

  constructor(options: NamespaceOptions) {
    this.#options = options;
    this.#stopTimer = every(options.clock, POLL_MS, () => void this.poll());
  }

  /** Undefined until etcd has answered. */
  get attachments(): Attachment[] | undefined {
    return this.#attachments;
  }

  stop(): void {
    this.#isStopped = true;
    this.#stopTimer();
  }

  /** Never rejects. While etcd is out of reach, everything stays as it is. */
  async poll(): Promise<void> {
    if (this.#isBusy) return;
    this.#isBusy = true;
    try {
      await this.#follow();
      this.#lastFailure = undefined;
    } catch (error) {
      const reason = messageOf(error);
      // A member that cannot reach etcd at its start fails with a line of its own.
      if (reason !== this.#lastFailure && !this.#isStopped && (this.#table || this.#isServing))
        this.#options.log.warn({ reason }, 'cannot follow the namespace');
      this.#lastFailure = reason;
    } finally {
      this.#isBusy = false;
    }
  }

  get #isServing(): boolean {
    return !this.#isStopped && this.#options.isServing();
  }

  async #follow(): Promise<void> {
    const { etcd, group } = this.#options;
    const [before, table] = [this.#table, await AttachmentTable.read(etcd)];
    const isRefresh = table.revision !== before?.revision || ++this.#polls % POLLS_PER_REFRESH === 0;
    if (isRefresh) await this.#readAttachments(table);
    this.#table = table;
    if (!this.#isServing) return void (this.#done = {});
    if (isRefresh) this.#done.published = undefined;
    await this.#publishKeys();
    const hasAllKeys = await this.#acceptKeys(table);
    const isInvolved = [before, table].some((each) =>
      each?.links.some((link) => [link.group, link.parent].includes(group)),
    );
    if (hasAllKeys && isInvolved && this.#done.revision !== table.revision) await this.#noteProgress(table);
  }

  /** A group that etcd has lost stays attached, at the addresses that it had. */
  async #readAttachments(table: AttachmentTable): Promise<void> {
    const { etcd, group } = this.#options;
    const read = async ({ group: name, path, id }: Relative): Promise<Attachment[]> => {
      const record = (await readJson<GroupRecord>(etcd, `${prefixOf(name)}record`))?.value;
      if (record)
        return [{ name, export: record.export, id, path, addresses: record.members.map(({ address }) => address) }];
      return (this.#attachments ?? []).filter((each) => each.name === name).map((each) => ({ ...each, id, path }));
    };
    const attachments = (await Promise.all(table.below(group).map(read))).flat();
    if (JSON.stringify(attachments) === JSON.stringify(this.#attachments)) return;
    this.#attachments = attachments;
    this.#options.onChange();
  }

  async #publishKeys(): Promise<void> {
    const { etcd, group, member, keys } = this.#options;
    const below = this.#attachments ?? [];
    if (below.length === 0) return;
    const ownKeys = (): ReturnType<Keys['all']> => keys.all().filter(({ vouchedBy }) => vouchedBy === undefined);
    if (JSON.stringify([below, ownKeys()]) === this.#done.published) return;
    // A new leader's files may lack a key, which the groups below would take for revoked.
    await this.#options.syncKeys();
    const own = ownKeys();
    const inputs = JSON.stringify([below, own]);
    const view = await new Registry(etcd, group).read();
    if (view.leader?.member !== member) return;
    // A leader that has been deposed may lack a revocation.
    const expect = { [`${prefixOf(group)}leader`]: view.keys.get('leader')?.revision ?? 0 };
    for (const attachment of below) {
      const derived = own
        .filter(({ folder = '' }) => attachmentsBelow([attachment], folder).length > 0)
        .map((key) => {
          const { id, secret } = keyForAttached(key, attachment);
          const { name, readOnly, created, expiresMs } = key;
          return { id, secret: secret.toString('hex'), name, readOnly, created, expiresMs };
        });
      const key = vouchedPrefix(attachment.name) + group;
      const value = JSON.stringify({ id: attachment.id, keys: derived } satisfies Vouched);
      if ((await etcd.read(key)).get(key)?.value === value) continue;
      if (!(await etcd.commit({ expect, put: [{ key, value }] }))) return;
    }
    this.#done.published = inputs;
  }

  /** Resolves to whether each group above has published its keys. */
  async #acceptKeys(table: AttachmentTable): Promise<boolean> {
    const { etcd, group } = this.#options;
    const [above, prefix] = [table.above(group), vouchedPrefix(group)];
    const stored = above.length > 0 ? await etcd.read(prefix) : undefined;
    const published = above.flatMap(({ group: issuer, id }) => {
      const text = stored?.get(prefix + issuer)?.value;
      const vouched = text === undefined ? undefined : parseJson<Vouched>(prefix + issuer, text);
      return vouched?.id === id ? { issuer, keys: vouched.keys } : [];
    });
    const inputs = JSON.stringify(published);
    if (inputs !== this.#done.accepted && this.#isServing) {
      await this.#options.syncKeys();
      const hasChanged = this.#options.keys.setVouched(
        published.flatMap(({ issuer, keys }) =>
          keys.map((key) => ({
            ...key,
            secret: Buffer.from(key.secret, 'hex'),
            name: `${issuer}/${key.name}`,
            vouchedBy: issuer,
          })),
        ),
      );
      if (hasChanged) this.#options.onKeysChanged();
      if (hasChanged) await this.#options.syncKeys();
      this.#done.accepted = inputs;
    }
    return published.length === above.length;
  }

  async #noteProgress({ revision }: AttachmentTable): Promise<void> {
    const { etcd, group } = this.#options;
    const hiddenBy: string[] = [];
    for (const { name, path } of this.#attachments ?? []) if (await this.#options.holdsFiles(path)) hiddenBy.push(name);
    const value = JSON.stringify({ revision, hiddenBy } satisfies Progress);
    await etcd.commit({ expect: {}, put: [{ key: progressKey(group), value }] });
    this.#done.revision = revision;
  }
}
