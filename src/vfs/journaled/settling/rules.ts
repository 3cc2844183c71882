/** The three-way rules for one file. docs/guarantees.md has them as a table, and test/model checks them as one of trees. */

/** What one side has done to a file since the base. A save, which puts a new file under the name, is an edit. */
export interface Side {
  content: 'same' | 'edited' | 'removed';
  isMoved: boolean;
}

export type Outcome =
  /** Our change goes on top of theirs. */
  | 'apply'
  /** The file is gone, and we have done nothing that would bring it back. */
  | 'forget'
  /** Our removal is undone. */
  | 'keepTheirs'
  /** Both sides have made the same edit, so theirs stands for ours. */
  | 'adopt'
  /** Our version becomes a new file: under our name if that is free, and otherwise as a conflict copy. */
  | 'recreate';

export function decide(ours: Side, theirs: Side, areEqual: boolean): Outcome {
  const isChanged = ({ content, isMoved }: Side): boolean => content === 'edited' || isMoved;
  if (theirs.content === 'removed') return isChanged(ours) ? 'recreate' : 'forget';
  if (ours.content === 'removed') return isChanged(theirs) ? 'keepTheirs' : 'apply';
  if (ours.content === 'edited' && theirs.content === 'edited') return areEqual ? 'adopt' : 'recreate';
  return 'apply';
}

const OWNER_BITS = 0o700;
export const ACCESS_BITS = 0o777;

/**
 * Merges two changes of a mode. Where both sides changed it, the owner's bits take each side's changes, and the group and
 * others get only what both sides give them.
 */
export function mergeModes(base: number, ours: number, theirs: number): number {
  const [ourChanges, theirChanges] = [(ours ^ base) & ACCESS_BITS, (theirs ^ base) & ACCESS_BITS];
  if (theirChanges === 0) return ours;
  const access =
    ourChanges === 0 ? theirs : ((base ^ (ourChanges | theirChanges)) & OWNER_BITS) | (ours & theirs & ~OWNER_BITS);
  return (ours & ~ACCESS_BITS) | (access & ACCESS_BITS);
}

/** Whether an editor or a tool such as patch would give this name to the version that it is replacing. */
export const isBackupName = (name: string): boolean => /(~|\.(bak|backup|old|orig))$/i.test(name);

/** The mode of a file that both sides have created. */
export const combineModes = (ours: number, theirs: number): number =>
  (theirs & ~ACCESS_BITS) | ((ours | theirs) & OWNER_BITS) | (ours & theirs & ACCESS_BITS);
