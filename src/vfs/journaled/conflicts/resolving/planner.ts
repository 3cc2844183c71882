/**
 * Decides what keeping one side of a conflict does, and refuses whatever would destroy something that is not in
 * conflict. Refused work is the resolver's own business, since it is in the oplog and not in the tree.
 *
 * | Kind     | Keeping mine                              | Keeping theirs                            |
 * |----------|-------------------------------------------|-------------------------------------------|
 * | both     | each copy replaces their file; a member   | each copy is removed, or is moved back if |
 * |          | without a copy has their file removed     | only its rename was in conflict           |
 * | restored | nothing                                   | the object is removed, or moved back      |
 * | kept     | their file or empty folder is removed     | nothing                                   |
 * | undone   | refused                                   | nothing                                   |
 */
import { isFile, isFolder } from '../../../../base/attributes.js';
import { FsError, isExpected } from '../../../../base/errors.js';
import { entryRef, joinPath, MAX_NAME_BYTES, type Name, showName } from '../../../../base/names.js';
import { sameEntry } from '../../../../journal/operations.js';
import type { Conflict, SetMember } from '../../../../store/conflicts.js';
import { modeOf } from '../../../../store/nodes.js';
import type { Context } from '../../../cache/context.js';
import { DATABASE_HEADER, DATABASE_SUFFIXES, databaseOf } from '../../../cache/file-sets.js';
import type { Entry } from '../../../filesystem.js';
import { copyOf, membersOf, pathFinder } from './listing.js';
import type { ResolvingParts } from './parts.js';
import { type Found, Plan } from './plan.js';

const BY_HAND = 'remove by hand what is to go, or use --keep both';

/** A name in conflict, with what each side has there now. */
interface Pair extends SetMember {
  mine: Found | undefined;
  theirs: Found | undefined;
  role: 'file' | 'database' | 'journal';
}

const busy = (message: string): FsError => new FsError('EBUSY', message);

export class Planner {
  readonly #context: Context;
  readonly #parts: ResolvingParts;
  readonly #conflict: Conflict;
  readonly #plan: Plan;
  readonly #pathOf: (entry: Entry) => Name;

  constructor(context: Context, parts: ResolvingParts, conflict: Conflict) {
    this.#context = context;
    this.#parts = parts;
    this.#conflict = conflict;
    this.#plan = new Plan(context, parts);
    this.#pathOf = pathFinder(context.store);
  }

  async keepMine(force: boolean): Promise<Plan> {
    const { kind } = this.#conflict;
    if (kind === 'undone') {
      throw new FsError(
        'EINVAL',
        'that change was undone, and cannot be kept: clear this with --keep theirs, and make it again',
      );
    }
    if (kind === 'both') await this.#replaceTheirs(force);
    if (kind === 'kept') await this.#repeatRemoval();
    return this.#plan;
  }

  async keepTheirs(): Promise<Plan> {
    const { kind } = this.#conflict;
    if (kind === 'restored') await this.#withdrawRestored();
    for (const pair of kind === 'both' ? await this.#pairs(false) : []) {
      if (pair.mine) await this.#withdraw(pair.mine, pair, pair.role !== 'file');
    }
    return this.#plan;
  }

  /**
   * The conflict's names, with each database ahead of its journals. A journal counts even if it is no member, since
   * opening either version of a database creates its journals, and closing it removes them.
   */
  async #pairs(withTheirs: boolean): Promise<Pair[]> {
    const members = membersOf(this.#conflict);
    const byEntry = new Map(members.map((member) => [entryRef(member.folder, member.name), member]));
    const pairOf = async (member: SetMember, role: Pair['role']): Promise<Pair> => ({
      folder: member.folder,
      name: member.name,
      copyName: member.copyName,
      mine: member.copyName ? await this.#plan.look(copyOf(member)) : undefined,
      theirs: withTheirs ? await this.#plan.look(member) : undefined,
      role,
    });
    const pairs: Pair[] = [];
    for (const member of members) {
      const { folder, name, copyName } = member;
      const database = databaseOf(member).name;
      if (database !== name && byEntry.has(entryRef(folder, database))) continue;
      const pair = await pairOf(member, 'file');
      const journals = DATABASE_SUFFIXES.slice(1).map((suffix) => ({
        member: byEntry.get(entryRef(folder, `${name}${suffix}` as Name)),
        beside: { folder, name: `${name}${suffix}` as Name, copyName: (copyName && `${copyName}${suffix}`) as Name },
      }));
      pairs.push(pair);
      if (!journals.some((journal) => journal.member) && !(await this.#isDatabase(pair))) continue;
      pair.role = 'database';
      for (const journal of journals) {
        const known = journal.member?.copyName ? journal.member : journal.beside;
        if (Math.max(known.name.length, known.copyName.length) <= MAX_NAME_BYTES)
          pairs.push(await pairOf(known, 'journal'));
        else if (journal.member) pairs.push(await pairOf(journal.member, 'journal'));
      }
    }
    return pairs;
  }

  /** In a conflict without facts the journals beside a database may be either side's, so they are left alone. */
  async #isDatabase({ mine }: Pair): Promise<boolean> {
    const { facts } = this.#conflict;
    if (!mine || !isFile(modeOf(mine.node)) || !(facts.mine ?? facts.members) || facts.cameFrom) return false;
    return this.#parts.reader.read(mine.node.ino, 0, DATABASE_HEADER.length).then(
      (start) => start.equals(DATABASE_HEADER),
      (error: unknown) => (isExpected(error) ? false : Promise.reject(error as Error)),
    );
  }

  async #replaceTheirs(force: boolean): Promise<void> {
    const pairs = await this.#pairs(true);
    if (this.#conflict.filledIn && !force && pairs.some(({ mine, theirs }) => mine && theirs)) {
      throw new FsError(
        'EINVAL',
        `mine is partial (${this.#conflict.filledIn}), and theirs is whole: add --force to replace it all the same`,
      );
    }
    const wanted = pairs.filter((pair) => !this.#hasLostCopy(pair, force));
    // Their journals go first and ours come last, so that not even a crash leaves a database beside the wrong ones.
    const journals = wanted.filter(({ role }) => role === 'journal');
    for (const pair of journals) await this.#replace({ ...pair, mine: undefined });
    for (const pair of wanted) if (pair.role !== 'journal') await this.#replace(pair);
    for (const pair of journals) await this.#replace({ ...pair, theirs: undefined });
  }

  /** Whether a member's copy has gone. Throws unless the rest of the set may be put in place without it. */
  #hasLostCopy({ mine, theirs, copyName, role }: Pair, force: boolean): boolean {
    if (mine || !copyName || role === 'journal') return false;
    // The copy has its name already, by hand or from a resolution that was cut short.
    if (theirs?.node.ino === this.#conflict.ino || (force && role === 'file')) return true;
    const remedy = role === 'file' ? 'add --force to keep the rest of mine' : 'put it back, or use --keep theirs';
    throw new FsError('ENOENT', `${showName(copyName)} is gone: ${remedy}`);
  }

  async #replace(pair: Pair): Promise<void> {
    const { mine, theirs, role } = pair;
    const plan = this.#plan;
    // Renaming one hard link onto another would leave both.
    if (mine && mine.node.ino === theirs?.node.ino) return plan.remove(mine);
    if (theirs && isFolder(modeOf(theirs.node)))
      throw new FsError('EISDIR', `${showName(pair.name)} is a folder on the server: move or remove it first`);
    if (theirs) plan.lose(theirs, { path: this.#pathOf(pair), side: 'theirs', isOfDatabase: role !== 'file' });
    if (theirs && (!mine || isFolder(modeOf(mine.node)))) plan.remove(theirs);
    if (mine) plan.move(mine, pair);
  }

  /** Removes what the server kept. Refuses if the last change to the file there is this cache's own, later work. */
  async #repeatRemoval(): Promise<void> {
    const theirs = await this.#plan.look(this.#conflict);
    if (!theirs) return;
    const { node, name } = theirs;
    if (isFolder(modeOf(node))) {
      if ((await this.#plan.namesIn(node)).length > 0)
        throw new FsError('ENOTEMPTY', `${showName(name)} holds the work of others: remove it by hand if it is to go`);
    } else if (node.version > node.foreignVersion || this.#context.store.oplog.index.countOnNode(node.ino) > 0)
      throw busy(`${showName(name)} has been changed here since: remove it by hand if it is to go`);
    this.#plan.lose(theirs, { path: this.#pathOf(theirs), side: 'theirs' });
    this.#plan.remove(theirs);
  }

  /** Any other name of the object is a later link or rename, and not in conflict. */
  async #withdrawRestored(): Promise<void> {
    const { ino, name } = this.#conflict;
    const mine = await this.#plan.look(this.#conflict);
    if (mine?.node.ino !== ino) throw busy(`${showName(name)} has been moved or replaced since: ${BY_HAND}`);
    if (!this.#conflict.facts.members) return this.#withdraw(mine, mine, false);
    for (const pair of await this.#pairs(false)) if (pair.mine) await this.#withdraw(pair.mine, pair, true);
  }

  /** Takes the local version away. `meant` is the entry that it was meant to have. */
  async #withdraw(mine: Found, meant: Entry, isOfDatabase: boolean): Promise<void> {
    const { ino, facts } = this.#conflict;
    const isOwnName = sameEntry(meant, this.#conflict);
    // An earlier jcfs let the copy's node be evicted, after which it came back from the server with an even number.
    const wasEvicted = Object.keys(facts).length === 0 && !this.#context.store.nodes.find(ino);
    if (isOwnName && mine.node.ino !== ino && !(wasEvicted && mine.node.ino % 2 === 0))
      throw busy(`${showName(mine.name)} is no longer the file that was in conflict: ${BY_HAND}`);
    if (isOwnName && facts.cameFrom) await this.#moveBack(mine, facts.cameFrom);
    else await this.#removeTree(mine, this.#pathOf(meant), isOfDatabase);
  }

  async #moveBack(mine: Found, origin: Entry): Promise<void> {
    const { store } = this.#context;
    const refuse = (why: string): FsError =>
      busy(`${showName(mine.name)} cannot be moved back, since ${why}: move it by hand, or use --keep both`);
    if (store.nodes.find(origin.folder)?.liveness !== 'alive') throw refuse('the folder that it came from is gone');
    if (store.subtree(mine.node.ino).has(origin.folder)) throw refuse('the folder that it came from is now inside it');
    const occupant = await this.#plan.look(origin);
    if (!occupant) this.#plan.move(mine, origin);
    else if (occupant.node.ino === mine.node.ino && !sameEntry(mine, origin)) this.#plan.remove(mine);
    else throw refuse(`${showName(this.#pathOf(origin))} is taken`);
  }

  /** Refuses if anything below was not made with the local version, or anyone else may have changed one of its files. */
  async #removeTree(top: Found, topPath: Name, isOfDatabase: boolean): Promise<void> {
    const { facts, filledIn } = this.#conflict;
    const made = facts.made && new Set(facts.made);
    const tree: [Found, Name][] = [[top, topPath]];
    for (const [found, path] of tree) {
      const { node, name } = found;
      if (isFolder(modeOf(node))) {
        for (const child of await this.#plan.namesIn(node)) {
          const below = await this.#plan.look({ folder: node.ino, name: child });
          if (below) tree.push([below, joinPath([path, child])]);
        }
        continue;
      }
      if (found !== top && made?.has(node.ino) === false)
        throw busy(`${showName(top.name)} holds ${showName(name)}, which is not in conflict: ${BY_HAND}`);
      // Removing one of a file's several names loses no bytes, whoever wrote them.
      const isSpareName = found === top && node.metadata.attributes.nlink > 1;
      if (node.foreignVersion !== 0 && !isSpareName)
        throw busy(`someone else may have changed ${showName(name)} since: ${BY_HAND}`);
      const loss = { path, side: 'mine', isOfDatabase, isPartial: filledIn !== '' } as const;
      this.#plan.lose(found, { ...loss, survives: isSpareName });
    }
    for (const [found] of tree.reverse()) this.#plan.remove(found);
  }
}
