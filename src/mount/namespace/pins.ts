/** Pins over several groups. A pin covers the groups that are attached below it: each gets a pin of its root. */
import { FsError, hasCode, Unreachable } from '../../base/errors.js';
import { type Name, NO_NAME } from '../../base/names.js';
import type { ProgressListener } from '../../host/calls.js';
import { JournaledVfs } from '../../vfs/journaled/journaled-vfs.js';
import type { PinState } from '../../vfs/journaled/read/pin-survey.js';
import type { Pinner } from '../../vfs/journaled/read/pinner.js';
import { attachedBelow, inGroup, innerPath, isAtOrBelow, outerPath, ownerOf, type Part } from './parts.js';

const pinnerOf = ({ cache, slot }: Part): Pinner | undefined =>
  cache instanceof JournaledVfs && (slot === 0 || !cache.isDamaged) ? cache.parts.pinner : undefined;

const isMissing = (error: unknown): boolean => hasCode(error, 'ENOENT', 'ENOTDIR');

const attachedOf = (parts: Part[]): Part[] => parts.filter(({ isDetached }) => !isDetached);

const hasRootPin = (part: Part): boolean => pinnerOf(part)?.paths.includes(NO_NAME) === true;

/** The attached groups that are below a pin of another group. */
function coveredParts(parts: Part[]): Part[] {
  const attached = attachedOf(parts);
  if (attached.length === 1) return [];
  const pins = attached.flatMap((part) =>
    (pinnerOf(part)?.paths ?? []).map((pin) => ({ part, path: outerPath(part, pin) })),
  );
  return attached.filter((part) =>
    pins.some((pin) => pin.part.path.length < part.path.length && isAtOrBelow(part.path, pin.path)),
  );
}

function outerState(part: Part, state: PinState): PinState {
  return {
    ...state,
    path: outerPath(part, state.path),
    unfetched: state.unfetched?.map((each) => ({ ...each, path: outerPath(part, each.path) })),
    outdated: state.outdated?.map((path) => outerPath(part, path)),
  };
}

function sumOf(path: Name, states: PinState[]): PinState {
  const sum = (field: 'files' | 'bytes' | 'missingBytes' | 'unlistedFolders'): number =>
    states.reduce((total, state) => total + state[field], 0);
  return {
    path,
    exists: states.some(({ exists }) => exists),
    files: sum('files'),
    bytes: sum('bytes'),
    missingBytes: sum('missingBytes'),
    unlistedFolders: sum('unlistedFolders'),
    unfetched: states.flatMap(({ unfetched = [] }) => unfetched),
    outdated: states.flatMap(({ outdated = [] }) => outdated),
  };
}

/** Pins the groups that have come to be below a pin. Their files are fetched in the background. */
export function extendPins(parts: Part[], onFailure: (error: unknown) => void): void {
  for (const part of coveredParts(parts))
    if (!hasRootPin(part))
      pinnerOf(part)
        ?.pin(NO_NAME, () => undefined)
        .catch(onFailure);
}

/** A group that should be pinned and is not, as one that has never been reached, is listed as still to fetch. */
export async function listPins(parts: Part[]): Promise<PinState[]> {
  const states: PinState[] = [];
  for (const part of attachedOf(parts))
    for (const state of (await pinnerOf(part)?.states()) ?? []) states.push(outerState(part, state));
  for (const part of coveredParts(parts))
    if (!hasRootPin(part)) states.push({ ...sumOf(part.path, []), exists: true, unlistedFolders: 1 });
  return states;
}

/** Each group's share is pinned even if another's fails. */
export async function pinAcross(parts: Part[], path: Name, onProgress: ProgressListener): Promise<PinState> {
  const [owner, below] = [ownerOf(parts, path), attachedBelow(parts, path)];
  const latest = new Map<Part, PinState>();
  const pin = async (part: Part): Promise<PinState[]> => {
    if (!(part.cache instanceof JournaledVfs)) throw inGroup(part, new Unreachable(part.failure));
    const report = (state: PinState): void => {
      const { bytes, missingBytes } = sumOf(path, [...latest.set(part, state).values()]);
      onProgress({ doneBytes: bytes - missingBytes, totalBytes: bytes });
    };
    try {
      return [outerState(part, await part.cache.parts.pinner.pin(innerPath(part, path), report))];
    } catch (error) {
      // The path may be a stand-in, which the owner does not have.
      if (part === owner && below.length > 0 && isMissing(error)) return [];
      throw inGroup(part, error);
    }
  };
  const outcomes = await Promise.allSettled([owner, ...below].map(pin));
  return sumOf(
    path,
    outcomes.flatMap((outcome) => {
      if (outcome.status === 'rejected') throw outcome.reason;
      return outcome.value;
    }),
  );
}

async function lacks({ cache }: Part, path: Name): Promise<boolean> {
  return cache instanceof JournaledVfs && cache.parts.reader.resolve(path).then(() => false, isMissing);
}

/** Also unpins the groups below the path, unless another pin covers them. */
export async function unpinAcross(parts: Part[], path: Name): Promise<void> {
  const owner = ownerOf(parts, path);
  const [pinner, inner] = [pinnerOf(owner), innerPath(owner, path)];
  if (!pinner) throw inGroup(owner, new Unreachable(owner.failure));
  if (inner === '' && coveredParts(parts).includes(owner))
    throw new FsError('EINVAL', 'a pin of a folder above covers it: "jcfs pin --list" shows them');
  const below = attachedBelow(parts, path).sort((one, other) => one.path.length - other.path.length);
  const isStandIn = !pinner.paths.includes(inner) && below.some(hasRootPin) && (await lacks(owner, inner));
  if (!isStandIn) await pinner.unpin(inner);
  for (const part of below)
    if (hasRootPin(part) && !coveredParts(parts).includes(part)) await pinnerOf(part)?.unpin(NO_NAME);
}
