/**
 * Keeps a git repository sound when both sides have used it.
 *
 * - Objects only accumulate. Either side's `gc` removes what that side does not need, and the other may need it.
 * - Files that depend on each other form a group. Where both sides have changed a group, theirs stays and ours goes to
 *   conflict names. A conflict copy of a branch is a branch, so our commits stay reachable.
 */
import type { Entry } from '../../../journal/operations.js';
import type { Store } from '../../../store/store.js';
import { type PlaceInRepository, repositoryOf } from '../../cache/file-sets.js';
import { filledInOf, isInConflict, type Member, setAside, type SetMembers } from './set-members.js';
import { recreate, type Tools } from './versions.js';

const PACKED_REFS = 'packed-refs';
/** Files whose content follows from their name, or that git computes from others. */
const DERIVED = /^(objects\/(?!info\/(http-)?alternates$).*|info\/refs)$/;
const CHECKOUT = /^((?:worktrees\/[^/]+\/)?)(HEAD|index|logs\/HEAD)$/;
const REF = /^(?:logs\/)?(refs\/.*)$/;

interface Placed {
  entry: Entry;
  /** From the repository's own folder. */
  path: string;
}

/** A ref goes with its log. Packing moves refs between files, so after that they all go together. */
function groupOf(path: string, areRefsPacked: boolean): string {
  const ref = REF.exec(path)?.[1];
  if (ref !== undefined) return areRefsPacked ? PACKED_REFS : ref;
  const checkout = CHECKOUT.exec(path);
  return checkout ? `${checkout[1]}HEAD` : path;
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
      const placed = this.#byRepository.get(repository) ?? [];
      placed.push({ entry, path });
      this.#byRepository.set(repository, placed);
    }
  }

  get entries(): Entry[] {
    return [...this.#byRepository.values()].flat().map(({ entry }) => entry);
  }

  isDerived(entry: Entry): boolean {
    return DERIVED.test(this.#placeOf(entry)?.path ?? '');
  }

  /** Returns the nodes that have been dealt with. */
  settle(tools: Tools, sets: SetMembers): number[] {
    return [...this.#byRepository.values()].flatMap((placed) => {
      const members = placed.map(({ entry, path }) => ({ ...sets.get(entry), path }));
      const [objects, state] = [
        members.filter(({ path }) => DERIVED.test(path)),
        members.filter(({ path }) => !DERIVED.test(path)),
      ];
      return [...keepObjects(tools, objects, state), ...settleGroups(tools, state)];
    });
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

function settleGroups(tools: Tools, state: (Member & Placed)[]): number[] {
  const areRefsPacked = state.some(
    (member) => member.path === PACKED_REFS && (member.isChangedHere || member.isChangedThere),
  );
  const groups = new Map<string, (Member & Placed)[]>();
  for (const member of state) {
    const group = groupOf(member.path, areRefsPacked);
    groups
      .set(group, groups.get(group) ?? [])
      .get(group)
      ?.push(member);
  }
  const rank = ({ path, ours }: Member & Placed): number =>
    (ours ? 0 : 3) + (path.startsWith('refs/') ? 0 : path === PACKED_REFS ? 1 : 2);
  const ours = [...groups.values()]
    .filter(isInConflict)
    .flat()
    .filter(({ isChangedHere }) => isChangedHere);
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
