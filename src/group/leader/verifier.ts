/** Compares the members' copies of every file by hash, and repairs those that a majority outvotes. */
import { isFile } from '../../base/attributes.js';
import { FsError, ignoreDefinitive, messageOf, unless } from '../../base/errors.js';
import { joinPath, type Name, showName } from '../../base/names.js';
import { openNameless } from '../../controller/apply/nameless-file.js';
import type { Context } from '../../controller/context.js';
import { pathInCatalog } from '../../controller/tracking/tree-search.js';
import { NO_CACHE } from '../../controller/tracking/versions.js';
import type { TreeFile } from '../../tree/tree.js';
import type { SetAside } from '../follower/set-aside.js';
import { hashFile, hashOpenFile } from '../hashing.js';
import type { Digest, Verdict } from '../messages.js';
import { spareBesideState } from '../reserve.js';
import { copySparsely } from '../sparse.js';
import { openForCopying } from './contents.js';
import type { FollowerLink } from './follower-link.js';

export const IDS_PER_BATCH = 128;

interface Compared {
  id: number;
  version: number;
  /** The leader's comes first. That of an unreadable copy is empty. */
  hashes: string[];
}

/** Returns the hash of the right bytes, if it can tell. */
type Vote = (hashes: string[]) => string | undefined;

const majorityOf: Vote = (hashes) => {
  const readable = hashes.filter(Boolean);
  return readable.find((hash) => 2 * readable.filter((other) => other === hash).length > readable.length);
};

export interface VerifyingLeader {
  /** Resolves once the followers have all that the leader has. */
  catchUp(): Promise<void>;
  /** Ends the term at once. The member must not lead again before it has caught up. */
  giveUp(reason: string): void;
}

export class Verifier {
  constructor(
    private readonly context: Context,
    private readonly name: string,
    private readonly followers: FollowerLink[],
    private readonly setAside: SetAside,
    private readonly leader: VerifyingLeader,
  ) {}

  async run(): Promise<Verdict> {
    const { jobs, state } = this.context;
    const verdict = this.#newVerdict();
    for (const { name, channel } of this.followers)
      for (const path of await channel.call('survey', undefined))
        verdict.damage.push({ path, members: [name], isRepaired: true });
    await this.leader.catchUp();
    for (let after: number | undefined = 0; after !== undefined;) {
      const ids: number[] = await jobs.run(() => state.catalog.idsAfter(after as number, IDS_PER_BATCH));
      const skipped = await this.#compare(await this.#filesAmong(ids), verdict, majorityOf);
      if (skipped.length > 0) await this.leader.catchUp();
      verdict.skipped += (await this.#compare(skipped, verdict, majorityOf)).length;
      after = ids.at(-1);
    }
    await this.leader.catchUp();
    return verdict;
  }

  /** For files whose bytes the leader itself is unsure of. So a tie goes to the followers. */
  async checkUnsure(ids: number[]): Promise<{ skipped: number[]; damage: Verdict['damage'] }> {
    const verdict = this.#newVerdict();
    const vote: Vote = (hashes) => majorityOf(hashes) ?? majorityOf(hashes.slice(1));
    const skipped: number[] = [];
    // One file that there is no room to repair must not hold up the others.
    for (const id of await this.#filesAmong(ids))
      skipped.push(...((await unless(['ENOSPC'], this.#compare([id], verdict, vote))) ?? [id]));
    return { skipped, damage: verdict.damage };
  }

  #newVerdict(): Verdict {
    return { members: [this.name, ...this.followers.map(({ name }) => name)], files: 0, skipped: 0, damage: [] };
  }

  #filesAmong(ids: number[]): Promise<number[]> {
    const { catalog } = this.context.state;
    return this.context.jobs.run(() =>
      ids.filter((id) => isFile(catalog.get(id)?.metadata.attributes.mode ?? 0) && catalog.isNamed(id)),
    );
  }

  /** Resolves to the files of which not every member has the same version. */
  async #compare(ids: number[], verdict: Verdict, vote: Vote): Promise<number[]> {
    const own = async (): Promise<Digest[]> => {
      const digests: Digest[] = [];
      for (const id of ids) digests.push(await this.#digest(id));
      return digests;
    };
    const all = await Promise.all([own(), ...this.followers.map(({ channel }) => channel.call('digests', ids))]);
    const skipped: number[] = [];
    for (const [at, id] of ids.entries()) {
      const digests = all.map((each) => each[at]);
      const version = digests[0]?.version;
      const hashes = digests.map((digest) => digest?.hash ?? '');
      const isComparable = version !== undefined && digests.every((digest) => digest?.version === version);
      if (isComparable && (await this.#judge({ id, version, hashes }, vote(hashes), verdict))) verdict.files++;
      else skipped.push(id);
    }
    return skipped;
  }

  /** Resolves to false if the file has changed meanwhile. */
  async #judge({ id, version, hashes }: Compared, right: string | undefined, verdict: Verdict): Promise<boolean> {
    if (hashes.every((hash) => hash === right)) return true;
    const path = await this.context.jobs.run(() => pathInCatalog(this.context.state.catalog, id) ?? []);
    if (right !== undefined && hashes[0] !== right) {
      const source = this.followers[hashes.indexOf(right) - 1] as FollowerLink;
      if (!(await this.#repairOwn(id, version, path, source, right))) return false;
    }
    for (const [at, { channel }] of this.followers.entries())
      if (right !== undefined && hashes[at + 1] !== right) await channel.call('repair', id);
    const members = verdict.members.filter((_, at) => hashes[at] !== right);
    verdict.damage.push({ path: showName(joinPath(path)), members, isRepaired: right !== undefined });
    return true;
  }

  /** Also makes the catalog notice a change that no event has told of. Call it within a job. */
  async #versionOf(id: number): Promise<number | undefined> {
    const found = await this.context.locator.find(id).catch(ignoreDefinitive);
    return found && (await this.context.reconciler.reconcile(found)).changeCounter.version;
  }

  async #digest(id: number): Promise<Digest> {
    const { jobs, clock } = this.context;
    const { version, opened } = await jobs.run(async () => ({
      version: await this.#versionOf(id),
      opened: await openForCopying(this.context, id),
    }));
    const hash = typeof opened === 'string' ? undefined : await hashFile(opened.file, clock);
    const isSame = version !== undefined && version === (await jobs.runAlone(() => this.#versionOf(id)));
    return isSame && hash !== undefined ? { version, hash } : null;
  }

  /** The right bytes are fetched first, and put in place in one job, so that no follower is sent a half-repaired file. */
  async #repairOwn(id: number, version: number, path: Name[], source: FollowerLink, hash: string): Promise<boolean> {
    const { jobs, locator, reconciler, outside, durability, clock, state } = this.context;
    await this.#checkRoomToRepair(id, path);
    const spool = openNameless(state.folder);
    try {
      await this.#fetch(id, source, spool);
      if ((await hashOpenFile(spool, clock)) !== hash) return false;
      return await jobs.runAlone(async () => {
        if ((await this.#versionOf(id)) !== version) return false;
        const found = await locator.get(id);
        const { atime, mtime } = (await found.node.stat()).attributes;
        await this.setAside.keep(found.node, path);
        const file = await found.node.open({ write: true, asOwner: true });
        try {
          await file.truncate(0);
          await copySparsely(spool, file, clock);
          await found.node.change({ atime, mtime });
          await file.sync();
        } catch (error) {
          // The next entry would replace the right copies with what is left of this one.
          this.leader.giveUp(`cannot repair ${showName(joinPath(path))}: ${messageOf(error)}`);
          throw error;
        } finally {
          file.close();
        }
        outside.discardOwn([id], []);
        // Caches may hold the damaged bytes.
        await reconciler.reconcile(found, { cache: NO_CACHE, content: 'changed' });
        durability.flushSoon();
        return true;
      });
    } finally {
      spool.close();
    }
  }

  /** The state's disk takes the fetched bytes, the damaged ones and the log. Each follower stores the file's bytes twice. */
  async #checkRoomToRepair(id: number, path: Name[]): Promise<void> {
    const { jobs, state, tree } = this.context;
    const { size = 0, blocks = 0 } = (await jobs.run(() => state.catalog.get(id)))?.metadata.attributes ?? {};
    const [bytes, { availableBlocks, blockSize }] = [Math.min(size, blocks * 512), await tree.diskSpace()];
    if (Math.min(Number(availableBlocks) * blockSize, spareBesideState(state.folder)) >= 4 * bytes) return;
    const name = showName(joinPath(path));
    throw new FsError('ENOSPC', `there is no room to repair ${name} on the leader: hand over, and verify again`);
  }

  #fetch(id: number, { channel }: FollowerLink, to: TreeFile): Promise<void> {
    const read = (offset: number, length: number): Promise<Buffer> =>
      channel.call('read', { id, offset, length }).catch((cause: unknown) => {
        throw new FsError('EIO', 'a file changed, or a member went away, during its repair: verify again', { cause });
      });
    return copySparsely({ read }, to, this.context.clock);
  }
}
