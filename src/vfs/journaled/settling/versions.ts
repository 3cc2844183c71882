/** What settling can do with a local version of a file: make it anew, give it up for the server's, or merge its mode. */
import { accessAclOf } from '../../../base/acl.js';
import { isFile, PERMISSION_BITS, XATTR_PREFIX } from '../../../base/attributes.js';
import { parseIdentity } from '../../../journal/identity.js';
import { type Entry, refOf } from '../../../journal/operations.js';
import { idOf } from '../../../journal/records.js';
import { baseModeOf, type CachedNode, modeOf } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';
import { limitSetBy } from '../conflicts/exposure.js';
import type { OplogRewriter } from '../conflicts/oplog-rewriter.js';
import { type ConflictRecorder, FILLED_IN } from '../conflicts/recorder.js';
import { adoptAcl, mergeAcls } from './acls.js';
import { type LocalChanges } from './local-changes.js';
import type { RemoteChanges } from './remote-changes.js';
import type { Revision } from './revision.js';
import { ACCESS_BITS, isBackupName, mergeModes } from './rules.js';
import type { Found } from './survey.js';

/** What every part of one settlement works with. */
export interface Tools {
  store: Store;
  local: LocalChanges;
  remote: RemoteChanges;
  revision: Revision;
  rewriter: OplogRewriter;
  recorder: ConflictRecorder;
}

export interface Source {
  /** The server's file that supplies what is not cached, or 0. */
  sourceId: number;
  /** Empty unless the version is partial. */
  filledIn: string;
}

/** The true base completes a version. Their version only stands in for it. */
export function sourceFor({ store, remote }: Tools, node: CachedNode, theirs: Found | null | undefined): Source {
  if (!isFile(modeOf(node)) || store.isWhole(node) || store.oplog.index.awaitsCopy(node.ino))
    return { sourceId: 0, filledIn: '' };
  const own = remote.survey.object(node);
  if (own && remote.canComplete(node, own)) return { sourceId: idOf(own), filledIn: '' };
  const standIn = own ?? (theirs && isFile(theirs.state.attributes.mode) ? theirs : undefined);
  return standIn
    ? { sourceId: idOf(standIn), filledIn: FILLED_IN.fromTheirs }
    : { sourceId: 0, filledIn: FILLED_IN.withZeros };
}

/** Makes the version anew at `entry`. Beside their version, it gets no rights that theirs lacks. */
export function recreate(
  { revision, rewriter }: Tools,
  ino: number,
  place: Entry,
  entry: Entry,
  { sourceId }: Source,
  theirs?: Found | null,
): void {
  revision.begin();
  revision.touch(place);
  const state = theirs && isFile(theirs.state.attributes.mode) ? theirs.state : undefined;
  const limit = state && {
    mode: limitSetBy(state.attributes.mode),
    acl: accessAclOf(state),
    uid: state.attributes.uid,
  };
  for (const left of rewriter.recreateAt(ino, { place, entry, sourceId, limit })) revision.touch(left);
}

/**
 * Cancels the replacement of an original by a save. If the save has kept the original under another name, that is made
 * anew. An editor's backup is not worth that beside a conflict copy, unless `keepsBackup`.
 */
export function releaseOriginal(tools: Tools, { ino }: CachedNode, keepsBackup: boolean): void {
  const { store, local, revision, rewriter, recorder } = tools;
  if (revision.isRecreated(ino)) return;
  const node = store.nodes.get(ino);
  const [place] =
    node.liveness === 'unlinked'
      ? []
      : store.entries.entriesOf(ino).filter((entry) => local.names.has(refOf(entry)) && local.baseOf(entry) !== ino);
  const isWanted = place && (keepsBackup || !isBackupName(place.name));
  if (!place || !(local.isEdited(ino) || (isWanted && !sourceFor(tools, node, undefined).filledIn))) {
    revision.revert(ino);
    if (isWanted)
      recorder.record(
        'undone',
        ino,
        place,
        'the old version was not moved here: the server has changed it, and it was not cached',
      );
    return;
  }
  const source = sourceFor(tools, node, undefined);
  const entry = source.filledIn ? rewriter.freeConflictEntry(place, true) : place;
  recreate(tools, ino, place, entry, source);
  if (source.filledIn) recorder.recordRecreation(ino, place, entry.name, source);
}

/** A new file becomes the server's file of that name. With `isSame` they have the same bytes, and ours stay cached. */
export function adoptNew(
  { store, revision }: Tools,
  node: CachedNode,
  theirs: Found,
  mode: number,
  isSame: boolean,
  original?: CachedNode,
): void {
  const { ino } = node;
  revision.withdraw(ino);
  revision.bind(ino, theirs, isSame);
  if (isSame) revision.keepUntilDurable(ino, theirs);
  if (!isFile(mode)) return;
  adoptAcl(store, node, theirs, mode, original);
  if ((mode ^ theirs.state.attributes.mode) & ACCESS_BITS)
    store.oplog.append({ kind: 'change', node: ino, changes: { mode: mode & PERMISSION_BITS } });
  for (const { name, value } of node.metadata.xattrs)
    if (name.startsWith(XATTR_PREFIX) && !theirs.state.xattrs.some((xattr) => xattr.name === name))
      store.oplog.append({ kind: 'setXattr', node: ino, name, value });
}

/** The mode that our version gets, given what the server has done to the mode of `original`. */
export function mergedMode({ local }: Tools, original: CachedNode, current: CachedNode, { state }: Found): number {
  const theirs = state.attributes.mode;
  // After a crash, the server may have a change of ours that is about to be sent again.
  const isOurs = local
    .rowsOf(original.ino)
    .some(({ operation }) => operation.kind === 'change' && operation.changes.mode === (theirs & PERMISSION_BITS));
  return isOurs ? modeOf(current) : mergeModes(baseModeOf(original), modeOf(current), theirs);
}

/** Rewrites our change of a mode or an ACL, or those of our save, so that theirs is not undone. */
export function mergeMode(tools: Tools, original: CachedNode, current: CachedNode, theirs: Found, entry: Entry): void {
  mergeModeBits(tools, original, current, theirs, entry);
  if (mergeAcls(tools, original, current, theirs))
    tools.recorder.record(
      'undone',
      current.ino,
      entry,
      'its ACL was changed on both sides, and now gives what both give',
      { theirs },
    );
}

function mergeModeBits(tools: Tools, original: CachedNode, current: CachedNode, theirs: Found, entry: Entry): void {
  const { store, revision, recorder } = tools;
  const [base, ours, mode] = [baseModeOf(original), modeOf(current), mergedMode(tools, original, current, theirs)];
  if (!original.baseMode && current.ino === original.ino) return;
  store.nodes.update(original.ino, { baseMode: theirs.state.attributes.mode });
  if (mode === ours) return;
  revision.setMode(current.ino, mode);
  if ((ours ^ base) & ACCESS_BITS)
    recorder.record(
      'undone',
      current.ino,
      entry,
      `its mode was changed on both sides, and is now ${(mode & ACCESS_BITS).toString(8)}`,
      { theirs },
    );
}

/** A save keeps the group and the extended attributes that the server has given the original since. */
export function carryAttributes({ store }: Tools, original: CachedNode, current: CachedNode, { state }: Found): void {
  const { oplog, header } = store;
  const node = current.ino;
  const { gid } = state.attributes;
  const { groups, trustIds } = parseIdentity(header.fields.identity);
  const isKnown = ({ name, value }: (typeof state.xattrs)[number]): boolean =>
    original.metadata.xattrs.some((xattr) => xattr.name === name && xattr.value.equals(value)) ||
    current.metadata.xattrs.some((xattr) => xattr.name === name);
  if (gid !== original.metadata.attributes.gid && (trustIds || groups.includes(gid)))
    oplog.append({ kind: 'change', node, changes: { gid } });
  for (const xattr of state.xattrs.filter((each) => each.name.startsWith(XATTR_PREFIX) && !isKnown(each)))
    oplog.append({ kind: 'setXattr', node, ...xattr });
}
