/** Follows the changes below a path of a mount, in the group that has the path and in those that are attached below it. */
import { setTimeout as sleep } from 'node:timers/promises';
import { FsError, hasCode, unless } from '../base/errors.js';
import type { Name } from '../base/names.js';
import type { MountInfo } from '../host/mounts.js';
import type { Change, Changes, Position } from '../journal/watch.js';
import type { WatchedGroup } from '../mount/namespace/watching.js';
import { callMount } from './call-mount.js';
import type { WatchPosition } from './watch-position.js';

const RETRY_MS = 1000;
/** The mark of the group that has the path itself. */
const OWN = '';

/** A watch that resumes from `position` misses none of the later events. */
export type WatchEvent = Omit<Change, 'offset'> & { position: WatchPosition };

/** Applies an answer that has come, and returns its events. */
type Step = () => WatchEvent[];

export class Watch {
  readonly #mount: MountInfo;
  readonly #path: Name;
  /** By mark. A group has no position until it has been reached. */
  readonly #positions = new Map<string, Position>();
  #groups = new Map<string, WatchedGroup>();
  /** The calls under way, by mark. That for the list of groups has none. */
  readonly #asking = new Set<string | undefined>();
  readonly #steps: Step[] = [];
  #wake = (): void => undefined;
  #hasGroups = false;

  private constructor(mount: MountInfo, path: Name) {
    this.#mount = mount;
    this.#path = path;
  }

  static async start(mount: MountInfo, path: Name, from: WatchPosition | undefined): Promise<Watch> {
    const watch = new Watch(mount, path);
    // A mount of an earlier jcfs does not know the call.
    const groups = await unless(['ENOSYS'], callMount(mount, 'groupsBelow', { path }));
    watch.#hasGroups = groups !== undefined;
    watch.#groups = new Map(groups?.map((group) => [group.mark, group]));
    const { groups: given = {}, ...own } = from ?? { ...(await watch.#changes(OWN)).position };
    if (Object.keys(given).some((mark) => !watch.#groups.has(mark)))
      throw new FsError(
        'ESTALE',
        'a group has been detached since that position: look at everything, and watch afresh',
      );
    for (const [mark, position] of Object.entries({ ...given, [OWN]: own })) watch.#positions.set(mark, position);
    const reach = async (mark: string): Promise<void> => {
      const answer = await watch.#changesIfReached(mark);
      if (answer) watch.#positions.set(mark, answer.position);
    };
    if (!from) await Promise.all([...watch.#groups.keys()].map(reach));
    return watch;
  }

  /** The position after the events that `next` has given. */
  get position(): WatchPosition {
    const { [OWN]: own, ...groups } = Object.fromEntries(this.#positions);
    return { ...(own as Position), groups };
  }

  /** Resolves when any group has answered, maybe with no events. Nothing changes until the result is called. */
  async next(): Promise<Step> {
    for (const mark of [OWN, ...this.#groups.keys()]) this.#ask(mark, () => this.#follow(mark));
    if (this.#hasGroups) this.#ask(undefined, () => this.#followGroups());
    if (this.#steps.length === 0) await new Promise<void>((resolve) => (this.#wake = resolve));
    return this.#steps.shift() as Step;
  }

  #ask(mark: string | undefined, call: () => Promise<Step>): void {
    if (this.#asking.has(mark)) return;
    this.#asking.add(mark);
    const fail =
      (error: unknown): Step =>
      (): never => {
        throw error;
      };
    void call()
      .catch(fail)
      .then((step) => {
        this.#steps.push(() => (this.#asking.delete(mark), step()));
        this.#wake();
      });
  }

  #changes(mark: string, position?: Position): Promise<Changes> {
    return callMount(this.#mount, 'changes', { path: this.#path, position, group: mark || undefined });
  }

  async #changesIfReached(mark: string): Promise<Changes | undefined> {
    try {
      return await this.#changes(mark);
    } catch (error) {
      if (hasCode(error, 'EIO', 'EACCES')) return undefined;
      throw error;
    }
  }

  async #follow(mark: string): Promise<Step> {
    const [group, from] = [this.#groups.get(mark), this.#positions.get(mark)];
    const answer = await (from ? this.#changes(mark, from) : this.#changesIfReached(mark));
    if (!answer) await sleep(RETRY_MS);
    return () => {
      if (!answer || this.#groups.get(mark) !== group) return [];
      const events = answer.changes.map(({ offset, ...change }) => {
        this.#positions.set(mark, { journal: answer.position.journal, offset });
        return { ...change, position: this.position };
      });
      this.#positions.set(mark, answer.position);
      return from || !group ? events : [this.#event('added', group)];
    };
  }

  async #followGroups(): Promise<Step> {
    const found = await callMount(this.#mount, 'groupsBelow', { path: this.#path, known: [...this.#groups.keys()] });
    return () => {
      const before = this.#groups;
      this.#groups = new Map(found.map((group) => [group.mark, before.get(group.mark) ?? group]));
      const gone = [...before.values()].filter(({ mark }) => !this.#groups.has(mark));
      return gone.map((group) => (this.#positions.delete(group.mark), this.#event('removed', group)));
    };
  }

  #event(kind: Change['kind'], { path }: WatchedGroup): WatchEvent {
    return { kind, path, isFolder: true, position: this.position };
  }
}
