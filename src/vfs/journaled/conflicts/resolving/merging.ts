/** The mount's part of a merge. The merge itself can take long, so the command does it between two calls. */
import { createHash } from 'node:crypto';
import { ACCESS_ACL, accessAclOf, withAcl } from '../../../../base/acl.js';
import { isFile } from '../../../../base/attributes.js';
import { MiB } from '../../../../base/bytes.js';
import { FsError } from '../../../../base/errors.js';
import type { Conflict } from '../../../../store/conflicts.js';
import { piecesOf } from '../../../../store/kept-versions.js';
import { modeOf, sizeOf } from '../../../../store/nodes.js';
import type { Context } from '../../../cache/context.js';
import { limitSetBy } from '../exposure.js';
import { accessUnder } from '../remake.js';
import type { Discard, Keeper } from './keeper.js';
import { copyOf, obstacleToMerging, pathFinder } from './listing.js';
import { NewFiles } from './new-file.js';
import type { ResolvingParts } from './parts.js';
import { type Found, Plan } from './plan.js';

const MAX_MERGED_MIB = 16;

export interface MergeInputs {
  base: Buffer;
  mine: Buffer;
  theirs: Buffer;
  /** Identifies these two versions. */
  token: string;
}

const cannotMerge = (why: string): FsError => new FsError('EINVAL', `cannot merge, since ${why}: use --keep`);

export class Merging {
  readonly #context: Context;
  readonly #parts: ResolvingParts;
  readonly #keeper: Keeper;

  constructor(context: Context, parts: ResolvingParts, keeper: Keeper) {
    this.#context = context;
    this.#parts = parts;
    this.#keeper = keeper;
  }

  async inputs(conflict: Conflict): Promise<MergeInputs> {
    const { store } = this.#context;
    const obstacle = obstacleToMerging(store, conflict);
    if (obstacle) throw cannotMerge(obstacle);
    const base = store.versions.base(conflict.number);
    if (!base) throw cannotMerge('the version that both sides began with is damaged');
    return { base, ...(await this.#read(await this.#find(new Plan(this.#context, this.#parts), conflict))) };
  }

  /** Gives the conflict's name to `merged`, unless a version has changed since `inputs` gave out the token. */
  async finish(conflict: Conflict, token: string, merged: Buffer): Promise<Discard[]> {
    const { store, clock } = this.#context;
    const plan = new Plan(this.#context, this.#parts);
    const sides = await this.#find(plan, conflict);
    if ((await this.#read(sides)).token !== token)
      throw new FsError('EAGAIN', 'one of the versions was changed during the merge: try again');
    for (const side of ['mine', 'theirs'] as const) plan.lose(sides[side], { path: pathFinder(store)(conflict), side });
    const files = new NewFiles(this.#context, this.#parts);
    const entry = await files.freeBeside(conflict, 'merged', clock.now());
    const pieces = [...piecesOf(merged.length)].map(({ start, end }) => merged.subarray(start, end));
    return this.#keeper.keepBefore(plan.losses, false, async () => {
      const { metadata } = sides.theirs.node;
      const limit = { mode: limitSetBy(modeOf(sides.mine.node)), acl: accessAclOf(sides.mine.node.metadata) };
      const { mode, acl } = accessUnder(metadata, metadata.attributes, limit);
      const xattrs = withAcl(metadata.xattrs, ACCESS_ACL, acl);
      const ino = await files.createFile(
        entry,
        { ...metadata, xattrs, attributes: { ...metadata.attributes, mode } },
        pieces,
      );
      plan.move({ ...entry, node: store.nodes.get(ino) }, conflict);
      plan.remove(sides.mine);
      await plan.carryOut().catch((error: unknown) => files.remove(entry).then(() => Promise.reject(error as Error)));
    });
  }

  async #find(plan: Plan, conflict: Conflict): Promise<Record<'mine' | 'theirs', Found>> {
    const check = (side: string, found: Found | undefined): Found => {
      if (!found || !isFile(modeOf(found.node))) throw cannotMerge(`${side} is ${found ? 'not a file' : 'gone'}`);
      if (sizeOf(found.node) > MAX_MERGED_MIB * MiB) throw cannotMerge(`${side} is over ${MAX_MERGED_MIB} MiB`);
      return found;
    };
    return {
      mine: check('mine', await plan.look(copyOf(conflict))),
      theirs: check('theirs', await plan.look(conflict)),
    };
  }

  async #read(sides: Record<'mine' | 'theirs', Found>): Promise<Omit<MergeInputs, 'base'>> {
    const contentOf = async ({ node }: Found): Promise<Buffer> => {
      const pieces: Buffer[] = [];
      for (let start = 0; start < sizeOf(node); start += MiB)
        pieces.push(await this.#parts.reader.read(node.ino, start, MiB));
      return Buffer.concat(pieces);
    };
    const [mine, theirs] = [await contentOf(sides.mine), await contentOf(sides.theirs)];
    const token = createHash('sha256').update(`${mine.length} `).update(mine).update(theirs).digest('hex');
    return { mine, theirs, token };
  }
}
