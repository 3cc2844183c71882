import { isFile } from '../../base/attributes.js';
import type { Clock } from '../../base/clock.js';
import { FsError, ignoreDefinitive } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import type { KnownObject } from '../../controller/state/catalog.js';
import type { PieceRequest } from '../../journal/group.js';
import type { TreeFile } from '../../tree/tree.js';
import { hashFile } from '../hashing.js';
import type { Digest } from '../messages.js';
import type { MemberState } from '../state/member-state.js';
import type { LocalObjects } from './local-objects.js';

/** Runs the work while nothing else uses the follower's state and folder. */
export type Exclusively = <T>(work: () => T | Promise<T>) => Promise<T>;

/** Reads a follower's files for mounts and for the leader. It gives out only what is a whole version of the catalog. */
export class CopyReader {
  constructor(
    private readonly state: MemberState,
    private readonly objects: LocalObjects,
    private readonly exclusively: Exclusively,
    private readonly clock: Clock,
  ) {}

  async readPiece(
    { id, version, ctime, offset, length }: PieceRequest,
    folder: readonly Name[],
  ): Promise<Buffer | undefined> {
    const isWanted = ({ changeCounter, metadata }: KnownObject): boolean => {
      const path = folder.length > 0 ? this.objects.pathOf(id) : [];
      const isInside = folder.every((name, depth) => path?.[depth] === name);
      return isInside && changeCounter.version === version && metadata.attributes.ctime === ctime;
    };
    return (await this.#read(id, (file) => file.read(offset, length).finally(() => file.close()), isWanted))?.result;
  }

  async read({ id, offset, length }: Pick<PieceRequest, 'id' | 'offset' | 'length'>): Promise<Buffer> {
    const found = await this.#read(id, (file) => file.read(offset, length).finally(() => file.close()));
    if (!found) throw new FsError('ESTALE');
    return found.result;
  }

  async digest(id: number): Promise<Digest> {
    const found = await this.#read(id, (file) => hashFile(file, this.clock));
    return found ? { version: found.version, hash: found.result } : null;
  }

  /** `use` must close the file. Entries are applied meanwhile, so the version is checked before and after. */
  async #read<T>(
    id: number,
    use: (file: TreeFile) => Promise<T>,
    isWanted: (object: KnownObject) => boolean = () => true,
  ): Promise<{ version: number; result: T } | undefined> {
    const look = <Result>(
      next: (object: KnownObject, open: () => Promise<TreeFile>) => Result | Promise<Result>,
    ): Promise<Result | undefined> =>
      this.exclusively(async () => {
        try {
          const object = this.state.catalog.get(id);
          if (!object || !isFile(object.metadata.attributes.mode) || this.state.wanted.get(id) || !isWanted(object))
            return undefined;
          const node = (await this.objects.find(id))?.node;
          if (!node || !this.objects.isIntact(object, await node.stat())) return undefined;
          return await next(object, () => node.open({ read: true, keepAtime: true }));
        } catch (error) {
          return ignoreDefinitive(error);
        } finally {
          this.objects.closeAll();
        }
      });
    const before = await look(async ({ changeCounter }, open) => ({
      version: changeCounter.version,
      file: await open(),
    }));
    const result = before && (await use(before.file).catch(ignoreDefinitive));
    if (!before || result === undefined) return undefined;
    const isSame = await look(({ changeCounter }) => changeCounter.version === before.version);
    return isSame ? { version: before.version, result } : undefined;
  }
}
