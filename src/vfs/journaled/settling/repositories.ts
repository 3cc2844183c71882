/**
 * Keeps a git repository sound when both sides have used it.
 *
 * - Objects only accumulate. Either side's `gc` removes what that side does not need, and the other may need it.
 * - Files that depend on each other form a group. Where both sides have changed a group, theirs stays and ours goes to
 *   conflict names. A conflict copy of a branch is a branch, so our commits stay reachable.
 * - Refs that either side has packed are settled by value (refs.ts).
 */
import { ignoreDefinitive } from '../../../base/errors.js';
import { groupBy, pushTo } from '../../../base/maps.js';
import { forEachAtOnce } from '../../../base/waiting.js';
import type { Entry } from '../../../journal/operations.js';
import type { Session } from '../../../remote/session.js';
import type { Store } from '../../../store/store.js';
import { type PlaceInRepository, repositoryOf } from '../../cache/file-sets.js';
import { hasLostObjects, warnOfPruning } from './pruning.js';
import { baseRefs, isLooseRef, ourRefs, PACKED_REFS, type RepositoryFile, TheirRefs } from './ref-values.js';
import { type Ref, RefSettlement, type RefTools } from './refs.js';
import { settleRemoved } from './removed-repositories.js';
import { filledInOf, isInConflict, type Member, setAside, type SetMembers } from './set-members.js';
import type { Survey } from './survey.js';
import { recreate, type Tools } from './versions.js';

const REPOSITORIES_AT_ONCE = 8;
/** Files whose content follows from their name, or that git computes from others. */
const DERIVED = /^(objects\/(?!info\/(http-)?alternates$).*|info\/refs)$/;
const CHECKOUT = /^((?:worktrees\/[^/]+\/)?)(HEAD|index|logs\/HEAD)$/;
const REF = /^(?:logs\/)?(refs\/.*)$/;

interface Placed {
  entry: Entry;
  /** From the repository's own folder. */
  path: string;
}

/** A ref goes with its log. Packing moves refs between files, so they all go together if their values are not known. */
function groupOf(path: string, areRefsPacked: boolean): string {
  const ref = REF.exec(path)?.[1];
  if (ref !== undefined) return areRefsPacked ? PACKED_REFS : ref;
  const checkout = CHECKOUT.exec(path);
  return checkout ? `${checkout[1]}HEAD` : path;
}

const filesOf = (placed: Placed[], sets: SetMembers): RepositoryFile[] =>
  placed.map(({ entry, path }) => ({ ...sets.get(entry), path }));

const holdsRefs = ({ path }: Placed): boolean => path === PACKED_REFS || isLooseRef(path.replace(/^logs\//, ''));

/** Whether one side has changed `packed-refs`, and the other any ref. */
function needsValues(files: RepositoryFile[]): boolean {
  const packed = files.find(({ path }) => path === PACKED_REFS);
  if (packed?.theirs === undefined) return false;
  const isChanged = packed.isChangedHere || packed.isChangedThere || packed.ours?.ino !== packed.base?.ino;
  // A file that both sides have removed may have been packed by one and deleted by the other.
  const isRemovedByBoth = ({ base, ours, theirs }: Member): boolean => Boolean(base) && !ours && theirs === null;
  const holders = files.filter(holdsRefs);
  return isChanged && (isInConflict(holders) || holders.some(isRemovedByBoth));
}

/** The entries that lie in repositories. */
export class Repositories {
  readonly #store: Store;
  readonly #places = new Map<number, PlaceInRepository | undefined>();
  readonly #byRepository = new Map<number, Placed[]>();

  constructor(store: Store, entries: Entry[]) {
    this.#store = store;
    for (const entry of entries) {
      const { repository, path } = this.#placeOf(entry) ?? {};
      if (repository === undefined || path === undefined) continue;
      pushTo(this.#byRepository, repository, { entry, path });
    }
  }

  get entries(): Entry[] {
    return [...this.#byRepository.values()].flat().map(({ entry }) => entry);
  }

  isDerived(entry: Entry): boolean {
    return DERIVED.test(this.#placeOf(entry)?.path ?? '');
  }

  /** Resolves to their refs, by repository, where their values are needed. */
  async learnRefs(session: Session, survey: Survey, sets: SetMembers): Promise<Map<number, TheirRefs>> {
    const learnt = new Map<number, TheirRefs>();
    const learn = async ([repository, placed]: [number, Placed[]]): Promise<void> => {
      const store = this.#store;
      const [folder, files] = [survey.counterpart(repository), filesOf(placed, sets)];
      const ours = needsValues(files) ? ourRefs(store, repository, files)?.map(({ name }) => name) : undefined;
      const older = hasLostObjects(store, files) ? baseRefs(store, repository, files).keys() : undefined;
      if (!folder || !(ours ?? older)) return;
      const theirs = new TheirRefs(session, folder);
      learnt.set(repository, theirs);
      await theirs.learn([...new Set([...(ours ?? []), ...(older ?? [])])]);
    };
    await forEachAtOnce(this.#byRepository, REPOSITORIES_AT_ONCE, (each) => learn(each).catch(ignoreDefinitive));
    return learnt;
  }

  /** Returns the nodes that have been dealt with. */
  settle(tools: RefTools, sets: SetMembers, theirRefs: Map<number, TheirRefs>): number[] {
    return [...this.#byRepository].flatMap(([repository, placed]) => {
      const members = filesOf(placed, sets);
      const ofRemoved = settleRemoved(tools, repository, members);
      if (ofRemoved) return ofRemoved;
      const [objects, state] = [
        members.filter(({ path }) => DERIVED.test(path)),
        members.filter(({ path }) => !DERIVED.test(path)),
      ];
      const refs = this.#refsOf(repository, state, theirRefs.get(repository));
      warnOfPruning(tools, repository, members, theirRefs.get(repository));
      const kept = keepObjects(tools, objects, state);
      if (!refs) return [...kept, ...settleGroups(tools, state, [])];
      const byValue = new RefSettlement(tools, repository, state);
      byValue.run(refs);
      const others = state.filter((file) => !holdsRefs(file));
      return [...kept, ...byValue.settled, ...settleGroups(tools, others, byValue.conflicting)];
    });
  }

  /** Undefined unless the refs must be settled by value, and all values are known. */
  #refsOf(repository: number, state: RepositoryFile[], theirs: TheirRefs | undefined): Ref[] | undefined {
    const ours = theirs?.isLearnt && needsValues(state) ? ourRefs(this.#store, repository, state) : undefined;
    const refs = ours?.flatMap((ref) => {
      const there = theirs?.get(ref.name);
      return there ? { ...ref, ...there } : [];
    });
    return refs?.length === ours?.length ? refs : undefined;
  }

  #placeOf({ folder, name }: Entry): { repository: number; path: string } | undefined {
    if (!this.#places.has(folder)) this.#places.set(folder, repositoryOf(this.#store, folder));
    const place = this.#places.get(folder);
    return place && { repository: place.repository, path: [...place.path, name].join('/') };
  }
}

function keepObjects(tools: Tools, objects: Member[], state: Member[]): number[] {
  const { store, revision } = tools;
  const all = [...objects, ...state];
  const [isUsedHere, isUsedThere] = [
    state.some(({ isChangedHere }) => isChangedHere),
    all.some(({ isChangedThere }) => isChangedThere),
  ];
  return objects.flatMap(({ entry, base, ours, theirs }) => {
    if (isUsedThere && base && !ours && theirs) revision.revert(base.ino);
    else if (
      isUsedHere &&
      base &&
      ours?.ino === base.ino &&
      theirs === null &&
      store.isWhole(ours) &&
      store.nodes.get(entry.folder).liveness !== 'unlinked'
    )
      recreate(tools, ours.ino, entry, entry, { sourceId: 0, filledIn: '' });
    else return [];
    return base.ino;
  });
}

function settleGroups(tools: RefTools, state: RepositoryFile[], conflicting: RepositoryFile[]): number[] {
  const areRefsPacked = state.some(
    (member) => member.path === PACKED_REFS && (member.isChangedHere || member.isChangedThere),
  );
  const groups = groupBy(state, ({ path }) => groupOf(path, areRefsPacked));
  const rank = ({ path, ours }: RepositoryFile): number =>
    (ours ? 0 : 3) + (path.startsWith('refs/') ? 0 : path === PACKED_REFS ? 1 : 2);
  const ours = [...groups.values()]
    .filter(isInConflict)
    .flat()
    .filter(({ isChangedHere }) => isChangedHere)
    .concat(conflicting);
  if (ours.length === 0) return [];
  const destinationOf = (member: Member): Entry =>
    tools.rewriter.freeConflictEntry(member.entry, filledInOf(tools, member) !== '');
  return setAside(
    tools,
    ours.sort((one, other) => rank(one) - rank(other)),
    destinationOf,
    'git repository',
  );
}
